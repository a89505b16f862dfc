"""Downward-closed index sets, each the top of an order of priority on the lattice."""

import numpy as np

from ..arrays import Array
from ..convergence.rates import SLOWEST
from ..planning.study import ConvergenceStudy

NEARLY_LEAST = 1.1  # of the bias that no allowed index removes; getting closer takes them all


def total_degree(
    depth: Array, mean_rates: Array, variance_rates: Array, cost_rates: Array
) -> Array:
    """-sum_i delta_i alpha_i, with the weights delta_i = s_i + (gamma_i - beta_i) / 2.

    These make the priority the logarithm of the profit under exact rates (Haji-Ali, Nobile and
    Tempone, section 2.2).
    """
    return -depth @ np.maximum(mean_rates + (cost_rates - variance_rates) / 2, SLOWEST)


def tensor(depth: Array, mean_rates: Array) -> Array:
    """-max_i s_i alpha_i: boxes that leave each direction a like share of the bias."""
    return -(depth * np.maximum(mean_rates, SLOWEST)).max(axis=1, initial=0.0)


def priority(study: ConvergenceStudy, kind: str, tolerances: Array) -> Array:
    if kind == "profit":  # bias removed for the work added, |mean| / sqrt(variance x cost)
        gain = study.moments.magnitude @ (1 / tolerances)
        work = np.sqrt(
            np.maximum(study.moments.variance @ tolerances**-2.0, gain**2) * study.costs.island
        )
        profit = gain / np.maximum(work, 1e-150)
        profit[0] = np.inf
        return study.lattice.raised_to_closure(profit)
    beta = np.array([rates.variance_rate for rates in study.rates])
    beta = np.where(np.isfinite(beta), beta, 2.0)
    mean = np.array([rates.mean_rate for rates in study.rates])
    mean = np.fmax(mean, beta / 2)
    if kind == "tensor":
        return tensor(study.lattice.depth, mean)
    return total_degree(study.lattice.depth, mean, beta, np.array(study.costs.rates))


def smallest_set(study: ConvergenceStudy, order: Array, limits: Array, allowed: Array) -> Array:
    """The first upper set of `order` whose bias is within `limits`, or near the least possible."""
    order = np.where(allowed, order, -np.inf)
    rows = np.argsort(-order, kind="stable")[: int(allowed.sum())]
    floor = study.moments.magnitude[~allowed].sum(axis=0)
    later = np.cumsum(study.moments.magnitude[rows[::-1]], axis=0)[::-1]
    left = floor + np.concatenate([later[1:], np.zeros((1, len(floor)))])
    last = int(np.argmax((left <= np.maximum(limits, NEARLY_LEAST * floor)).all(axis=1)))
    return allowed & (order >= order[rows[last]])
