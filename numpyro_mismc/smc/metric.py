"""Fit a Gaussian to points, with their gradients if they have any.

Under a Gaussian with covariance C, the gradients of the log density have covariance C^-1. So the
points and the gradients each give an estimate of C, and the geometric mean of the two minimises
the Fisher divergence (Seyboldt, Carlson and Carpenter, as in nutpie). On a Gaussian it is exact as
soon as the points span the space, where a covariance needs many times more.
"""

import math

import numpy as np

from ..arrays import Array
from ..model.gaussian import DENSE_SIZE, LOW_RANK, Gaussian, along_axes
from .weights import effective_size

FEW_LATENTS = 16  # up to which particles alone can show a posterior's shape, with no gradient
BULK = 1.3  # the Marchenko-Pastur edge, with a margin for unequal weights
LOW_RANK_POINTS = 320  # that find a low rank's directions, at a cost that is cubic in their number
# Added to both correlation matrices. Directions that too few points leave unexplored then keep
# the diagonal's scale; with plenty of points it only guards the arithmetic.
SPARSE_RIDGE, PLAIN_RIDGE = 1e-3, 1e-14


def metric_points(size: int) -> int:
    """Enough points, with their gradients, to fit a metric well."""
    return 2 * size + 16


def _geometric_mean(points: Array, gradients: Array, ridge: float) -> tuple[Array, Array]:
    """The axes and standard deviations of M with M cov(gradients) M = cov(points).

    It works on triangular factors, as forming a covariance would square the condition number.
    """
    floor = np.sqrt(ridge * len(points)) * np.eye(points.shape[1])
    left, right = (
        np.asarray(np.linalg.qr(np.vstack([rows, floor]), "r")) for rows in (points, gradients)
    )
    _, values, vectors = np.linalg.svd(right @ left.T)
    axes, scale, _ = np.linalg.svd(left.T @ vectors.T / np.sqrt(values))
    return axes, scale


def informed_axes(points: Array, gradients: Array) -> tuple[Array, Array]:
    """The few axes where the centred gradient is least like a standard normal's, and their sds."""
    excess = (points + gradients)[:: -(-len(points) // LOW_RANK_POINTS)]
    leading = np.linalg.eigh(excess @ excess.T)[1][:, ::-1][:, : 2 * LOW_RANK]
    span = np.hstack([excess.T @ leading, np.eye(points.shape[1], LOW_RANK)])
    span = np.linalg.qr(span[:, : 2 * LOW_RANK])[0]
    axes, scale = _geometric_mean(points @ span, gradients @ span, SPARSE_RIDGE)
    kept = np.argsort(-np.abs(np.log(scale)), kind="stable")[:LOW_RANK]
    return span @ axes[:, kept], scale[kept]


def fit_metric(z: Array, gradients: Array) -> Gaussian | None:
    """Fit to points and the gradients of their log density; None if they hardly vary."""
    usable = np.isfinite(gradients).all(axis=1) & np.isfinite(z).all(axis=1)
    if usable.sum() < 4:
        return None
    mean, pull = z[usable].mean(axis=0), gradients[usable].mean(axis=0)
    offsets, gradients, size = z[usable] - mean, gradients[usable] - pull, z.shape[1]
    spread = np.sqrt(offsets.std(axis=0) / gradients.std(axis=0))
    if not (np.isfinite(spread) & (spread > 0)).all():
        return None
    if size <= DENSE_SIZE:
        sparse = len(np.unique(offsets[:, 0])) < 2 * size + 8
        ridge = SPARSE_RIDGE if sparse else PLAIN_RIDGE
        metric = Gaussian(
            mean, spread, *_geometric_mean(offsets / spread, gradients * spread, ridge)
        )
    else:
        # Data that inform a few combinations of all the latents are of low rank without a diagonal.
        fits = [
            Gaussian(mean, s, *informed_axes(offsets / s, gradients * s))
            for s in (spread, spread**0)
        ]
        offsets, gradients = (
            own[::-1][:: -(-len(own) // LOW_RANK_POINTS)] for own in (offsets, gradients)
        )
        misfits = [
            np.sum((m.inverse_root(offsets) + m.whiten_gradient(gradients)) ** 2) for m in fits
        ]
        metric = fits[int(np.argmin(misfits))]
    # The mean gradient is a control variate for the mean, and an exact one on a Gaussian.
    roughness = max(float(np.mean(metric.whiten_gradient(gradients) ** 2)), 1.0)
    return metric._replace(mean=metric.mean + metric.root(metric.whiten_gradient(pull)) / roughness)


def fit_covariance(points: Array, weights: Array) -> Gaussian | None:
    """Match weighted moments, or return None if the points are too few to tell.

    An SVD of the points resolves scales down to rounding, where a Cholesky factor of their
    covariance would fail at the square root of that.
    """
    size, count = points.shape[1], effective_size(weights)
    if count < 2 * size + 2 or size > DENSE_SIZE:
        return None
    points, share = points[weights > 0], weights[weights > 0] / weights.sum()
    mean = share @ points
    _, scale, rows = np.linalg.svd(np.sqrt(share)[:, None] * (points - mean), full_matrices=False)
    if not scale[0] > 0:
        return None
    scale = np.maximum(scale, 1e-15 * max(scale[0], np.abs(mean).max()))
    if size > FEW_LATENTS:
        # Within the Marchenko-Pastur bulk, a scale is sampling noise around the prior's 1.
        noise = BULK * math.sqrt(size / count)
        scale = np.where(np.abs(scale - 1) < noise, 1.0, scale)
    return along_axes(mean, rows.T, scale)
