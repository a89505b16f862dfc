"""Rates of decay along each direction, with their uncertainty."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array

DRIFT = 0.15  # bits by which a level strays from the asymptotic line, for each level it lies back
NO_DECAY = 0.25
MARGIN = 0.1
SLOW = 1.0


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
    weight = np.where(usable, 1 / (variance + (DRIFT * back) ** 2 + 1e-4), 0.0)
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
    jumpy: bool  # they come from the few particles that cross a jump, so the rates may be NaN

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
        if self.jumpy or self.variance_rate - 2.5 * self.variance_rate_se > self.cost_rate + MARGIN:
            return True
        return (
            self.depth >= 4 and self.variance_rate > 2 * NO_DECAY and self.variance_rate_se < 0.15
        )
