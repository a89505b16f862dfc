"""Richardson's extrapolation of a solver's outputs over a ladder of levels, at a learned order.

If each difference between levels is r times the one before, the limit is G_l + c (G_l - G_{l-1})
with c = r / (1 - r). That has the same limit as G_l for any c, so a wrong r does no harm. Where the
differences are not in proportion, least squares finds r near 0, and nothing is extrapolated.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array

LARGEST_RATIO = 0.6  # a little over first order; c would magnify any noise beyond that
# The factor by which the error is taken to fall with each level: no faster than third order.
FASTEST_DECAY, SLOWEST_DECAY, UNKNOWN_DECAY = 0.125, 0.85, 0.5


def compared(coarse: Array, fine: Array, attention: Array) -> tuple[float, float]:
    """From two successive differences at the same points: r, and the ratio of their sizes."""
    square = attention @ (coarse * coarse).sum(axis=1) + TINY
    ratio = attention @ (coarse * fine).sum(axis=1) / square
    size = np.sqrt(attention @ (fine * fine).sum(axis=1) / square)
    return float(np.clip(ratio, 0.0, LARGEST_RATIO)), float(size)


def _geometric(ratio: float, terms: float) -> float:
    return ratio * (1 - ratio**terms) / (1 - ratio)


class Extrapolation(NamedTuple):
    """Rows of weights on the levels' outputs, the coarsest first."""

    levels: Array  # row j is level j, extrapolated
    remainder: Array  # the estimated error of the last of those
    decays: tuple[float, ...]  # the size of each difference over that of the one before

    @property
    def increments(self) -> Array:
        """Row j is what level j adds, and row 0 is the coarsest level itself."""
        return np.diff(self.levels, axis=0, prepend=0.0)


def extrapolation(
    comparisons: Sequence[tuple[float, float]], ahead: Sequence[float], left: float
) -> Extrapolation:
    """`comparisons` are what `compared` gave for levels 2, 3, ... of the ladder.

    By level, `ahead` is the number of steps like its own that are still to come. `left` is the
    number of any kind beyond the last level.
    """
    top, unit = len(ahead) - 1, np.eye(len(ahead))
    ratios = [0.0, 0.0, *(ratio for ratio, _ in comparisons)]

    def extrapolated(level: int, ratio: float) -> Array:
        step = unit[level] - unit[max(level - 1, 0)]
        return unit[level] + _geometric(ratio, ahead[level]) * step

    levels = np.array([extrapolated(k, ratios[min(k + 1, top)]) for k in range(top + 1)])
    decays = tuple(size for _, size in comparisons)
    decay = float(np.clip(decays[-1], FASTEST_DECAY, SLOWEST_DECAY)) if decays else UNKNOWN_DECAY
    # The test is out of sample: what the level below foretold before this one was solved.
    surprise = levels[top] - extrapolated(max(top - 1, 0), ratios[max(top - 1, 0)])
    return Extrapolation(levels, _geometric(decay, left) * surprise, decays)
