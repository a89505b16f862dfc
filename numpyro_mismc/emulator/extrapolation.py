"""Richardson's extrapolation of a solver's outputs over a ladder of levels, at a learned order.

If each difference between levels is r times the one before, the limit is G_l + c (G_l - G_{l-1})
with c = r / (1 - r). That has the same limit as G_l for any c, so a wrong r does no harm. Where the
differences are not in proportion, least squares finds r near 0, and nothing is extrapolated.

Errors of two orders, as in space and in time, may cancel at one level and then reappear. Romberg's
rule removes both, and is used where it foretells a difference much better.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array

Ratios = tuple[float, ...]  # by which each term of the error falls with a level
WINDOW = 4  # levels in an increment: two extrapolated ones, each made from up to three
LARGEST_RATIO = 0.6  # a little over first order; c would magnify any noise beyond that
# Orders 1 and 2, 2 and 3, and 2 and 4. They are not fitted, so each miss is out of sample.
ROMBERG = (1 / 2, 1 / 4), (1 / 4, 1 / 8), (1 / 4, 1 / 16)
ROMBERG_GAIN = 0.5  # of one ratio's miss; two ratios magnify noise about twice as much
# The factor by which the error is taken to fall with each level: no faster than third order.
FASTEST_DECAY, SLOWEST_DECAY, UNKNOWN_DECAY = 0.125, 0.85, 0.5


def _geometric(ratio: float, terms: float) -> float:
    return ratio * (1 - ratio**terms) / (1 - ratio)


def _onward(ratios: Ratios, terms: float) -> Array:
    """Weights on the latest differences, the last first, for the sum of this many more."""
    powers = np.power(ratios, -np.arange(len(ratios))[:, None])
    return np.linalg.solve(powers.T, [_geometric(ratio, terms) for ratio in ratios])


class Comparison(NamedTuple):
    """What a level's difference shows, beside those below it."""

    ratios: Ratios  # to extrapolate by
    foretold: Ratios  # those that were known without it
    size: float  # over that of the difference before
    novelty: float  # the share of its size that is out of proportion to that one
    misses: dict[Ratios, float]  # of each of Romberg's rules, over the difference's own size


NOTHING = Comparison((0.0,), (0.0,), UNKNOWN_DECAY, 1.0, {})


def compared(steps: Array, attention: Array) -> Comparison:
    """From two or three successive differences at the same points: step x point x output."""

    def product(one: Array, other: Array) -> float:
        return float(attention @ (one * other).sum(axis=1))

    def ratio(coarse: Array, fine: Array) -> Ratios:
        fitted = product(coarse, fine) / (product(coarse, coarse) + TINY)
        return (float(np.clip(fitted, 0.0, LARGEST_RATIO)),)

    def size(step: Array) -> float:
        return np.sqrt(product(step, step) + TINY)

    def miss(ratios: Ratios) -> float:
        return size(steps[-1] - np.tensordot(_onward(ratios, 1), steps[-2::-1][: len(ratios)], 1))

    found = NOTHING._replace(ratios=ratio(*steps[-2:]), size=size(steps[-1]) / size(steps[-2]))
    found = found._replace(novelty=miss(found.ratios) / size(steps[-1]))
    if len(steps) < 3:
        return found
    found = found._replace(misses={pair: miss(pair) / size(steps[-1]) for pair in ROMBERG})
    single, pair = ratio(*steps[:2]), min(ROMBERG, key=miss)
    if miss(pair) < ROMBERG_GAIN * miss(single):
        return found._replace(ratios=pair, foretold=pair)
    return found._replace(foretold=single)


class Extrapolation(NamedTuple):
    """Rows of weights on the levels' outputs, the coarsest first."""

    levels: Array  # row j is level j, extrapolated
    remainder: Array  # the estimated error of the last of those
    decays: tuple[float, ...]  # the size of each difference over that of the one before

    @property
    def increments(self) -> Array:
        """Row j is what level j adds, and row 0 is the coarsest level itself."""
        return np.diff(self.levels, axis=0, prepend=0.0)


def _decay(before: Comparison, last: Comparison) -> float:
    """Of the error that is left. Under Romberg's rule its misses show that, once there are two.

    A difference that is unlike the one before may be small only because two errors cancel.
    """
    decay, ratios = max(last.size, UNKNOWN_DECAY * last.novelty), last.ratios
    if ratios in before.misses:
        decay = max(last.size * last.misses[ratios] / before.misses[ratios], min(ratios))
    elif ratios in ROMBERG:
        decay = max(decay, *ratios)
    return float(np.clip(decay, FASTEST_DECAY, SLOWEST_DECAY))


def extrapolation(
    comparisons: Sequence[Comparison], ahead: Sequence[float], left: float
) -> Extrapolation:
    """`comparisons` are those of levels 2, 3, ... of the ladder.

    By level, `ahead` is the number of steps like its own that are still to come. `left` is the
    number of any kind beyond the last level.
    """
    top, unit = len(ahead) - 1, np.eye(len(ahead))
    every = [NOTHING, NOTHING, *comparisons]

    def extrapolated(level: int, ratios: Ratios) -> Array:
        steps = [unit[k] - unit[max(k - 1, 0)] for k in range(level, level - len(ratios), -1)]
        return unit[level] + _onward(ratios, ahead[level]) @ np.array(steps)

    levels = np.array([extrapolated(k, every[min(k + 1, top)].ratios) for k in range(top + 1)])
    # The test is out of sample: what the level below foretold before this one was solved.
    surprise = levels[top] - extrapolated(max(top - 1, 0), every[top].foretold)
    remainder = _geometric(_decay(*every[-2:]), left) * surprise
    return Extrapolation(levels, remainder, tuple(own.size for own in comparisons))
