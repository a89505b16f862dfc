"""Equally weighted draws from weighted particles, by priority sampling (Duffield, Lund and Thorup).

Each particle gets the priority weight / uniform, and those of highest priority are kept. That is
rejection sampling whose envelope is set afterwards, by the number of draws wanted. So pools can be
merged in any order, and particles that were solved for an estimate can serve as draws too.

A pool has one row for each particle: its log priority, its log weight, and its coordinates.
"""

import numpy as np

from ..arrays import Array, Rng, likelihood_ratio

KEPT_ROWS = 2048  # twice the default number of draws
KEPT_NUMBERS = 2**19  # 4 MB


def pool_of(z: Array, log_weights: Array, rng: Rng) -> Array:
    priorities = log_weights + rng.standard_exponential(len(z))
    return np.column_stack([priorities, log_weights, z])[np.isfinite(log_weights)]


def highest(pools: list[Array], count: int | None = None) -> Array:
    """The `count` rows of highest priority, that first; by default as many as are worth storing."""
    rows = np.concatenate(pools)
    count = count or min(KEPT_ROWS, KEPT_NUMBERS // rows.shape[1])
    return rows[np.argsort(-rows[:, 0], kind="stable")[:count]]


def weight_cut_off(pool: Array) -> float:
    """The share of the weight that lies above the envelope, which is the last row's priority.

    It bounds the total variation between the other rows' distribution and the target.
    """
    excess = np.maximum(likelihood_ratio(pool[:-1, 1] - pool[-1, 0]) - 1, 0).sum()
    return float(excess / (len(pool) - 1 + excess))
