"""What a correction would take: where to solve, how many at each level, and the bias left."""

from typing import NamedTuple

import numpy as np

from ...arrays import NORMAL_IQR, TINY, Array, Rng
from .emulated import Emulated, Sample

# Shares of a correction's points that are drawn where the errors are predicted, from the emulator's
# posterior, and from its flattened one. The last two guard against a wrong prediction.
PREDICTED, POSTERIOR, FLATTENED = 0.6, 0.2, 0.2
FLATTEST, LEAST_FLAT = 0.3, 0.9  # powers of the likelihood
FLAT_SHARE = 0.5  # effective share of the weights from the flattened posterior to the true one
EMULATOR_SHARE = 0.4  # of `tol`, for the sampling error on the emulator, which costs no solves
BIAS_SHARE = 0.5  # of `tol`, from which another level is added


def flat_power(tempered: Array) -> float:
    """The power of L that is FLAT_SHARE from the posterior, given a sample of its tempered log.

    That has the variance d / 2 under a Gaussian in d dimensions, whatever the temperature.
    """
    low, high = np.quantile(tempered[np.isfinite(tempered)], [0.25, 0.75])
    variance = max(((high - low) / NORMAL_IQR) ** 2, TINY)
    return float(np.clip(1 - np.sqrt(1 - FLAT_SHARE ** (1 / variance)), FLATTEST, LEAST_FLAT))


class Needs(NamedTuple):
    """One row for each level's term of the correction."""

    chances: Array  # that each point of the sample is drawn
    sizes: Array  # of each point's term, in tolerances
    variances: Array  # by group, of one draw
    bias: Array  # by column


def needs_of(emulated: Emulated, sample: Sample, tolerances: Array, rng: Rng) -> Needs:
    weights, levels = sample.weights, range(len(emulated.depths))
    squares = np.array([sample.squares(emulated, level, rng) for level in levels])
    sizes = np.sqrt((squares / tolerances**2).max(axis=-1)) + TINY
    predicted = weights * sizes / (sizes @ weights)[:, None]
    chances = PREDICTED * predicted + POSTERIOR * weights + FLATTENED / len(weights)
    variances = np.einsum("ln,lng->lg", weights**2 / chances, squares)
    return Needs(chances, sizes, variances, _bias(emulated, sample, variances[-1]))


def _bias(emulated: Emulated, sample: Sample, variance: Array) -> Array:
    """What the levels beyond the ladder would add, allowing for the error of its emulation."""
    remainder = emulated.remainder
    if not np.any(remainder):
        return np.zeros(sample.groups.width)
    effect = sample.effect(emulated.shifted(sample.points, remainder))
    unsure = max(
        own[-1] ** 2 / box.fits[-1].attention.sum()
        for own, box in zip(remainder, emulated.boxes, strict=True)
    )
    return np.sqrt(effect**2 + sample.groups.spread(unsure * variance))


def cheapest_counts(variances: Array, costs: Array, budget: Array) -> Array:
    """The solves at each level that bring every group's variance within its budget."""
    price = np.sqrt(variances * costs[:, None]).sum(axis=0) / budget
    return np.max(np.sqrt(variances / costs[:, None]) * price, axis=1)


def most_telling(correlation: Array, sizes: Array, count: int) -> Array:
    """The points whose solves would remove most of the squared error at all of them, in turn."""
    sizes = sizes / max(sizes.max(), TINY) + 1e-6  # so that none is without any
    covariance, free = correlation * np.outer(sizes, sizes), np.ones(len(sizes), bool)
    chosen, floor = [], 1e-6 * sizes**2  # what rounding leaves of a variance
    for _ in range(min(count, len(sizes))):
        variances = np.maximum(np.diag(covariance), floor)
        gains = np.einsum("ij,ij->i", covariance, covariance) / np.maximum(
            variances, 1e-3 * sizes**2
        )
        chosen.append(best := int(np.argmax(np.where(free, gains, -1.0))))
        free[best], column = False, covariance[best] / np.sqrt(variances[best])
        column = np.clip(column, -np.sqrt(variances), np.sqrt(variances))
        covariance -= np.outer(column, column)
    return np.array(chosen)
