"""Peers for black boxes: the nested samplers of nautilus and BlackJAX, and tinyDA."""

import contextlib
import io
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from .stopwatch import CORES, Estimate, Steps, from_chains
from .target import Target
from .tempering import LARGEST_WALK

BATCH = 100  # of nautilus' solves
BLOCK, WARM_BLOCKS = 500, 4  # steps of tinyDA's chain, and blocks that learn its proposal
SUBCHAIN = 5  # coarse steps for each latent, between fine solves
LIVE, REPLACED = 500, 125  # points of a nested slice sampler's run, and those of each of its steps
UNEXPLORED = -4.0  # log of the live points' part in the evidence, at which that run ends


def nested_sampler(target: Target, live: int, seed: int = 0) -> tuple[Any, Callable[[Any], Any]]:
    """nautilus' unit cube maps to logistic laws fitted to the prior, which the likelihood undoes.

    One network, where the default has four, since their training is most of its time.
    """
    import nautilus

    draws = jax.jit(jax.vmap(target.draw_prior))(jax.random.split(jax.random.key(0), 1000))
    centre, scale = draws.mean(axis=0), draws.std(axis=0) * 3**0.5 / np.pi

    def place(u: jax.Array) -> jax.Array:
        return centre + scale * jax.scipy.special.logit(u)

    def log_weight(u: jax.Array) -> jax.Array:
        value = target.log_density(place(u)) - jnp.log(u * (1 - u) / scale).sum()
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    batched = jax.jit(jax.vmap(log_weight))
    sampler = nautilus.Sampler(
        lambda u: u,
        lambda u: np.array(batched(u)),
        n_dim=target.size,
        n_live=live,
        n_networks=1,
        n_batch=BATCH,
        vectorized=True,
        seed=seed,
    )
    return sampler, place


def nautilus(target: Target, live: int) -> Steps:
    if not 1 < target.size <= LARGEST_WALK:
        return
    sampler, place = nested_sampler(target, live)
    wanted = min(target.shares.values()) ** -2

    def estimate() -> Estimate:
        points, log_weights, _ = sampler.posterior()
        sites = jax.jit(lambda u: jax.lax.map(lambda u: target.sites(place(u)), u))(points)
        weights = softmax(log_weights)
        kept = weights > 0
        means = {n: np.tensordot(weights[kept], own[kept], 1) for n, own in sites.items()}
        work = sampler.n_like * 2 ** sum(target.levels.values())
        return Estimate(means, dict.fromkeys(means, 1 / sampler.n_eff), work)

    while not sampler.run(n_eff=wanted, timeout=1.0):
        yield None
    yield estimate


def nested_slices(target: Target) -> Steps:
    """BlackJAX's nested slice sampler, in runs on each core until their effective size is met."""
    import blackjax
    from blackjax.ns import utils

    if target.size > LARGEST_WALK:
        return
    slices = max(5, 2 * target.size)  # as its authors advise
    sampler = blackjax.nss(target.log_prior, target.log_likelihood, slices, REPLACED)
    begin = jax.jit(lambda keys: sampler.init(jax.vmap(target.draw_prior)(keys)))
    step, sites = jax.jit(sampler.step), jax.jit(jax.vmap(target.sites))
    runs: list[Any] = []

    def run(key: jax.Array) -> Any:
        state, dead = begin(jax.random.split(key, LIVE)), list[Any]()
        while not state.integrator.logZ_live - state.integrator.logZ < UNEXPLORED:
            state, info = step(jax.random.fold_in(key, len(dead)), state)
            dead.append(info)
        return state, dead

    def estimate() -> Estimate:
        points, weights = [], []
        for state, dead in runs:
            whole = utils.finalise(state, dead, update_info=False)
            logs = np.asarray(utils.log_weights(jax.random.key(0), whole, 8)).mean(axis=1)
            points.append(whole.particles.position)
            weights.append(softmax(np.nan_to_num(logs, nan=-np.inf)) / len(runs))
        kept = (shares := np.concatenate(weights)) > 0
        values = sites(np.concatenate(points)[kept])
        means = {name: np.tensordot(shares[kept], own, 1) for name, own in values.items()}
        return Estimate(means, dict.fromkeys(means, shares @ shares))

    with ThreadPoolExecutor(CORES) as pool:
        for first in itertools.count(0, CORES):
            runs += pool.map(run, map(jax.random.key, range(first, first + CORES)))
            yield estimate


def tinyda(target: Target, coarser: int) -> Steps:
    """A random walk whose covariance is learned in warm-up, screened `coarser` levels down.

    Its Python loop uses one core. So one chain runs, and stands for one on each core.
    """
    import tinyDA

    if target.size > LARGEST_WALK or (coarser and min(target.levels.values(), default=0) < coarser):
        return
    ladder = [target]
    if coarser:
        lower = {name: level - coarser for name, level in target.levels.items()}
        ladder.insert(0, Target(target.arguments, lower, target.shares))
    log_prior, sites, work = jax.jit(target.log_prior), jax.jit(jax.vmap(target.sites)), [0]
    prior = SimpleNamespace(logpdf=lambda z: float(log_prior(z)), rvs=lambda: np.zeros(target.size))

    def solver(rung: Target) -> Callable[[np.ndarray], np.ndarray]:
        log_likelihood = jax.jit(rung.log_likelihood)

        def solve(z: np.ndarray) -> np.ndarray:
            work[0] += CORES * 2 ** sum(rung.levels.values())
            return np.asarray(log_likelihood(z))[None]

        return solve

    def estimate() -> Estimate:
        means, squares, _ = from_chains(kept)
        return Estimate(means, {name: own / CORES for name, own in squares.items()}, work[0])

    likelihood = SimpleNamespace(loglike=lambda output: output[0])
    posteriors = [tinyDA.Posterior(prior, likelihood, solver(rung)) for rung in ladder]
    np.random.seed(0)  # noqa: NPY002  (tinyDA draws from the global generator)
    points, covariance = np.array(target.start(jax.random.key(0)))[None], np.eye(target.size) / 100
    kept: list[Any] = []
    for number in itertools.count():
        warm = number < WARM_BLOCKS  # on the coarser level alone
        proposal = tinyDA.GaussianRandomWalk(
            covariance, 2.38 / target.size**0.5, adaptive=warm, period=20
        )
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            result = tinyDA.sample(
                posteriors[:1] if warm else posteriors,
                proposal,
                BLOCK,
                initial_parameters=points[-1],
                subchain_length=SUBCHAIN * target.size,
                store_coarse_chain=False,
            )
        links = result["chain_0" if warm or not coarser else "chain_fine_0"]
        points = np.array([link.parameters for link in links[-BLOCK:]])
        if warm:
            covariance = np.atleast_2d(np.cov(points[BLOCK // 4 :].T)) + covariance / 100
        else:
            kept.append({name: np.asarray(own)[None] for name, own in sites(points).items()})
        yield None if warm else estimate
