"""Quantiles and tail probabilities of a scalar, from the signed estimator's CDF."""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq, isotonic_regression

from ..arrays import TINY, Array
from ..planning.study import ConvergenceStudy
from .ratio import Estimate

LEAST_ERROR = 1e-9  # of a probability, so that it can be divided by


def _distribution(study: ConvergenceStudy, estimate: Estimate, name: str) -> tuple[Array, Array]:
    """The CDF points of one site, and rows of P(site <= point), its mcse and its bias."""
    column, cdf_points = study.problem.quantities.slices[name].start, study.plan.config.cdf_points
    own = [k for k, (owner, _) in enumerate(cdf_points) if owner == column]
    table = np.array([estimate.mean, estimate.mcse, estimate.bias])[:, study.groups.width :]
    return np.array([cdf_points[k][1] for k in own]), table[:, own]


def exceedance(study: ConvergenceStudy, estimate: Estimate, name: str, thresholds: Array) -> Array:
    """Rows of P(site > threshold), its mcse and its bias."""
    cdf_points, table = _distribution(study, estimate, name)
    below, mcse, bias = table[:, np.searchsorted(cdf_points, thresholds)]
    return np.array([1 - below, mcse, bias])


def quantiles(study: ConvergenceStudy, estimate: Estimate, name: str, shares: Array) -> Array:
    """Rows of the quantile, its mcse and its bias; NaN beyond the pilot's grid.

    An error in the distribution function is divided by the density. The difference between
    cubic and linear interpolation stands for the grid's own error, and joins `bias`.
    """
    cdf_points, (below, mcse, bias) = _distribution(study, estimate, name)
    result = np.full((3, len(shares)), np.nan)
    if len(cdf_points) < 2 or not np.isfinite(below).all():
        return result
    # One heavy particle can put a step in a signed sum, which the more precise points must level.
    rising = isotonic_regression(below, weights=np.maximum(mcse, LEAST_ERROR) ** -2.0).x
    below, mcse = rising, np.maximum(mcse, np.abs(rising - below))
    curve = PchipInterpolator(cdf_points, below)

    def inverse(share: float) -> float:
        share = float(np.clip(share, below[0], below[-1]))
        return brentq(lambda x: float(curve(x)) - share, cdf_points[0], cdf_points[-1], xtol=TINY)

    for k, share in enumerate(shares):
        if below[0] < share < below[-1]:
            value, error = inverse(share), np.interp(inverse(share), cdf_points, mcse)
            step = min(max(error, LEAST_ERROR), share - below[0], below[-1] - share) / 2
            slope = (inverse(share + step) - inverse(share - step)) / (2 * step)
            grid = abs(value - np.interp(share, below, cdf_points))
            result[:, k] = value, slope * error, slope * np.interp(value, cdf_points, bias) + grid
    return result
