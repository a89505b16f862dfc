"""Choose where to solve next, among candidate points."""

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import TINY, Array


def most_telling(correlation: Array, sizes: Array, count: int) -> Array:
    """The points whose solves would remove most of the squared error at all of them, in turn."""
    sizes = sizes / max(sizes.max(), TINY) + 1e-6  # so that none is without any
    covariance, free = correlation * np.outer(sizes, sizes), np.ones(len(sizes), bool)
    chosen, floor = [], 1e-6 * sizes**2  # what rounding leaves of a variance
    for _ in range(min(count, len(sizes))):
        variances = np.maximum(np.diag(covariance), floor)
        gains = np.einsum("ij,ij->i", covariance, covariance) / np.maximum(variances, 1e3 * floor)
        chosen.append(best := int(np.argmax(np.where(free, gains, -1.0))))
        free[best], column = False, covariance[best] / np.sqrt(variances[best])
        column = np.clip(column, -np.sqrt(variances), np.sqrt(variances))
        covariance -= np.outer(column, column)
    return np.array(chosen, int)


def farthest_first(points: Array, known: Array, count: int) -> Array:
    """Points of which each is the farthest from those before it, and from the `known` ones."""
    nearest, chosen = cdist(points, known).min(axis=1), []
    for _ in range(min(count, len(points))):
        chosen.append(best := int(np.argmax(nearest)))
        nearest = np.minimum(nearest, np.linalg.norm(points - points[best], axis=1))
    return np.array(chosen, int)
