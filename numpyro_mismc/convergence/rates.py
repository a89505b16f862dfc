"""How fast the increments decay along each direction, with the uncertainty of that.

Multilevel theory has three rates. From one level to the next, an increment's mean falls by 2^s, its
variance by 2^beta, and its cost grows by 2^gamma. If beta > gamma, the coarse levels do most of the
work, and the error falls as for a solver with no discretisation error: the canonical rate.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array
from ..smc.island_stats import Groups
from .measurement import Measured, Scales

DRIFT = 0.15  # bits by which a level strays from the asymptotic line, for each level it lies back
BEST_KNOWN = 0.01  # bits, so that an increment with no noise cannot take all the weight
NO_DECAY = 0.25  # beta, under which the increments cannot be told from steady ones
MARGIN = 0.1  # of beta over gamma; any closer, and the canonical rate sets in too late to help
SLOW = 1.0  # of beta over gamma, under which an unbiased tail takes much of the work
SURE = 2.5  # standard errors of beta that settle whether it is above gamma
DEEPEST_PROBE = 6  # levels, by which increments must have begun to decay
CLEAR_DEPTH, CLEAR_SE = 4, 0.15  # increments, and error of beta, that settle it anyway
LOG_SCATTER = 8.0  # n x the variance of log2 of a mean square from n points; 4.2 if they are normal
RESOLVED = 9.0  # squared standard errors from which a mean is not noise
RISING = 4.0  # factor below a later peak, for an increment to come before the asymptotic regime
FEW_CROSSINGS = 3  # particles across a discontinuity, which tell nothing of a rate
NEGLIGIBLE = 1e-4  # of the tolerance, for an increment's root mean square
# The same with few solves: a level is dear, and a solver's noise keeps increments from vanishing.
FEW_NEGLIGIBLE = 0.1
SLOWEST_ORDER = 2**-0.5  # the ratio of an error of order 1/2, the slowest that usual schemes have
# Up to three increments, two low orders may still be cancelling each other. In simulated series of
# random orders, this factor on what is out of proportion removes the errors of over 4.5 sds.
EARLY_MARGIN = 3.0
NOISY = 0.1  # squared mean over mean square, under which the mean is of higher order
SLOWEST = 0.1  # rate used to extrapolate increments that do not decay, to keep their sum finite
TWO_POINT_LIMIT, FASTEST = 4.0, 16.0  # beta that two increments can show, and that any can


def fit_decay(log2_values: Array, variance: Array) -> tuple[Array, Array]:
    """Minus the slope of each column against the row number, and its standard error.

    Weighted least squares that trusts the finest levels most. An infinite variance leaves a
    point out, and fewer than two points give NaN.
    """
    if len(log2_values) < 2:
        return np.full(log2_values.shape[1:], np.nan), np.full(log2_values.shape[1:], np.nan)
    x = np.arange(len(log2_values), dtype=float)[:, None]
    usable = np.isfinite(variance) & np.isfinite(log2_values)
    back = np.where(usable, x, 0.0).max(axis=0) - x
    weight = np.where(usable, 1 / (variance + (DRIFT * back) ** 2 + BEST_KNOWN**2), 0.0)
    y = np.where(usable, log2_values, 0.0)
    x = x - (weight * x).sum(0) / weight.sum(0)
    y = y - (weight * y).sum(0) / weight.sum(0)
    information = np.where(usable.sum(0) >= 2, (weight * x * x).sum(0), np.nan)
    slope = (weight * x * y).sum(0) / information
    misfit = (weight * (y - slope * x) ** 2).sum(0) / np.maximum(usable.sum(0) - 2, 1)
    return -slope, np.sqrt(np.maximum(misfit, 1) / information)


def cost_growth(costs: Array) -> float:
    """The rate of the last three costs, with any fixed overhead taken out."""
    steps = np.diff(costs)
    if len(steps) >= 2 and steps[-2] > 0 and steps[-1] > 0:
        return max(float(np.log2(steps[-1] / steps[-2])), 0.0)
    return max(float(np.log2(costs[-1] / costs[-2])), 0.0) if len(steps) else 0.0


class Rates(NamedTuple):
    """Along one direction: |mean| ~ 2^(-mean_rate k), and likewise the variance and the cost."""

    mean_rate: float
    mean_rate_se: float
    variance_rate: float
    variance_rate_se: float
    cost_rate: float
    depth: int  # increments measured
    settled: bool  # the increments have become negligible, or the direction ends at `finest`
    noisy: bool  # the increments' means are small beside their spread
    jumpy: bool  # they come from the few particles that cross a discontinuity, so rates may be NaN

    @property
    def decays(self) -> bool:
        return self.settled or self.jumpy or self.variance_rate > NO_DECAY

    @property
    def canonical(self) -> bool:
        """Whether the variance falls faster than the cost grows (beta > gamma), beyond doubt."""
        return self.settled or self.variance_rate - self.variance_rate_se > self.cost_rate + MARGIN

    @property
    def slow(self) -> bool:
        """Whether unbiasedness is dear: most work would go to fine levels that move no mean."""
        return self.noisy and not self.settled and self.variance_rate < self.cost_rate + SLOW

    @property
    def clear(self) -> bool:
        """Whether more levels are unlikely to change `canonical`."""
        sure = self.variance_rate - SURE * self.variance_rate_se > self.cost_rate + MARGIN
        precise = self.depth >= CLEAR_DEPTH and self.variance_rate_se < CLEAR_SE
        return self.jumpy or sure or (precise and self.variance_rate > 2 * NO_DECAY)


def _cautious(
    beta: Array, twice_s: Array, depth: int, gone: Array, noisy: Array, gamma: float
) -> Array:
    """The rates to extrapolate the variance and the squared mean by, from low estimates of them."""
    beta = np.clip(np.nan_to_num(beta, nan=1.0), SLOWEST, TWO_POINT_LIMIT if depth < 3 else FASTEST)
    beta = np.where(gone, np.maximum(beta, gamma + 2), beta)  # so that no such level is ever run
    # s lies between beta / 2 and beta. Means that hide under their noise, as when the levels
    # add random modes, are of higher order than it, and are given the middle of that range.
    twice_s = np.where(np.isfinite(twice_s), twice_s, np.where(noisy, 1.5, 1.0) * beta)
    return np.array([beta, np.clip(twice_s, beta, 2 * beta)])


def fit_direction(
    points: list[Measured], scales: Scales, tolerances: Array, steps: Array, gamma: float, few: bool
) -> tuple[Rates, Array]:
    """The rates of all groups together, and rows of each group's `_cautious` ones.

    `points` are the increments along the direction, and `steps` the sizes of its discontinuities.
    With `few` solves, an increment counts as no smaller than any later one, since errors of two
    orders may cancel in it. For the same reason no rate is taken to be slower than order 1/2.
    """
    depth, groups, weights = len(points), scales.groups, tolerances**-2.0

    def with_total(values: list[Array]) -> Array:
        table = np.reshape(values, (depth, len(groups.names)))
        return np.column_stack([table, table @ weights])

    floor = np.append(scales.floor, scales.floor @ weights)
    size = np.maximum(with_total([point.second_moment for point in points]), floor)
    size = np.maximum.accumulate(size[::-1])[::-1] if few else size
    square = with_total([groups.mean_square(point.columns) for point in points])
    noise = with_total([groups.mean(point.noise) for point in points])
    one_crossing = with_total([steps**2 / point.effective for point in points])
    scatter = np.reshape([LOG_SCATTER / point.effective for point in points], (depth, 1))
    order, peak = np.arange(depth)[:, None], size.argmax(axis=0) if depth else 0
    early = (order < peak) & (peak < depth - 1) & (size < size.max(axis=0, initial=0) / RISING)
    early |= size < FEW_CROSSINGS * one_crossing
    beta, beta_se = fit_decay(
        np.log2(size), np.where(early, np.inf, scatter + 2 * one_crossing / size)
    )
    resolved = (square > RESOLVED * noise) & (square > floor) & ~early
    spread = np.where(resolved, LOG_SCATTER * noise / square, np.inf)
    twice_s, twice_se = fit_decay(np.log2(square - noise), spread)

    jumpy, noisy = np.any(one_crossing, axis=0), np.all(square - noise < NOISY * size, axis=0)
    small = np.append(np.where(weights > 0, tolerances, scales.sd), 1.0) * (
        FEW_NEGLIGIBLE if few else NEGLIGIBLE
    )
    gone = (size[-2:] <= np.maximum(small**2, floor)).all(axis=0) & ~jumpy
    low = np.fmax(beta - beta_se, -2 * np.log2(SLOWEST_ORDER)) if few else beta - beta_se
    decay = _cautious(low, twice_s - twice_se, depth, gone, noisy, gamma)
    # At a discontinuity, the variance and the mean both go as the chance of crossing it.
    decay = np.where(jumpy, np.maximum(decay[0], 1.0) * [[1], [2]], decay)
    fitted = twice_s[-1] / 2, twice_se[-1] / 2, beta[-1], beta_se[-1], gamma
    return Rates(*fitted, depth, bool(gone[-1]), bool(noisy[-1]), bool(jumpy[-1])), decay[:, :-1]


def remainder(points: list[Measured], groups: Groups) -> Array:
    """By group, the sum of all later increments along a direction, if its error has several orders.

    The last increment is split in two. One part is in proportion with the two before it, and goes
    on falling by their ratio. The other may be the first sign of a lower order, so it is continued
    at order 1/2. Two increments cannot show a proportion. All of the last is then of the second
    kind, and counts as at least a quarter of the first, in case it is small only by cancellation.
    """
    if len(points) < 2:
        return np.zeros(len(groups.names))
    before, last = (own.columns for own in points[-2:])
    if len(points) == 2:
        ratio = np.zeros(len(groups.names))
        miss = np.maximum(groups.mean_square(last), groups.mean_square(before / 4))
    else:
        first = points[-3].columns
        ratio = groups.mean(first * before) / (groups.mean_square(first) + TINY)
        ratio = ratio.clip(0, SLOWEST_ORDER)
        miss = groups.mean_square(last - groups.spread(ratio) * before)
    noise = groups.mean(points[-1].noise + SLOWEST_ORDER**2 * points[-2].noise)
    steady, slow = np.sqrt(np.maximum([groups.mean_square(last) - noise, miss - noise], 0.0))
    slow *= EARLY_MARGIN if len(points) <= 3 else 1.0
    return steady * ratio / (1 - ratio) + slow * SLOWEST_ORDER / (1 - SLOWEST_ORDER)
