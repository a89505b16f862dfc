"""Equally weighted draws from weighted particles, by priority sampling (Duffield, Lund and Thorup).

Each particle gets the priority weight / uniform, and those of highest priority are kept. That is
rejection sampling whose envelope is set afterwards, by the number of draws wanted. So pools can be
merged in any order, and particles that were solved for an estimate can serve as draws too.

A pool has one row for each particle: its log priority, its log weight, and its coordinates.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array, Rng, likelihood_ratio

KEPT_ROWS = 2048  # twice the default number of draws
KEPT_NUMBERS = 2**19  # 4 MB
# A particle is drawn once at most, so weight above one draw's worth is cut off. This share may be:
# 1,000 draws cannot show so small a change of distribution.
CUT_OFF = 0.02
FEWEST_NEW, LARGEST_BATCH = 64, 4  # candidates at once; and at most half this many for each draw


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


def chosen(more: Callable[[int], Array], pool: Array, count: int, most: float) -> Array:
    """The `count` rows of highest priority, once they leave out little weight.

    `more(n)` gives a pool of about n new candidates. No more than `most` times `count` are made,
    so fewer come back if hardly any has weight.
    """
    made = 0
    while len(pool := highest([pool], count + 1)) <= count or weight_cut_off(pool) > CUT_OFF:
        if made > most * count:
            break
        new = more(max(count + 1 - len(pool), min(made, LARGEST_BATCH * count) // 2, FEWEST_NEW))
        pool, made = np.concatenate([pool, new]), made + max(len(new), FEWEST_NEW)
    return pool[:count]
