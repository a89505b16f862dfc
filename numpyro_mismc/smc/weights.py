"""Importance weights: their effective size, and resampling by them."""

import numpy as np

from ..arrays import TINY, Array, Rng


def effective_size(weights: Array) -> float:
    """(sum w)^2 / sum w^2, and 0 if all weights are."""
    return float(weights.sum() ** 2 / max(weights @ weights, TINY))


def from_log(log_weights: Array) -> Array:
    """Weights whose largest is 1, or all zero."""
    top = log_weights.max()
    return np.exp(log_weights - top) if np.isfinite(top) else np.zeros(len(log_weights))


def resample(weights: Array, count: int, rng: Rng, systematic: bool = True) -> Array:
    """For each row of `weights`, `count` positions in the flattened array."""
    rows, width = weights.shape
    cumulative = np.cumsum(weights, axis=1)
    cumulative /= cumulative[:, -1:]
    if systematic:
        marks = (np.arange(count) + rng.random((rows, 1))) / count
    else:
        marks = rng.random((rows, count))
    shift = np.arange(rows)[:, None]
    chosen = np.searchsorted((cumulative + shift).ravel(), marks + shift, side="right")
    return np.minimum(chosen, (shift + 1) * width - 1).ravel()
