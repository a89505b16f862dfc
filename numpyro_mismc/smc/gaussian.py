"""A Gaussian that differs from N(0, I) in a subspace only, so no dense matrix is ever needed."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import TINY, Array

LOG_2PI = math.log(2 * math.pi)
FEW_LATENTS = 8  # up to which every fitted scale is believed
BULK = 1.3  # the Marchenko-Pastur edge, with a margin for unequal weights


class Gaussian(NamedTuple):
    """N(mean, I + basis (scale**2 - 1) basis') on the leading coordinates, N(0, I) on the rest.

    `xp` is NumPy or jax.numpy. Points are rows.
    """

    mean: Array
    basis: Array  # orthonormal columns, most informed first
    scale: Array

    @property
    def complete(self) -> bool:
        return self.basis.shape[0] == self.basis.shape[1]

    def _stretch(self, v: Any, scale: Any, xp: Any) -> Any:
        if not len(scale):
            return v
        size = len(self.mean)
        block = v[..., :size]
        if self.complete:  # exact even where a scale is far below 1
            block = (block @ self.basis * scale) @ self.basis.T
        else:
            block = block + (block @ self.basis * (scale - 1)) @ self.basis.T
        return block if v.shape[-1] == size else xp.concatenate([block, v[..., size:]], axis=-1)

    def root(self, v: Any, xp: Any = np) -> Any:
        """Multiply by the symmetric square root of the covariance."""
        return self._stretch(v, self.scale, xp)

    def inverse_root(self, v: Any) -> Any:
        return self._stretch(v, 1 / self.scale, np)

    def whiten_gradient(self, gradient: Array) -> Array:
        """A gradient in standard coordinates."""
        return self.root(gradient)

    def centre(self, size: int) -> Array:
        """The mean of all `size` coordinates."""
        return np.concatenate([self.mean, np.zeros(size - len(self.mean))])


def standard(size: int) -> Gaussian:
    return Gaussian(np.zeros(size), np.zeros((size, 0)), np.zeros(0))


def effective_size(weights: Array) -> float:
    """(sum w)^2 / sum w^2, and 0 if all weights are."""
    return float(weights.sum() ** 2 / max(weights @ weights, TINY))


def from_log(log_weights: Array) -> Array:
    """Weights whose largest is 1, or all zero."""
    top = log_weights.max()
    return np.exp(log_weights - top) if np.isfinite(top) else np.zeros(len(log_weights))


def fit_gaussian(points: Array, weights: Array) -> Gaussian | None:
    """Match weighted moments, or return None if the points are too few to tell.

    An SVD of the points resolves scales down to rounding, where a Cholesky factor of their
    covariance would fail at the square root of that.
    """
    size, count = points.shape[1], effective_size(weights)
    if count < 2 * size + 2:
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
    order = np.argsort(-np.abs(np.log(scale)), kind="stable")
    return Gaussian(mean, rows.T[:, order], scale[order])
