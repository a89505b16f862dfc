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
LOW_RANK_POINTS = 320  # used to find those directions, whose cost is cubic in this number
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
        square = np.einsum("ij,ij->i", standard, standard)
        return -0.5 * (square + len(self.mean) * LOG_2PI) - volume

    def gaussian(self) -> Gaussian:
        """The same distribution, with its axes ordered as a mixture's component has them."""
        axes, scale, _ = np.linalg.svd(self.root(np.eye(len(self.mean))).T)
        order = np.argsort(-np.abs(np.log(scale)), kind="stable")
        return Gaussian(self.mean, axes[:, order], scale[order])


def metric_points(size: int) -> int:
    """Enough points, with their gradients, to fit a metric well."""
    return 2 * size + 16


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
    left, right = (
        np.asarray(np.linalg.qr(np.vstack([rows, floor]), "r")) for rows in (points, gradients)
    )
    _, values, vectors = np.linalg.svd(right @ left.T)
    axes, scale, _ = np.linalg.svd(left.T @ vectors.T / np.sqrt(values))
    return axes, scale


def _low_rank(points: Array, gradients: Array) -> tuple[Array, Array]:
    """The same within the few directions where the gradient is least like a standard normal's."""
    excess = (points + gradients)[:: -(-len(points) // LOW_RANK_POINTS)]
    leading = np.linalg.eigh(excess @ excess.T)[1][:, ::-1][:, : 2 * LOW_RANK]
    span = np.hstack([excess.T @ leading, np.eye(points.shape[1], LOW_RANK)])
    span = np.linalg.qr(span[:, : 2 * LOW_RANK])[0]
    axes, scale = _geometric_mean(points @ span, gradients @ span, SPARSE_RIDGE)
    kept = np.argsort(-np.abs(np.log(scale)), kind="stable")[:LOW_RANK]
    return span @ axes[:, kept], scale[kept]


def fit_metric(z: Array, gradients: Array) -> Metric | None:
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
        metric = Metric(mean, spread, *_geometric_mean(offsets / spread, gradients * spread, ridge))
    else:
        # Data that inform a few combinations of all the latents are of low rank without a diagonal.
        fits = [
            Metric(mean, s, *_low_rank(offsets / s, gradients * s)) for s in (spread, spread**0)
        ]
        misfits = [
            np.sum((m.inverse_root(offsets) + m.whiten_gradient(gradients)) ** 2) for m in fits
        ]
        metric = fits[int(np.argmin(misfits))]
    # The mean gradient is a control variate for the mean, and an exact one on a Gaussian.
    roughness = max(float(np.mean(metric.whiten_gradient(gradients) ** 2)), 1.0)
    return metric._replace(mean=metric.mean + metric.root(metric.whiten_gradient(pull)) / roughness)
