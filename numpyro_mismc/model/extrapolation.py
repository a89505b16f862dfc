"""Richardson extrapolation of a level's predictions from the level below it.

Where a solver's error is a clean power of its step, G + c (G - G_coarser) removes the leading term,
and the increments then fall about twice as fast. The limit is the same for any c, so the sum over
levels stays exact, and a wrong factor costs only time.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from itertools import islice, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import biject_to

from ..arrays import Level

Sites = dict[str, dict[str, Any]]
Coarser = Sequence[tuple[float, Any]]  # each factor, with the same thing at its coarser level
FADING = 8.0  # nats, at which a factor's extrapolation is halved. It then never adds more than 5.
FADED = 1e6  # nats, from which nothing is left of it


def _extrapolated(fine: Any, coarser: Coarser, transform: Any = None) -> Any:
    """In the unconstrained coordinates of `transform`. A failed coarser solve adds nothing."""
    traced = isinstance(fine, jax.core.Tracer) and jnp.issubdtype(fine.dtype, jnp.floating)
    if not traced or any(jnp.shape(own) != fine.shape for _, own in coarser):
        return fine
    transform = transform or dist.transforms.IdentityTransform()
    free = transform.inv(fine)
    value = transform(free + sum(factor * (free - transform.inv(own)) for factor, own in coarser))
    return jnp.where(jnp.isfinite(value), value, fine)


def _log_factor(fine: Any, coarser: Coarser) -> Any:
    """A large step fades away. An unstable coarser level would otherwise make a huge false mode."""
    if (whole := _extrapolated(fine, coarser)) is fine:
        return fine
    step = jnp.where(jnp.abs(whole - fine) < FADED, whole - fine, 0.0)
    return fine + step / (1 + (step / FADING) ** 4)


def _with_parameters(fine: dist.Distribution, coarser: Coarser) -> dist.Distribution:
    """A copy with its parameters extrapolated, each within its own constraint."""
    if any(type(own) is not type(fine) for _, own in coarser):
        return fine
    other = copy(fine)
    for name, value in vars(fine).items():
        theirs = [(factor, vars(own).get(name)) for factor, own in coarser]
        if isinstance(value, dist.Distribution):
            vars(other)[name] = _with_parameters(value, theirs)
        elif isinstance(fine, dist.Unit) and name == "log_factor":
            vars(other)[name] = _log_factor(value, theirs)
        elif name in fine.arg_constraints:
            with suppress(NotImplementedError):  # a constraint with no coordinates
                transform = biject_to(fine.arg_constraints[name])
                if transform.codomain.event_dim < 2:  # a covariance's would take a factorisation
                    vars(other)[name] = _extrapolated(value, theirs, transform)
    return other


class Extrapolation(NamedTuple):
    floor: Level  # a direction is extrapolated only above this
    factors: tuple[float, ...]  # by direction; 0 for none
    sites: tuple[str, ...]  # the deterministic ones that converge as the predictions do
    crossed: bool = False  # whether the directions' rules are multiplied, which takes more solves

    def coarser(self, level: Level) -> Iterator[tuple[float, Level]]:
        """The terms c (G - G_coarser) that are added to a level's G.

        Directions with the same factor step down together, which takes one solve for all. That
        leaves the product of two directions' errors, which only the `crossed` rule removes.
        """
        active = [
            c * (own > low) for c, own, low in zip(self.factors, level, self.floor, strict=True)
        ]
        if self.crossed:
            choices = (
                [(1 + c, own), (-c, own - 1)][: 1 + bool(c)]
                for c, own in zip(active, level, strict=True)
            )
            for corner in islice(product(*choices), 1, None):
                yield -math.prod(c for c, _ in corner), tuple(own for _, own in corner)
            return
        for factor in sorted(set(active) - {0}):
            yield factor, tuple(own - (c == factor) for own, c in zip(level, active, strict=True))

    def applied(self, fine: Sites, coarser: Coarser) -> Sites:
        """The sites of one run of the model, given its runs at the `coarser` levels."""
        sites = dict(fine)
        for name, site in fine.items():
            observed = site["type"] == "sample" and site["is_observed"]
            if (observed or name in self.sites) and all(name in own for _, own in coarser):
                theirs = [(factor, own[name]) for factor, own in coarser]
                value = _extrapolated(site["value"], [(c, own["value"]) for c, own in theirs])
                sites[name] = site | {"value": value}
                if observed:
                    laws = [(factor, own["fn"]) for factor, own in theirs]
                    sites[name]["fn"] = _with_parameters(site["fn"], laws)
        return sites
