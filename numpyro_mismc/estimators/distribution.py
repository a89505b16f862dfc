"""Quantiles and tail probabilities of a scalar, from the signed estimator's CDF."""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq

from ..arrays import Array
from ..planning.surface import Surface
from .ratio import Estimate


def _distribution(surface: Surface, estimate: Estimate, name: str) -> tuple[Array, Array]:
    """The cuts of one site, and rows of P(site <= cut), its mcse and its bias."""
    column, cuts = surface.problem.quantities.slices[name].start, surface.plan.frame.cuts
    own = [k for k, (owner, _) in enumerate(cuts) if owner == column]
    table = np.array([estimate.mean, estimate.mcse, estimate.bias])[:, surface.groups.width :]
    return np.array([cuts[k][1] for k in own]), table[:, own]


def exceedance(surface: Surface, estimate: Estimate, name: str, thresholds: Array) -> Array:
    """Rows of P(site > threshold), its mcse and its bias."""
    cuts, table = _distribution(surface, estimate, name)
    below, mcse, bias = table[:, np.searchsorted(cuts, thresholds)]
    return np.array([1 - below, mcse, bias])


def quantiles(surface: Surface, estimate: Estimate, name: str, shares: Array) -> Array:
    """Rows of the quantile, its mcse and its bias; NaN beyond the pilot's grid.

    An error in the distribution function is divided by the density. The difference between
    cubic and linear interpolation stands for the grid's own error, and joins `bias`.
    """
    cuts, (below, mcse, bias) = _distribution(surface, estimate, name)
    result = np.full((3, len(shares)), np.nan)
    if len(cuts) < 2 or not np.isfinite(below).all():
        return result
    below = np.maximum.accumulate(below)
    curve = PchipInterpolator(cuts, below)

    def inverse(share: float) -> float:
        share = float(np.clip(share, below[0], below[-1]))
        return brentq(lambda x: float(curve(x)) - share, cuts[0], cuts[-1], xtol=1e-300)

    for k, share in enumerate(shares):
        if below[0] < share < below[-1]:
            value, error = inverse(share), np.interp(inverse(share), cuts, mcse)
            step = min(max(error, 1e-9), share - below[0], below[-1] - share) / 2
            slope = (inverse(share + step) - inverse(share - step)) / (2 * step)
            grid = abs(value - np.interp(share, below, cuts))
            result[:, k] = value, slope * error, slope * np.interp(value, cuts, bias) + grid
    return result
