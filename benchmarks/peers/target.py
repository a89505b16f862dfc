"""A model at one level, as the peers see it: plain NumPyro, in NumPyro's unconstrained space."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import compute_log_probs

import numpyro_mismc as mismc


class Target:
    """`shares` gives, for each site that is judged, the mcse allowed as a share of its sd.

    `limit` is the seconds after which a peer has lost.
    """

    def __init__(
        self,
        arguments: tuple[Any, ...],
        levels: Mapping[str, int],
        shares: Mapping[str, float],
        limit: float = math.inf,
    ) -> None:
        self.limit = limit
        self.arguments, self.levels, self.shares = arguments, levels, shares
        self.model: Callable[..., Any] = mismc.at_level(arguments[0], **levels)
        self.data = arguments[1:]
        self._maps: dict[str, Any] = {}
        shapes = jax.eval_shape(self._prior_draw, jax.random.key(0))
        flat, self._unravel = ravel_pytree(jax.tree.map(lambda s: jnp.zeros(s.shape), shapes))
        self.size = flat.size

    def _prior_draw(self, key: jax.Array) -> dict[str, Any]:
        """Supports must not depend on other latents: their maps are kept from here."""
        sites = handlers.trace(handlers.seed(self.model, key)).get_trace(*self.data)
        latents = {n: s for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]}
        self._maps = self._maps or {n: biject_to(s["fn"].support) for n, s in latents.items()}
        return {name: self._maps[name].inv(site["value"]) for name, site in latents.items()}

    def draw_prior(self, key: jax.Array) -> jax.Array:
        return ravel_pytree(self._prior_draw(key))[0]

    def start(self, key: jax.Array) -> jax.Array:
        """The median of 15 draws from the prior, as NumPyro's `init_to_median`."""
        return jnp.median(jax.vmap(self.draw_prior)(jax.random.split(key, 15)), axis=0)

    def latents(self, z: Any) -> dict[str, Any]:
        return {name: self._maps[name](u) for name, u in self._unravel(z).items()}

    def observed(self, z: jax.Array) -> list[Any]:
        """The sites with data, and any factors."""
        sites = handlers.trace(handlers.substitute(self.model, self.latents(z))).get_trace(
            *self.data
        )
        return [site for site in sites.values() if site.get("is_observed")]

    def evaluate(self, z: jax.Array) -> tuple[Any, Any, dict[str, Any]]:
        """The log prior, the log likelihood and the judged sites. XLA drops what is not used."""
        free, values = self._unravel(z), self.latents(z)
        logs, sites = compute_log_probs(self.model, self.data, {}, values)
        prior = sum(
            logs[name] + jnp.sum(self._maps[name].log_abs_det_jacobian(u, values[name]))
            for name, u in free.items()
        )
        likelihood = sum(log for name, log in logs.items() if name not in free)
        likelihood = jnp.where(jnp.isnan(likelihood), -jnp.inf, likelihood)
        return prior, likelihood, {name: sites[name]["value"] for name in self.shares}

    def log_prior(self, z: jax.Array) -> Any:
        return self.evaluate(z)[0]

    def log_likelihood(self, z: jax.Array) -> Any:
        return self.evaluate(z)[1]

    def log_density(self, z: jax.Array) -> Any:
        return sum(self.evaluate(z)[:2])

    def sites(self, z: jax.Array) -> dict[str, Any]:
        return self.evaluate(z)[2]
