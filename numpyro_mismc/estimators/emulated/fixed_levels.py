"""What each fixed level would have given, from the emulated differences between the levels."""

import numpy as np

from ...arrays import TINY, Array, finite
from ...model.given import Given
from ...smc.weights import effective_size, from_log
from ..fixed_levels import FixedLevel
from .state import EmulatedRun

FEWEST_EFFECTIVE = 20  # states of the pool; with fewer, a level's posterior is too far to be told


def at_level(run: EmulatedRun, level: int) -> Given:
    """The pool under one level's emulated outputs, not extrapolated."""
    unit = np.eye(len(run.emulated.depths))[level]
    limits = (box.extrapolation for box in run.emulated.boxes)
    weights = [np.linalg.solve(own.increments.T, unit - own.levels[-1]) for own in limits]
    return run.emulated.shifted(run.pool.points, weights)


def fixed_levels(run: EmulatedRun, columns: Array) -> list[FixedLevel]:
    """The errors allow for the reweighting, and for all that the correction found above a level."""
    pool, estimate, found = run.pool, run.latest.estimate, []
    sd, levels = np.append(1.0, estimate.sd), len(run.emulated.depths)
    unsure = run.latest.means**2 + pool.groups.spread(run.latest.variances / run.counts[:, None])
    for level, depth in enumerate(run.emulated.depths):
        values = at_level(run, level)
        change = finite(values.log_likelihood - pool.points.values.log_likelihood)
        weights = from_log(np.log(pool.weights + TINY) + change)
        if effective_size(weights) < FEWEST_EFFECTIVE and level < levels - 1:
            continue
        noise = sd**2 * run.warm.iact * np.sum((weights / weights.sum() - pool.weights) ** 2)
        above = unsure[max(min(level + 1, levels - 1), 1) :].sum(axis=0)
        error, error_mcse = pool.effect(values), np.sqrt(noise + above + run.needs.bias**2)
        mean, mcse = (own[: len(error)] for own in (estimate.mean, estimate.mcse))
        row = mean + error, np.hypot(mcse, np.sqrt(noise + above)), error, error_mcse
        found.append(FixedLevel(run.solves.ladder.level(depth), *(own[columns] for own in row)))
    return found
