"""BlackJAX's adaptive tempered SMC. Independent runs, one on each core, give its error bars."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .stopwatch import CORES, Estimate, Steps
from .target import Target

PARTICLES = 500  # so that the default error takes about as many runs as an error bar needs
LEAST_RUNS = 6
TRAJECTORIES, LEAPFROG_STEPS = 3, 8  # in each stage
GRADIENTS_PER_STAGE = LEAST_RUNS * PARTICLES * TRAJECTORIES * LEAPFROG_STEPS  # of its fewest runs
LARGEST_WALK = 20  # latents, beyond which a random walk is not tried


def _from_runs(runs: list[Any], work_per_stage: float) -> Estimate:
    """The O(1 / particles) bias is not held against it."""
    means, variances, stages = jax.tree.map(lambda *own: np.stack(own), *runs)
    squares = {
        name: float(own.var(axis=0, ddof=1).mean() / len(runs) / variances[name].mean())
        for name, own in means.items()
    }
    pooled = {name: own.mean(axis=0) for name, own in means.items()}
    return Estimate(pooled, squares, float(stages.sum() * work_per_stage))


def blackjax_smc(target: Target, gradients: bool) -> Steps:
    """Moves are scaled to the particles' covariance, and tuned to their usual acceptance rate."""
    import blackjax

    if not gradients and target.size > LARGEST_WALK:
        return
    walk = blackjax.additive_step_random_walk
    moves, wanted = (TRAJECTORIES, 0.75) if gradients else (1 + 2 * target.size, 0.3)

    def stage(carry: Any) -> Any:
        key, state, scale, count = carry
        covariance = jnp.atleast_2d(jnp.cov(state.particles.T, aweights=state.weights))
        variances = jnp.diag(covariance) + 1e-12
        covariance += 1e-6 * jnp.diag(variances)
        mass = covariance if 4 * target.size < PARTICLES else variances

        def move(key: jax.Array, state: Any, density: Any) -> Any:
            if gradients:
                kernel = blackjax.hmc.build_kernel()
                return kernel(key, state, density, scale, mass, LEAPFROG_STEPS)
            jump = blackjax.mcmc.random_walk.normal(scale * jnp.linalg.cholesky(covariance))
            return walk.build_kernel()(key, state, density, jump)

        sampler = blackjax.adaptive_tempered_smc(
            target.log_prior,
            target.log_likelihood,
            move,
            blackjax.hmc.init if gradients else walk.init,
            {},
            blackjax.smc.resampling.systematic,
            0.5,
            num_mcmc_steps=moves,
        )
        state, info = sampler.step(jax.random.fold_in(key, count), state)
        accepted = jnp.nanmean(info.update_info.acceptance_rate)
        return key, state, scale * jnp.exp(accepted - wanted), count + 1

    def run(key: jax.Array) -> Any:
        first, rest = jax.random.split(key)
        points = jax.vmap(target.draw_prior)(jax.random.split(first, PARTICLES))
        scale = 0.6 * target.size**-0.25 if gradients else 2.38 * target.size**-0.5
        carry = rest, blackjax.adaptive_tempered_smc.init(points), scale, 0
        _, state, _, stages = jax.lax.while_loop(lambda c: c[1].tempering_param < 1, stage, carry)
        sites = jax.vmap(target.sites)(state.particles)
        means = {name: jnp.tensordot(state.weights, own, 1) for name, own in sites.items()}
        return means, {name: own.var(axis=0) for name, own in sites.items()}, stages

    compiled = jax.jit(run).lower(jax.random.key(0)).compile()
    yield None
    work_per_stage = PARTICLES * (moves + 1) * 2 ** sum(target.levels.values())
    runs: list[Any] = []
    pool, most = ThreadPoolExecutor(CORES), target.limit * CORES / LEAST_RUNS
    with suppress(TimeoutError):  # at that pace even its fewest runs would pass the limit
        for first in itertools.count(0, CORES):
            keys = map(jax.random.key, range(first, first + CORES))
            runs += pool.map(lambda key: jax.block_until_ready(compiled(key)), keys, timeout=most)
            if len(runs) >= LEAST_RUNS:
                yield partial(_from_runs, runs, work_per_stage)
