"""Run a NumPyro model once under JAX's tracer, to get a pure program of its coordinates."""

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.util import compute_log_probs

from ..arrays import Array, Level
from ..errors import MISMCError
from .correction import Correction, location
from .data import BoundModel
from .extrapolation import Sites
from .latents import Latents, Mark, Scoped, refuse_unsupported
from .layout import Layout
from .levels import Direction, recording
from .opened import Emulators, Opened
from .programs import Program
from .residuals import placed

_HANDLER_STACK = threading.RLock()  # NumPyro keeps one handler stack for all threads


@dataclass
class Structure:
    """What a run of the model at one level shows, apart from the numbers."""

    directions: tuple[Direction, ...] = ()
    layout: Layout = field(default_factory=lambda: Layout({}))
    constrained: frozenset[str] = frozenset()  # latents whose coordinates are not N(0, I)
    sites: dict[str, jax.ShapeDtypeStruct] = field(default_factory=dict)  # latent, deterministic
    plates: dict[str, dict[int, str]] = field(default_factory=dict)  # site -> axis -> name
    factors: tuple[str, ...] = ()  # every site that adds to the log likelihood
    observed: dict[str, Array] = field(default_factory=dict)
    counted: dict[str, Array] = field(default_factory=dict)  # False where those are masked
    # The shapes of the observed sites that add noise to a prediction.
    located: dict[str, tuple[int, ...]] = field(default_factory=dict)
    foreign: frozenset[str] = frozenset()  # latents drawn by a `sample` that is not NumPyro's

    @property
    def standard(self) -> bool:
        """Whether the whole prior is N(0, I) in the coordinates."""
        return not self.constrained


def _marked(sites: Sites, mark: str) -> dict[str, jax.Array]:
    return {name.split(mark)[1]: site["value"] for name, site in sites.items() if mark in name}


def _flat(parts: list[Any]) -> jax.Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part) for part in parts)])


def _plate_axes(site: dict[str, Any]) -> dict[int, str]:
    shape = jnp.shape(site["value"])
    batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    return {
        batch + frame.dim: frame.name
        for frame in site.get("cond_indep_stack", ())
        if batch + frame.dim >= 0 and shape[batch + frame.dim] == frame.size
    }


def _is_masked(distribution: Any) -> bool:
    while distribution is not None and not isinstance(distribution, dist.MaskedDistribution):
        distribution = getattr(distribution, "base_dist", None)
    return distribution is not None


def _mask(distribution: Any) -> Any:
    """Which entries of an observed site count, broadcast against its batch."""
    mask = True
    while isinstance(distribution, dist.MaskedDistribution | dist.ExpandedDistribution):
        if isinstance(distribution, dist.MaskedDistribution):
            mask = vars(distribution)["_mask"] & mask  # which has no public accessor
        distribution = distribution.base_dist
    return mask


def _is_data(site: dict[str, Any]) -> bool:
    """An observed site other than a `factor`."""
    return site["type"] == "sample" and site["is_observed"] and jnp.size(site["value"]) > 0


def _log_density(site: dict[str, Any], scale_offset: float = 0.0) -> jax.Array:
    scale = 1.0 if site["scale"] is None else site["scale"]
    return (scale - scale_offset) * site["fn"].log_prob(jnp.asarray(site["value"]))


def _observation(name: str, site: dict[str, Any]) -> Array | None:
    if isinstance(site["value"], jax.core.Tracer):
        return None
    value = np.array(site["value"])
    if value.dtype.kind == "f" and np.isnan(value).any() and not _is_masked(site["fn"]):
        raise MISMCError(
            f"The data observed at site {name!r} contain NaN. Drop those entries, or mask them "
            "with numpyro.handlers.mask."
        )
    return value


def _covers(data: Array, distribution: Any) -> bool:
    return np.broadcast_shapes(data.shape, distribution.shape()) == data.shape


def _counted(site: dict[str, Any]) -> Array:
    """Which of a site's data are observations, as far as is known without running the model."""
    mask = _mask(site["fn"])
    mask = True if isinstance(mask, jax.core.Tracer) else mask
    return np.reshape(mask, np.shape(mask) + (1,) * site["fn"].event_dim)


def unsteady_levels(one: tuple[Direction, ...], other: tuple[Direction, ...]) -> MISMCError:
    jax.clear_caches()  # or the next fit would see no call, and take one level for the answer
    return MISMCError(
        f"The model declared {one} in one run and {other} in another. Call mismc.level the same "
        "way every time, in the model itself and not inside a jitted function."
    )


def _emulated(density: Program, emulators: Emulators, size: int) -> Program:
    """The density with emulators for its black boxes. Their arrays are its `settings`."""

    def run(emulators: Emulators, z: jax.Array) -> dict[str, Any]:
        out, log_chance = emulators.run(Opened(density), z)
        whole = emulators.flattened(sum(out["factors"].values(), log_chance))
        return out | {"factors": {Mark.ANY: whole}}

    jaxpr, shapes = jax.make_jaxpr(run, return_shape=True)(emulators, np.zeros(size))
    return Program(jaxpr, jax.tree.structure(shapes), jax.tree.leaves(emulators))


class Tracer:
    """Traces one model at one level. `guess` spares a second trace if the layout is right."""

    def __init__(self, model: BoundModel, levels: Mapping[str, int], guess: Layout) -> None:
        self._model, self._levels = model, levels
        own = model.correction and model.correction.level == tuple(levels.values())
        self._correction: Correction | None = model.correction if own else None
        self.structure = Structure(layout=guess)
        self.density = self._trace(self._density)
        if list(self.structure.layout.shapes.items()) != list(guess.shapes.items()):
            declared = self.structure.directions
            self.density = self._trace(self._density)
            if self.structure.directions != declared:
                raise unsteady_levels(declared, self.structure.directions)
        if model.emulators:
            self.density = _emulated(self.density, model.emulators, self.structure.layout.size)

    def _trace(self, function: Callable[..., Any], *extra: jax.ShapeDtypeStruct) -> Program:
        z = jax.ShapeDtypeStruct((self.structure.layout.size,), np.float64)
        with _HANDLER_STACK:
            # A new function each time, or JAX would hand back the previous trace.
            jaxpr, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(z, *extra)
        program = Program(jaxpr, jax.tree.structure(shapes))
        for position, call in enumerate(program.calls):
            call.join(self._model.ledger, self._levels, position)
        return program

    def _run(self, latents: Latents, level: Level = ()) -> tuple[Sites, tuple[Direction, ...]]:
        levels = dict(zip(self._levels, level, strict=True)) if level else self._levels
        with recording(levels) as declared, handlers.trace() as sites, latents:
            self._model()
        return sites, tuple(declared.values())

    def _extrapolated(self, z: jax.Array, sites: Sites) -> Sites:
        """The same sites, unless this level is extrapolated from coarser ones with its latents."""
        if (extrapolation := self._model.extrapolation) is None or not self._levels:
            return sites
        layout, coarser = self.structure.layout, []
        for factor, level in extrapolation.coarser(tuple(self._levels.values())):
            theirs, _ = self._run(latents := Latents(z, layout, self._model), level)
            coarser += [(factor, theirs)] * (latents.shapes == layout.shapes)
        return extrapolation.applied(sites, coarser) if coarser else sites

    def _density(self, z: jax.Array) -> dict[str, Any]:
        """Log prior per coordinate, log likelihood per site, and the value of every site."""
        latents = Latents(z, self.structure.layout, self._model)
        plain, directions = self._run(latents)
        sites = self._extrapolated(z, plain)
        layout, priors = Layout(latents.shapes), _marked(sites, Mark.PRIOR)
        excess = _marked(sites, Mark.EXCESS)
        if hidden := sorted((latents.marked | self._model.general) - {*priors, *excess}):
            raise MISMCError(
                f"A handler such as `block` hides the prior density of site {hidden[0]!r}. Remove "
                "it, or let deterministic sites through."
            )
        found = Structure(directions, layout, frozenset(priors))
        found.foreign = frozenset(latents.foreign)
        settled = layout == self.structure.layout  # or else z is of a wrong guess's size
        values, factors = {}, {name: value.sum() for name, value in excess.items()}
        locations, unextrapolated = {}, {}
        for name, site in sites.items():
            refuse_unsupported(site)
            if site["type"] not in ("sample", "deterministic") or Mark.ANY in name:
                continue
            if name in layout.shapes:
                if jnp.size(site["value"]) != math.prod(latents.value_shapes[name]):
                    raise MISMCError(
                        f"Site {name!r} is sampled in a nested scan. Sample its noise beforehand."
                    )
                if site["scale"] is not None:  # the prior stays proper; the excess is tempered
                    factors[name] = factors.get(name, 0.0) + _log_density(site, 1.0).sum()
            elif site["type"] == "sample":
                if _is_data(site) and (data := _observation(name, site)) is not None:
                    found.observed[name], found.plates[name] = data, _plate_axes(site)
                    found.counted[name] = _counted(site)
                    if location(site["fn"]) is not None and _covers(data, site["fn"]):
                        found.located[name] = data.shape
                        locations[name] = location(site["fn"])
                if self._correction and name in self._correction.shifts and settled:
                    error = self._correction.output_error(name, z, site["fn"])
                    site = site | {"value": jnp.subtract(site["value"], error)}
                factors[name] = _log_density(site).sum()
                if sites is not plain:
                    unextrapolated[name] = _log_density(plain[name]).sum()
                continue
            values[name] = _real_array(name, site["value"])
            found.sites[name] = jax.ShapeDtypeStruct(values[name].shape, values[name].dtype)
            found.plates[name] = _plate_axes(site)
        found.factors = tuple(factors)
        if unreal := [name for name, value in factors.items() if jnp.iscomplexobj(value)]:
            raise MISMCError(
                f"Site {unreal[0]!r} is complex. Observe its real and imaginary parts apart."
            )
        self.structure = found
        if not settled:
            return {}
        if self._correction:
            factors[Mark.ANY] = jnp.sum(self._correction.constant)
        normal = -0.5 * z**2 - 0.5 * math.log(2 * math.pi)
        prior = _flat([priors.get(name, layout.site(normal, name)) for name in layout.shapes])
        out = {"prior": prior, "factors": factors, "sites": values}
        if sites is not plain:
            own = {name: _real_array(name, plain[name]["value"]) for name in values}
            out["plain"] = {"factors": factors | unextrapolated, "sites": own}
        locations = {n: own for n, own in locations.items() if isinstance(own, jax.core.Tracer)}
        return out | {"locations": locations} if directions else out

    @cached_property
    def prior_sampler(self) -> Program:
        """(z, seed, keep) -> z with the coordinates outside `keep` drawn from the prior.

        Coordinates that are standard normal pass through: the caller has drawn those.
        """
        layout = self.structure.layout

        def draw(z: jax.Array, seed: jax.Array, keep: jax.Array) -> jax.Array:
            sites, _ = self._run(Latents(z, layout, self._model, (jax.random.key(seed), keep)))
            drawn = _marked(sites, Mark.DRAW)
            return _flat([drawn.get(name, layout.site(z, name)) for name in layout.shapes])

        keep = jax.ShapeDtypeStruct((layout.size,), np.bool_)
        return self._trace(draw, jax.ShapeDtypeStruct((), np.int64), keep)

    def auditor(self) -> Program:
        """z -> by site, our log prior of z, and NumPyro's log density carried over to z."""
        layout = self.structure.layout

        def audit(z: jax.Array) -> dict[str, Any]:
            sites, _ = self._run(Latents(z, layout, self._model, audited=True))
            volumes, priors = _marked(sites, Mark.VOLUME), _marked(sites, Mark.PRIOR)
            values = {name: sites[name]["value"] for name in layout.shapes if name in sites}
            with recording(self._levels):
                replay = Scoped(
                    lambda name, site: None if site["is_observed"] else values.get(name)
                )
                # Validation cannot compare NumPy data with traced bounds, and changes no value.
                with replay, numpyro.validation_enabled(False):
                    theirs = compute_log_probs(self._model, (), {}, {})[0]
            normal = dist.Normal().log_prob(z)
            return {
                "ours": {n: priors.get(n, layout.site(normal, n)).sum() for n in layout.shapes},
                "theirs": {n: v + jnp.sum(volumes.get(n, 0.0)) for n, v in theirs.items()},
            }

        return self._trace(audit)

    @cached_property
    def predictor(self) -> Program:
        """(z, seed) -> for each observed site, new data and the pointwise log likelihood."""

        def predict(z: jax.Array, seed: jax.Array) -> dict[str, Any]:
            sites, _ = self._run(Latents(z, self.structure.layout, self._model))
            data = {n: site for n, site in self._extrapolated(z, sites).items() if _is_data(site)}
            keys = jax.random.split(jax.random.key(seed), max(len(data), 1))
            pointwise = {name: _log_density(site) for name, site in data.items()}
            masks, replicas = {}, {}
            for key, (name, site) in zip(keys, data.items(), strict=False):
                masks[name] = jnp.broadcast_to(_mask(site["fn"]), pointwise[name].shape)
                replicas[name] = site["fn"].expand(pointwise[name].shape).sample(key)
            return {"log_likelihood": pointwise, "counted": masks, "predictive": replicas}

        return self._trace(predict, jax.ShapeDtypeStruct((), np.int64))

    @cached_property
    def placer(self) -> Program:
        """(z, seed) -> for each observed site, what `residuals.placed` gives."""

        def place(z: jax.Array, seed: jax.Array) -> dict[str, Any]:
            sites = self._extrapolated(
                z, self._run(Latents(z, self.structure.layout, self._model))[0]
            )
            found = {name: placed(sites[name], seed) for name in self.structure.observed}
            return {name: own for name, own in found.items() if own}

        return self._trace(place, jax.ShapeDtypeStruct((), np.int64))

    def prior_densities(self) -> Program:
        """z -> for each latent site, the log density of its value under its own prior."""

        def densities(z: jax.Array) -> dict[str, Any]:
            sites, _ = self._run(Latents(z, layout := self.structure.layout, self._model))
            shown = layout.shapes.keys() & self.structure.sites.keys()
            return {name: _log_density(sites[name]) for name in shown}

        return self._trace(densities)


def _real_array(name: str, value: Any) -> jax.Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or jnp.iscomplexobj(array):
        raise MISMCError(
            f"Site {name!r} is not a real array. Record its parts as separate real sites."
        )
    return array
