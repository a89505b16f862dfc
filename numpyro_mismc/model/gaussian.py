"""The one Gaussian: a kernel's metric, a trajectory's inverse mass, and a mixture's component."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array

LOG_2PI = math.log(2 * math.pi)
DENSE_SIZE = 256  # coordinates up to which a full matrix is cheap to estimate and to apply
LOW_RANK = 64  # directions kept beside the diagonal, above that many


class Gaussian(NamedTuple):
    """N(mean, R R'), with R = diag(spread) (I + basis (scale - 1) basis').

    Points are rows. They may have more coordinates than the mean, which finer levels have added,
    and those are standard normal. `xp` is NumPy or jax.numpy.
    """

    mean: Array
    spread: Array
    basis: Array  # orthonormal columns
    scale: Array

    @property
    def complete(self) -> bool:
        return self.basis.shape[0] == self.basis.shape[1]

    def _stretched(self, v: Any, scale: Any) -> Any:
        if self.complete:  # exact even where a scale is far below 1
            return (v @ self.basis * scale) @ self.basis.T
        return v + (v @ self.basis * (scale - 1)) @ self.basis.T if len(scale) else v

    def _on_own(self, v: Any, linear: Callable[[Any], Any], xp: Any = np) -> Any:
        size = len(self.mean)
        if v.shape[-1] == size:
            return linear(v)
        return xp.concatenate([linear(v[..., :size]), v[..., size:]], axis=-1)

    def root(self, v: Any, xp: Any = np) -> Any:
        """R v: from standard coordinates to a displacement."""
        return self._on_own(v, lambda own: self._stretched(own, self.scale) * self.spread, xp)

    def inverse_root(self, v: Array) -> Array:
        return self._on_own(v, lambda own: self._stretched(own / self.spread, 1 / self.scale))

    def whiten_gradient(self, gradient: Array) -> Array:
        """R' g: a gradient or a momentum in standard coordinates."""
        return self._on_own(gradient, lambda own: self._stretched(own * self.spread, self.scale))

    def colour_gradient(self, v: Array) -> Array:
        """The inverse of `whiten_gradient`."""
        return self._on_own(v, lambda own: self._stretched(own, 1 / self.scale) / self.spread)

    def velocity(self, momentum: Any) -> Any:
        """R R' p."""
        return self._stretched(momentum * self.spread, self.scale**2) * self.spread

    def centre(self, size: int) -> Array:
        """The mean of all `size` coordinates."""
        return np.concatenate([self.mean, np.zeros(size - len(self.mean))])

    def log_density(self, z: Array) -> Array:
        standard = self.inverse_root(z - self.mean)
        volume = np.log(self.spread).sum() + np.log(self.scale).sum()
        square = np.einsum("ij,ij->i", standard, standard)
        return -0.5 * (square + len(self.mean) * LOG_2PI) - volume


def along_axes(mean: Array, axes: Array, scale: Array) -> Gaussian:
    """With these standard deviations along orthonormal axes, the least like the prior's first."""
    order = np.argsort(-np.abs(np.log(scale)), kind="stable")
    return Gaussian(mean, np.ones(len(mean)), axes[:, order], scale[order])


def principal(gaussian: Gaussian) -> Gaussian:
    """The same distribution by its principal axes, unless that would take a large matrix."""
    if not gaussian.complete:
        return gaussian
    axes, scale, _ = np.linalg.svd(gaussian.root(np.eye(len(gaussian.mean))).T)
    return along_axes(gaussian.mean, axes, scale)


def diagonal(mean: Array, spread: Array) -> Gaussian:
    """With the shapes of a fitted one, so that one compiled program serves both."""
    size = len(mean)
    rank = size if size <= DENSE_SIZE else LOW_RANK
    return Gaussian(mean, spread, np.eye(size, rank), np.ones(rank))


def standard(size: int) -> Gaussian:
    return Gaussian(np.zeros(size), np.ones(size), np.zeros((size, 0)), np.zeros(0))
