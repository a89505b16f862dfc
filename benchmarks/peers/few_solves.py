"""What people use when a solve is dear, each run once to its own end on a model with a black box.

A peer gives weighted points in the target's coordinates, or None where it does not apply.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from .gradient_free import nested_sampler
from .target import Target

EFFECTIVE = 2500  # draws, for an error of 0.02 sd
DRAWS = 100_000  # of a fitted approximation, so that their own error does not count
LARGEST_VBMC = 20  # latents, as its authors advise
FAILED = -1e4  # the log density that PyVBMC is told for a failed solve, as it takes no infinity
ASSIMILATIONS = 8


class Found(NamedTuple):
    points: np.ndarray
    log_weights: np.ndarray
    log_evidence: float


def _prior_draws(target: Target, count: int, seed: int) -> np.ndarray:
    return np.array(
        jax.jit(jax.vmap(target.draw_prior))(jax.random.split(jax.random.key(seed), count))
    )


def nautilus(target: Target, seed: int, live: int) -> Found | None:
    sampler, place = nested_sampler(target, live, seed)
    sampler.run(n_eff=EFFECTIVE)
    points, log_weights, _ = sampler.posterior()
    return Found(np.asarray(place(points)), log_weights, sampler.log_z)


def vbmc(target: Target, seed: int) -> Found | None:
    """From the prior's median, with its central 68% as the plausible box, as its guide advises."""
    if target.size > LARGEST_VBMC:
        return None
    from pyvbmc import VBMC

    low, middle, high = np.quantile(_prior_draws(target, 1000, 0), [[0.16], [0.5], [0.84]], axis=0)
    density, unbounded = jax.jit(target.log_density), np.full_like(middle, np.inf)

    def finite(z: np.ndarray) -> float:
        return float(np.nan_to_num(density(z.ravel()), neginf=FAILED))

    bounds = -unbounded, unbounded, low, high
    posterior, report = VBMC(finite, middle, *bounds, {"display": "off"}, seed=seed).optimize()
    return Found(posterior.sample(DRAWS)[0], np.zeros(DRAWS), report["elbo"])


def es_mda(target: Target, seed: int, members: int) -> Found | None:
    """Equinor's, for Gaussian noise of known size. A member whose solve fails is dropped."""
    from iterative_ensemble_smoother import ESMDA

    def predicted(z: jax.Array) -> Any:
        observed = target.observed(z)
        if not observed or not all(isinstance(site["fn"], dist.Normal) for site in observed):
            return None
        parts = (jnp.broadcast_arrays(s["fn"].loc, s["fn"].scale, s["value"]) for s in observed)
        return [jnp.concatenate(list(map(jnp.ravel, own))) for own in zip(*parts, strict=True)]

    z, solve, smoother = _prior_draws(target, members, seed), jax.jit(jax.vmap(predicted)), None
    for _ in range(ASSIMILATIONS):
        if (found := solve(z)) is None or np.ptp(found[1], axis=0).any():
            return None
        outputs, noise, data = map(np.array, found)
        smoother = smoother or ESMDA(noise[0] ** 2, data[0], ASSIMILATIONS, seed)
        worked = np.isfinite(outputs).all(axis=1)
        smoother.prepare_assimilation(Y=outputs[worked].T, truncation=1.0)
        z = smoother.assimilate_batch(X=z[worked].T).T
    return Found(z, np.zeros(len(z)), np.nan)


FRUGAL_PEERS: dict[str, Callable[[Target, int], Found | None]] = {
    "PyVBMC": vbmc,
    "nautilus": partial(nautilus, live=300),
    "ES-MDA, 100": partial(es_mda, members=100),
    "ES-MDA, 500": partial(es_mda, members=500),
}
