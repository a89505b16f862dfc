"""Lotka and Volterra's predator and prey, counted for 21 years with unknown noise.

The priors are those of Stan's case study of the lynx and the hare. The counts are simulated.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc

YEARS = 21
TYPICAL = np.array([0.55, 0.8, 0.028, 0.024, 34.0, 5.9])  # the rates, then the first counts


def solve(x: Any, level: int) -> jax.Array:
    """Year x species, by the classical Runge-Kutta rule on the logs of the counts."""
    growth, death, eaten, fed = x[:4]
    length = 2.0**-level

    def slope(logs: jax.Array) -> jax.Array:
        prey, predators = jnp.exp(logs)
        return jnp.stack([growth - eaten * predators, fed * prey - death])

    def step(logs: jax.Array, _: None) -> Any:
        a = slope(logs)
        b = slope(logs + length / 2 * a)
        c = slope(logs + length / 2 * b)
        return logs + length / 6 * (a + 2 * (b + c) + slope(logs + length * c)), logs

    return jnp.exp(jax.lax.scan(step, jnp.log(x[4:]), length=YEARS * 2**level)[1][:: 2**level])


def model(y: np.ndarray, solver: Any = solve) -> None:
    law = dist.TruncatedNormal(np.repeat([1.0, 0.05], 2), np.repeat([0.5, 0.05], 2), low=0.0)
    rates = numpyro.sample("rates", law.to_event(1))
    first = numpyro.sample("first", dist.LogNormal(np.log(10), 1.0).expand([2]).to_event(1))
    noise = numpyro.sample("noise", dist.LogNormal(-1.0, 1.0).expand([2]).to_event(1))
    counts = solver(jnp.append(rates, first), mismc.level("time"))
    numpyro.sample("y", dist.Normal(jnp.log(counts), noise), obs=np.log(y))


def simulated() -> np.ndarray:
    with jax.enable_x64(True):
        clean = np.asarray(solve(TYPICAL, 5))
    return np.round(clean * np.random.default_rng(0).lognormal(0, 0.25, clean.shape), 1)
