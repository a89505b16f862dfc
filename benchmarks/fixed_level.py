"""A model at one level, as the peers see it: plain NumPyro, in NumPyro's unconstrained space."""

import time
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import compute_log_probs

import numpyro_mismc as mismc
from models.catalogue import problem


class FixedLevel:
    def __init__(self, name: str, quantity: str, levels: dict[str, int]) -> None:
        model, *data = problem(name)
        self.model, self.data, self.quantity = (
            mismc.at_level(model, **levels),
            tuple(data),
            quantity,
        )
        sites = handlers.trace(handlers.seed(self.model, 0)).get_trace(*data)
        self.priors = {
            site: s["fn"]
            for site, s in sites.items()
            if s["type"] == "sample" and not s["is_observed"]
        }
        self.maps = {site: biject_to(prior.support) for site, prior in self.priors.items()}
        flat, self.unravel = ravel_pytree({site: sites[site]["value"] for site in self.priors})
        self.size = flat.size

    def flatten(self, values: dict[str, Any]) -> jax.Array:
        return ravel_pytree({site: m.inv(values[site]) for site, m in self.maps.items()})[0]

    def draw_prior(self, key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, len(self.priors))
        return self.flatten(
            {s: p.sample(k) for k, (s, p) in zip(keys, self.priors.items(), strict=True)}
        )

    def log_prior(self, z: jax.Array) -> Any:
        return sum(
            jnp.sum(self.priors[site].log_prob(self.maps[site](u)))
            + jnp.sum(self.maps[site].log_abs_det_jacobian(u, self.maps[site](u)))
            for site, u in self.unravel(z).items()
        )

    def evaluate(self, z: jax.Array) -> tuple[Any, Any]:
        """The log likelihood and the quantity."""
        values = {site: self.maps[site](u) for site, u in self.unravel(z).items()}
        logs, sites = compute_log_probs(self.model, self.data, {}, values)
        return sum(v for site, v in logs.items() if site not in values), sites[self.quantity][
            "value"
        ]

    def log_likelihood(self, z: jax.Array) -> Any:
        return self.evaluate(z)[0]

    def _seconds(self, function: Callable[[jax.Array], Any], batch: int) -> float:
        """Of one call inside a compiled loop: the best of several tries."""
        z = 0.1 * np.random.default_rng(0).normal(size=(8, batch, self.size))
        z += np.asarray(self.draw_prior(jax.random.key(0)))
        looped = jax.jit(lambda z: jax.lax.map(jax.vmap(function), z))
        jax.block_until_ready(looped(z))
        times: list[float] = []
        while len(times) < 2 or (sum(times) < 0.3 and len(times) < 30):
            began = time.perf_counter()
            jax.block_until_ready(looped(z))
            times.append(time.perf_counter() - began)
        return min(times) / (8 * batch)

    @cached_property
    def solve_seconds(self) -> float:
        """Alone or in a batch, whichever is faster."""
        alone = self._seconds(self.evaluate, 1)
        return min(alone, self._seconds(self.evaluate, 32)) if alone < 1e-3 else alone

    @cached_property
    def gradient_seconds(self) -> float:
        return self._seconds(jax.value_and_grad(self.log_likelihood), 1)
