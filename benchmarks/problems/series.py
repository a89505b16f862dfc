"""Cosine series on the unit interval, which make the fields of several problems."""

from typing import Any

import numpy as np


def cosines(places: Any, modes: int) -> np.ndarray:
    """Place x mode, orthonormal on [0, 1]."""
    table = np.sqrt(2) * np.cos(np.pi * np.multiply.outer(places, np.arange(modes)))
    table[..., 0] = 1.0
    return table


def centres(cells: int) -> np.ndarray:
    return (np.arange(cells) + 0.5) / cells


def decay(modes: tuple[int, ...], knee: float, power: float) -> np.ndarray:
    """The prior sd of each mode of a field in two dimensions, as in a Matérn spectrum."""
    return (1 + (np.indices(modes) ** 2).sum(axis=0) / knee**2) ** -power


def field(xi: Any, shape: tuple[int, int], knee: float, power: float) -> Any:
    """At the cells' centres, with a mean variance of 1."""
    sizes = decay(xi.shape, knee, power)
    left, right = (cosines(centres(n), modes) for n, modes in zip(shape, xi.shape, strict=True))
    return left @ (sizes / np.linalg.norm(sizes) * xi) @ right.T
