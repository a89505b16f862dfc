"""Each peer's statistical efficiency, measured on one core.

A peer runs at a `trial` level that is cheap enough for a steady measurement. Its count of solves
then carries the time to the `target` level, by the measured difference in seconds a solve.
"""

import contextlib
import io
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median

from .fixed_level import FixedLevel


class Efficiency(NamedTuple):
    setup: float  # seconds of compilation and warm-up
    variance_seconds: float  # variance of the estimate times seconds of sampling

    def seconds(self, variance: float, cores: int) -> float:
        """With the sampling spread perfectly over the cores."""
        return self.setup + self.variance_seconds / variance / cores


def _chain_variance(values: np.ndarray) -> float:
    ess = float(effective_sample_size(values[None]))
    return float(values.var() / (min(ess, 3 * len(values)) if ess > 0 else 3 * len(values)))


def nuts(trial: FixedLevel, target: FixedLevel) -> Efficiency:
    """NumPyro's NUTS: a dense adapted metric for few latents, and the prior's for a field."""
    field = trial.size > 1000
    warmup, samples = (100, 500) if field else (500, 3000)
    kernel = NUTS(
        trial.model, dense_mass=not field, adapt_mass_matrix=not field, init_strategy=init_to_median
    )
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=samples, progress_bar=False)
    began = time.perf_counter()
    mcmc.warmup(jax.random.key(0), *trial.data)
    state = jax.block_until_ready(mcmc.post_warmup_state)
    setup = time.perf_counter() - began

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, trial.data, {})
        flat = jnp.concatenate([jnp.ravel(state.z[site]) for site in sorted(state.z)])
        return state, (trial.evaluate(flat)[1], state.num_steps)

    run = jax.jit(lambda state: jax.lax.scan(step, state, length=samples)[1]).lower(state).compile()
    began = time.perf_counter()
    values, steps = map(np.asarray, run(state))
    seconds = time.perf_counter() - began
    if target is not trial:
        seconds += steps.sum() * max(target.gradient_seconds - trial.gradient_seconds, 0)
    return Efficiency(setup, _chain_variance(values) * seconds)


def _tempered(trial: FixedLevel, particles: int, moves: int) -> Callable[[jax.Array], Any]:
    import blackjax

    def step(key: jax.Array, state: Any) -> Any:
        covariance = jnp.atleast_2d(jnp.cov(state.particles.T, aweights=state.weights))
        root = (
            jnp.linalg.cholesky(covariance + 1e-12 * jnp.eye(trial.size)) * 2.38 / trial.size**0.5
        )
        walk, jump = (
            blackjax.additive_step_random_walk.build_kernel(),
            blackjax.mcmc.random_walk.normal(root),
        )
        sampler = blackjax.adaptive_tempered_smc(
            trial.log_prior,
            trial.log_likelihood,
            lambda key, state, density: walk(key, state, density, jump),
            blackjax.additive_step_random_walk.init,
            {},
            blackjax.smc.resampling.systematic,
            0.5,
            num_mcmc_steps=moves,
        )
        return sampler.step(key, state)[0]

    def run(key: jax.Array) -> Any:
        first, rest = jax.random.split(key)
        state = blackjax.adaptive_tempered_smc.init(
            jax.vmap(trial.draw_prior)(jax.random.split(first, particles))
        )
        stages, state = jax.lax.while_loop(
            lambda pair: pair[1].tempering_param < 1,
            lambda pair: (pair[0] + 1, step(jax.random.fold_in(rest, pair[0]), pair[1])),
            (0, state),
        )
        return state.weights @ jax.vmap(trial.evaluate)(state.particles)[1], stages

    return jax.jit(run)


def blackjax_smc(trial: FixedLevel, target: FixedLevel) -> Efficiency:
    """BlackJAX's adaptive tempered SMC, with random-walk moves scaled to the particles.

    The better of two numbers of moves counts. The O(1 / particles) bias is not held against it.
    """
    particles, choices = (200, (1, 4)) if trial.size < 10 else (1000, (4, 16))
    results = []
    for moves in choices:
        began = time.perf_counter()
        run = _tempered(trial, particles, moves)
        jax.block_until_ready(run(jax.random.key(0)))
        setup, began = time.perf_counter() - began, time.perf_counter()
        runs: list[Any] = []
        while len(runs) < 24 or (time.perf_counter() - began < 4 and len(runs) < 400):
            runs.append(np.array(run(jax.random.key(1 + len(runs)))))
        seconds = (time.perf_counter() - began) / len(runs)
        means, stages = np.transpose(runs)
        solves = particles * stages.mean() * (moves + 1)
        seconds += solves * max(target.solve_seconds - trial.solve_seconds, 0)
        results.append(Efficiency(setup, means.var(ddof=1) * seconds))
    return min(results, key=lambda result: result.variance_seconds)


def tinyda_mlda(ladder: list[FixedLevel], draws: np.ndarray, seconds: float = 12.0) -> Efficiency:
    """tinyDA's multilevel delayed acceptance on the true hierarchy, coarsest level first.

    It is given the posterior's covariance for its proposal and a posterior draw to start from,
    and is charged no burn-in.
    """
    import tinyDA

    began, log_prior = time.perf_counter(), jax.jit(ladder[0].log_prior)
    prior = SimpleNamespace(logpdf=lambda z: float(log_prior(z)), rvs=lambda: draws[0])

    def posterior(level: FixedLevel) -> Any:
        evaluate = jax.jit(lambda z: jnp.stack(level.evaluate(z)))
        evaluate(draws[0])
        return tinyDA.Posterior(
            prior, SimpleNamespace(loglike=lambda out: out[0]), lambda z: np.asarray(evaluate(z))
        )

    posteriors, size = [posterior(level) for level in ladder], ladder[0].size
    setup = time.perf_counter() - began
    # Coarse steps until they cost about as much as one fine solve, Python's overhead included.
    coarse = int(
        np.clip(ladder[-1].solve_seconds / (ladder[0].solve_seconds + 1e-4), 5 + size, 200)
    )

    def run(iterations: int) -> tuple[np.ndarray, float]:
        np.random.seed(0)  # noqa: NPY002  (tinyDA draws from the global generator)
        proposal = tinyDA.GaussianRandomWalk(
            np.atleast_2d(np.cov(draws.T)), 2.38 / size**0.5, adaptive=True
        )
        began = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            result = tinyDA.sample(
                posteriors,
                proposal,
                iterations,
                initial_parameters=draws[0],
                subchain_length=[max(coarse // 2, 2), 2],
                store_coarse_chain=False,
            )
        links = result[f"chain_l{len(ladder) - 1}_0"]
        return np.array([link.model_output[1] for link in links]), time.perf_counter() - began

    values, spent = run(max(int(10 * seconds / run(10)[1]), 300))
    return Efficiency(setup, _chain_variance(values) * spent)
