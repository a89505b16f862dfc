"""Predict the increments that never ran from those that did.

Mixed differences behave like products: one more step along a direction shrinks an increment by the
same factor wherever it is taken. That factor is read off the direction's own axis, and beyond the
last measurement there it is the fitted rate. A measurement then corrects its own prediction.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array
from ..smc.sobol import REPLICATES
from .lattice import Lattice
from .measurement import Measured, Scales
from .rates import RESOLVED

SLACK = 2.0  # bits by which a measurement may undercut the extrapolation from the level before
PRIOR_ISLANDS = 16  # the weight of a predicted variance against a measured one
MOST_OVER_SIZE = 8  # times the second moment, that a predicted variance may be
SMALL_SAMPLE = 100  # over the effective size, added to RESOLVED: few points have Student's tails
UNSEEN_EXPONENT = 1.5  # at most, where Sobol points have not run; increments are rougher
SHOWS_EXPONENT = 4 * REPLICATES  # effective particles: four points in each scramble


class Moments(NamedTuple):
    """Of every increment: a row for each index of the lattice, and a column for each group."""

    second_moment: Array
    variance: Array  # of one island
    mean_square: Array
    magnitude: Array  # of the mean, as it counts in a bias
    exponent: Array  # see `Measured`
    discontinuity: Array  # the size of one that the increment moves, or 0


def _blend(point: Measured, predicted: Array | None, step: Array, scales: Scales) -> Array:
    """Let a measurement correct the prediction, but not a lucky zero end the tail. All in log2."""
    square, noise = scales.groups.mean_square(point.columns), scales.groups.mean(point.noise)
    size, per_island = point.second_moment, point.islands / point.effective
    guess = size * point.islands / point.effective
    most, guess, expected = (np.inf, guess, size) if predicted is None else 2.0**predicted
    resolved = square > (RESOLVED + SMALL_SAMPLE / point.effective) * noise
    expected = np.maximum(expected, np.where(resolved, square, 0))
    trust = expected / np.maximum(expected + noise, TINY)
    variance = max(point.islands - 1, 0) * point.variance
    variance = variance + PRIOR_ISLANDS * np.minimum(guess, MOST_OVER_SIZE * size)
    variance = np.maximum(variance / (point.islands - 1 + PRIOR_ISLANDS), point.variance)
    values = np.array([size, variance, trust**2 * square + trust * noise])
    # Allow for one more particle across a discontinuity than was met, unless fewer are predicted.
    unseen = np.minimum(step**2 / point.effective, most)
    allowance = np.array([unseen, unseen * per_island, (unseen / np.maximum(step, 1e-150)) ** 2])
    logs = np.log2(np.maximum(np.where(size > scales.floor, values, 0) + allowance, TINY))
    return logs if predicted is None else np.maximum(logs, predicted - SLACK)


def _from_below(lattice: Lattice, logs: Array, shell: Array, decay: list[Array]) -> Array:
    """The mean of what each direction predicts for a shell, given the shells inside it."""
    depth, predicted = lattice.depth[shell], np.zeros_like(logs[shell])
    # A step from depth 0 says little about the next index, so it is the last resort.
    votes = np.where(np.any(depth >= 2, axis=1)[:, None], depth >= 2, depth == 1)
    for axis, rows in enumerate(lattice.axes):
        k, share = depth[:, axis], votes[:, axis] / votes.sum(axis=1)
        step = logs[rows[k]] - logs[rows[np.maximum(k - 1, 0)]]
        step[k == 1] = np.minimum(step[k == 1, :1], 0.0)
        step[k == depth.sum(axis=1)] = -decay[axis][[0, 0, 1]]
        predicted += share[:, None, None] * (logs[lattice.below[shell, axis]] + step)
    return predicted


def extrapolated(
    lattice: Lattice,
    measured: Mapping[int, Measured],
    decay: list[Array],
    steps: Array,
    scales: Scales,
    quasi_random: Array,
) -> Moments:
    """Go outward shell by shell. `decay` and `steps` are by direction, as in `fit_direction`."""
    # A mixed difference sees a discontinuity only if that moves along all of its directions.
    steps = np.where((lattice.depth > 0)[..., None], steps, np.inf).min(axis=1, initial=np.inf)
    steps[0], base = 0.0, measured[0]
    logs = np.zeros((len(lattice), 3, len(scales.sd)))  # log2 of the first three `Moments`
    logs[0] = np.log2(np.maximum([base.second_moment, base.variance, base.second_moment], TINY))
    for shell in lattice.shells:
        logs[shell] = _from_below(lattice, logs, shell, decay)
        for row in filter(measured.__contains__, shell):
            predicted = logs[row] if lattice.depth[row].max() >= 2 else None
            logs[row] = _blend(measured[row], predicted, steps[row], scales)
    second_moment, variance, mean_square = np.moveaxis(2.0**logs, 1, 0)
    mean_square[0] = 0.0  # the start level always runs
    exponent = np.where(quasi_random[:, None], np.minimum(base.exponent, UNSEEN_EXPONENT), 1.0)
    for row, point in measured.items():
        if row == 0 or point.effective >= SHOWS_EXPONENT:
            exponent[row] = point.exponent
    exponent[steps > 0] = 1.0
    return Moments(second_moment, variance, mean_square, np.sqrt(mean_square), exponent, steps)
