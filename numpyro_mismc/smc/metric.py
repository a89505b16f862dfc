"""A Gaussian fitted to points and their gradients, which preconditions chains and bridges to them.

Under a Gaussian with covariance C, the gradients of the log density have covariance C^-1. So the
points and the gradients each give an estimate of C, and the geometric mean of the two minimises
the Fisher divergence (Seyboldt, Carlson and Carpenter, as in nutpie). On a Gaussian it is exact as
soon as the points span the space, where a covariance needs many times more.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..model.leapfrog import DENSE_SIZE, InverseMass
from .gaussian import LOG_2PI, Gaussian

LOW_RANK = 64  # directions kept beside the diagonal, above DENSE_SIZE coordinates
LOW_RANK_POINTS = 384  # used to find those directions, whose cost is cubic in this number
# Added to both correlation matrices. Directions that too few points leave unexplored then keep
# the diagonal's scale; with plenty of points it only guards the arithmetic.
SPARSE_RIDGE, PLAIN_RIDGE = 1e-3, 1e-14


class Metric(NamedTuple):
    """N(mean, R R'), with R = diag(spread) (I + basis (scale - 1) basis'). Points are rows."""

    mean: Array
    spread: Array
    basis: Array  # orthonormal columns
    scale: Array

    @property
    def complete(self) -> bool:
        return self.basis.shape[0] == self.basis.shape[1]

    @property
    def _shape(self) -> Gaussian:
        return Gaussian(self.mean, self.basis, self.scale)

    @property
    def inverse_mass(self) -> InverseMass:
        return InverseMass(self.spread, self.basis, self.scale**2)

    def centre(self, size: int) -> Array:
        return self.mean

    def root(self, v: Any, xp: Any = np) -> Any:
        """R v: from standard coordinates to a displacement."""
        return self._shape.root(v, xp) * self.spread

    def inverse_root(self, v: Array) -> Array:
        return self._shape.inverse_root(v / self.spread)

    def whiten_gradient(self, gradient: Array) -> Array:
        """R' g: a gradient or a momentum in standard coordinates."""
        return self._shape.root(gradient * self.spread)

    def colour_gradient(self, v: Array) -> Array:
        """The inverse of `whiten_gradient`."""
        return self._shape.inverse_root(v) / self.spread

    def log_density(self, z: Array) -> Array:
        standard = self.inverse_root(z - self.mean)
        volume = np.log(self.spread).sum() + np.log(self.scale).sum()
        return (
            -0.5 * (np.einsum("ij,ij->i", standard, standard) + len(self.mean) * LOG_2PI) - volume
        )

    def gaussian(self) -> Gaussian:
        """The same distribution, with its axes ordered as a mixture's component has them."""
        axes, scale, _ = np.linalg.svd(self.root(np.eye(len(self.mean))).T)
        order = np.argsort(-np.abs(np.log(scale)), kind="stable")
        return Gaussian(self.mean, axes[:, order], scale[order])

    def widened(self, standard: Array, share: float) -> "Metric":
        """With this share of the covariance taken from points given in standard coordinates."""
        if not share:
            return self
        if not self.complete:
            return self._replace(spread=self.spread * np.sqrt(1 - share + share * standard.var()))
        blend = (1 - share) * np.eye(len(self.mean)) + share * standard.T @ standard / len(standard)
        axes, scale, _ = np.linalg.svd(self._shape.root(np.linalg.cholesky(blend).T).T)
        return self._replace(basis=axes, scale=scale)


def diagonal(mean: Array, spread: Array) -> Metric:
    """With the shapes of a fitted metric, so that one compiled program serves both."""
    size = len(mean)
    rank = size if size <= DENSE_SIZE else LOW_RANK
    return Metric(mean, spread, np.eye(size, rank), np.ones(rank))


def _geometric_mean(points: Array, gradients: Array, ridge: float) -> tuple[Array, Array]:
    """The axes and standard deviations of M with M cov(gradients) M = cov(points).

    It works on triangular factors, as forming a covariance would square the condition number.
    """
    floor = np.sqrt(ridge * len(points)) * np.eye(points.shape[1])
    left, right = (np.linalg.qr(np.vstack([rows, floor]), "r") for rows in (points, gradients))
    _, values, vectors = np.linalg.svd(right @ left.T)
    axes, scale, _ = np.linalg.svd(left.T @ vectors.T / np.sqrt(values))
    return axes, scale


def fit_metric(z: Array, gradients: Array, offsets: Array | None = None) -> Metric | None:
    """Fit to points and the gradients of their log density; None if they hardly vary.

    `offsets` replace the points' own offsets from their mean, as when each chain is centred.
    """
    offsets = z - z.mean(axis=0) if offsets is None else offsets
    usable = np.isfinite(gradients).all(axis=1) & np.isfinite(offsets).all(axis=1)
    if usable.sum() < 4:
        return None
    offsets, pull = offsets[usable], gradients[usable].mean(axis=0)
    gradients, size = gradients[usable] - pull, z.shape[1]
    spread = np.sqrt(offsets.std(axis=0) / gradients.std(axis=0))
    if not (np.isfinite(spread) & (spread > 0)).all():
        return None
    points, slopes = offsets / spread, gradients * spread
    if size <= DENSE_SIZE:
        sparse = len(np.unique(points[:, 0])) < 2 * size + 8
        basis, scale = _geometric_mean(points, slopes, SPARSE_RIDGE if sparse else PLAIN_RIDGE)
    else:
        few = slice(None, None, -(-len(points) // LOW_RANK_POINTS))
        span = np.linalg.qr(np.vstack([points[few], slopes[few], np.eye(LOW_RANK, size)]).T)[0]
        axes, scale = _geometric_mean(points @ span, slopes @ span, SPARSE_RIDGE)
        kept = np.argsort(-np.abs(np.log(scale)), kind="stable")[:LOW_RANK]
        basis, scale = span @ axes[:, kept], scale[kept]
    metric = Metric(z[usable].mean(axis=0), spread, basis, scale)
    # The mean gradient is a control variate for the mean, and an exact one on a Gaussian.
    roughness = max(float(np.mean(metric.whiten_gradient(gradients) ** 2)), 1.0)
    return metric._replace(mean=metric.mean + metric.root(metric.whiten_gradient(pull)) / roughness)
