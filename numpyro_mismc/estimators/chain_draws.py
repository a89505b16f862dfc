"""Posterior draws from the states of the run's own chains, weighted to the level of the draws."""

import math
from functools import partial

import numpy as np

from ..arrays import Array, Level, Rng
from ..references.chains.moves import CHAINS
from ..references.chains.sampler import ChainSampler
from ..smc.gaussian import from_log
from ..smc.target import CoupledTarget, single

FIRST_POOL = 2  # states for each draw, where they must be weighted
LARGEST_POOL = 16  # likewise at most; weights that need more are warned of
# A state is drawn once at most, so weight above one draw's worth is cut off. This share may be.
CUT_OFF = 0.03
MOST_THINNING = 8  # moves between extra states; draws need not be independent


def inclusion(weights: Array, count: int) -> tuple[Array, float]:
    """Chances in proportion to the weights but at most 1, that sum to `count`.

    Also returns the share of the weight that this limit moves to other states.
    """
    wanted = count * (weights + 1e-300) / (weights + 1e-300).sum()
    ranked = np.sort(wanted)[::-1]
    scales = (count - np.arange(count)) / np.cumsum(ranked[::-1])[::-1][:count]
    scale = scales[np.argmax(scales * ranked[:count] <= 1 + 1e-12)]
    return np.minimum(scale * wanted, 1.0), float(np.maximum(wanted - 1, 0).sum() / count)


def systematic(chances: Array, count: int, rng: Rng) -> Array:
    """`count` rows, each with its chance, and as evenly spaced as those allow."""
    marks = np.arange(count) + rng.random()
    return np.minimum(np.searchsorted(np.cumsum(chances), marks, side="right"), len(chances) - 1)


def chain_draws(sampler: ChainSampler, level: Level, draws: int, iact: float, rng: Rng) -> Array:
    """The draws chain after chain, so that any few blocks of them are nearly independent runs."""
    config, moves = sampler.config._replace(cdf_points=()), math.ceil(draws / CHAINS)
    spare = [sampler.kept[move] for move in sorted(sampler.kept)]
    thinning = int(np.clip(math.ceil(iact), 1, MOST_THINNING))

    def take(count: int) -> Array:
        """Move x chain x coordinate, from as far apart in the run as they can be."""
        spare.extend(sampler.more_states(max(count - len(spare), 0), thinning, rng))
        picks = np.linspace(len(spare) - 1, 0, count).astype(int)
        return np.array([spare.pop(pick) for pick in picks][::-1])

    if level == sampler.chains.level(config.start):
        z = take(moves).swapaxes(0, 1).reshape(moves * CHAINS, -1)
        return z[systematic(np.full(len(z), draws / len(z)), draws, rng)]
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
        chances, cut_off = inclusion(from_log(np.concatenate(logs))[by_chain], draws)
        if cut_off < CUT_OFF or count >= LARGEST_POOL * moves:
            rows = by_chain[systematic(chances, draws, rng)]
            return fine.at_corner(np.concatenate(points)[rows], level)
        count = math.ceil(count / 2)
