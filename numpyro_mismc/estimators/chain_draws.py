"""Posterior draws from the states of the run's own chains, weighted to the level of the draws."""

import math
from functools import partial

import numpy as np

from ..arrays import Array, Level, Rng, finite
from ..references.chains.moves import CHAINS
from ..references.chains.sampler import ChainSampler
from ..smc.priority import highest, pool_of, weight_cut_off
from ..smc.target import CoupledTarget, single

FIRST_POOL = 2  # states for each draw, where they must be weighted
LARGEST_POOL = 16  # likewise at most; weights that need more are warned of
# A state is drawn once at most, so weight above one draw's worth is cut off. This share may be.
CUT_OFF = 0.03
MOST_THINNING = 8  # moves between extra states; draws need not be independent


def chain_draws(sampler: ChainSampler, level: Level, draws: int, iact: float, rng: Rng) -> Array:
    """The draws chain after chain, so that any few blocks of them are nearly independent runs."""
    config, moves = sampler.config._replace(cdf_points=()), math.ceil(draws / CHAINS)
    spare = [sampler.kept[move] for move in sorted(sampler.kept)]
    thinning = int(np.clip(iact, 1, MOST_THINNING))

    def take(count: int) -> Array:
        """Move x chain x coordinate, from as far apart in the run as they can be."""
        spare.extend(sampler.more_states(max(count - len(spare), 0), thinning, rng))
        picks = np.linspace(len(spare) - 1, 0, count).astype(int)
        return np.array([spare.pop(pick) for pick in picks][::-1])

    if level == sampler.chains.level(config.start):
        z = take(moves).swapaxes(0, 1).reshape(moves * CHAINS, -1)
        return z[np.arange(draws) * len(z) // draws]
    runner = sampler.runner
    solve = partial(runner.solve, workload=2 * FIRST_POOL * draws)
    coarse, fine = sampler.own_target(), CoupledTarget(runner.problem, config, single(level), solve)
    points, logs, count = [], [], FIRST_POOL * moves
    while True:
        z = take(count).reshape(count * CHAINS, -1)
        points.append(fine.extend(z, config.start, rng))
        logs.append(fine.evaluate(points[-1]).log_likelihood - coarse.evaluate(z).log_likelihood)
        count = sum(map(len, logs)) // CHAINS
        by_chain = np.arange(count * CHAINS).reshape(count, CHAINS).T.ravel()
        log_weights = finite(np.concatenate(logs))[by_chain]
        pool = highest([pool_of(np.arange(len(by_chain)), log_weights, rng)], draws + 1)
        if weight_cut_off(pool) < CUT_OFF or count >= LARGEST_POOL * moves:
            rows = by_chain[np.sort(pool[:-1, 2]).astype(int)]
            return fine.at_corner(np.concatenate(points)[rows], level)
        count = math.ceil(count / 2)
