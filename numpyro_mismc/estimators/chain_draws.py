"""Posterior draws from the states of the run's own chains, weighted to the level of the draws."""

import math
from functools import partial

import numpy as np

from ..arrays import Array, Level, Rng, finite
from ..references.chains.moves import CHAINS, advance
from ..references.chains.sampler import ChainSampler
from ..smc.priority import highest, pool_of, weight_cut_off
from ..smc.target import CoupledTarget, single

FIRST_POOL = 2  # states for each draw, where they must be weighted
LARGEST_POOL = 16  # likewise at most; weights that need more are warned of
# A state is drawn once at most, so weight above one draw's worth is cut off. This share may be.
CUT_OFF = 0.03
MOST_THINNING = 8  # moves between extra states; draws need not be independent


def _with_dead(sampler: ChainSampler, z: Array, rng: Rng) -> tuple[Array, Array]:
    """No chain goes where its own likelihood is zero, so a proposal for each state covers that.

    Returns the points, and the log of the likelihood that each stands for. Live proposals get none.
    """
    target = sampler.own_target()
    moved = advance(sampler.chains._replace(proposals=1), target, len(z) // CHAINS, rng)[1]
    dead, logs = z.copy(), np.full(len(z), np.inf)
    dead[moved.dead_rows] = moved.dead.z
    logs[moved.dead_rows] = moved.dead.log_likelihood + sampler.log_bridge
    return np.vstack([z, dead]), np.append(target.evaluate(z).log_likelihood, logs)


def chain_draws(
    sampler: ChainSampler, level: Level, draws: int, iact: float, walls: bool, rng: Rng
) -> Array:
    """The draws chain after chain, so that any few blocks of them are nearly independent runs.

    `walls` says that the region of zero likelihood moves with the level.
    """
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
        z, own = _with_dead(sampler, z, rng) if walls else (z, coarse.evaluate(z).log_likelihood)
        points.append(fine.extend(z, config.start, rng))
        logs.append(np.where(own < np.inf, fine.evaluate(points[-1]).log_likelihood - own, -np.inf))
        count = sum(map(len, logs)) // CHAINS
        by_chain = np.arange(count * CHAINS).reshape(count, CHAINS).T.ravel()
        log_weights = finite(np.concatenate(logs))[by_chain]
        pool = highest([pool_of(np.arange(len(by_chain)), log_weights, rng)], draws + 1)
        if weight_cut_off(pool) < CUT_OFF or count >= LARGEST_POOL * moves:
            rows = by_chain[np.sort(pool[:-1, 2]).astype(int)]
            return fine.at_corner(np.concatenate(points)[rows], level)
        count = math.ceil(count / 2)
