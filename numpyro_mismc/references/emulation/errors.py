"""Predict what true solves would change in the estimate, from the emulator's own errors.

That says where to solve next, and how many fresh solves an estimate will take.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ...arrays import TINY, Array, Rng, finite
from ...model.given import Given
from ...smc.island_stats import Groups
from .emulated import Emulated, Points

WORST_LOG_WEIGHT = 5.0  # a larger simulated one is taken as this, or it alone would decide
# Shares of the fresh solves that go where the errors are predicted, and over the posterior. The
# rest are spread over wider tails. The last two guard against a wrong prediction.
PREDICTED, POSTERIOR = 0.6, 0.2
SOLVES_SHARE = 0.7  # of `tol`, for the error of the fresh solves


def solves_needed(variances: Array, tolerances: Array) -> float:
    """Fresh ones, given the variance of one for each group."""
    return float(np.nanmax(variances / (SOLVES_SHARE * tolerances) ** 2))


def or_zero(quantities: Array) -> Array:
    """An emulated site that is not finite must not spoil a sum. A true one is warned of."""
    return np.nan_to_num(quantities, posinf=0.0, neginf=0.0)


class Posterior(NamedTuple):
    """Points that stand for the emulator's posterior, under weights whose mean is 1."""

    points: Points
    log_divisor: Array  # a point's weight is its likelihood over the exponential of this
    groups: Groups
    mean: Array
    sd: Array  # by group, and 1 for the evidence
    events: Callable[[Array], Array] = lambda quantities: quantities[:, :0]  # follow the groups

    @property
    def weights(self) -> Array:
        return np.exp(self.points.log_likelihood - self.log_divisor)

    def _terms(self, values: Given) -> Array:
        """Each point's part in the log evidence and in the means, if these values are true."""
        own, logs = self.points.values.logs, values.logs
        ceiling = np.where(np.isfinite(own), own + WORST_LOG_WEIGHT, self.log_divisor)
        weights = np.exp(np.minimum(logs, ceiling) + self.points.log_chance - self.log_divisor)
        quantities, usual = (
            or_zero(values.quantities),
            self.events(or_zero(self.points.values.quantities)),
        )
        events = self.events(quantities) - self.weights @ usual / len(usual)
        return weights[:, None] * np.column_stack(
            [np.ones(len(logs)), quantities - self.mean, events]
        )

    def _mean_square(self, terms: Array) -> Array:
        return np.hstack([self.groups.mean_square(terms), terms[:, self.groups.width :] ** 2])

    def squares(self, others: Iterable[Given]) -> Array:
        """Point x group: the mean square of the change that other values would make."""
        own = self._terms(self.points.values)
        return np.mean([self._mean_square(self._terms(v) - own) for v in others], axis=0)

    def predicted(
        self, emulated: Emulated, weights: Array, rng: Rng, read: bool | None = None
    ) -> Array:
        """The same for true solves, with errors as in `Emulated.simulated`. Some may fail."""
        squares = self.squares(emulated.simulated(self.points, weights, rng, read))
        chance = np.exp(np.minimum(self.points.log_chance, 0.0))[:, None]
        whole = self._mean_square(self._terms(self.points.values)) * (read is not False)
        return (squares + abs(weights[0]) * (1 - chance) * whole) / chance

    def chances(self, squares: Array, tolerances: Array) -> Array:
        """With which a fresh solve is drawn at each point, given its predicted squares."""
        sizes = np.sqrt((squares / tolerances**2).max(axis=1)) + TINY
        rest = 1 - PREDICTED - POSTERIOR
        return PREDICTED * sizes / sizes.sum() + (POSTERIOR * self.weights + rest) / len(sizes)


def variance(squares: Array, chances: Array) -> Array:
    """By group, of one fresh solve."""
    return (1 / chances) @ squares / len(chances) ** 2


def posterior(emulated: Emulated, points: Points, log_divisor: Array) -> Posterior:
    """The points have the density prior x exp(`log_divisor`), up to a factor."""
    log_divisor, groups = finite(log_divisor), Groups(emulated.problem.quantities)
    log_divisor = (
        log_divisor + logsumexp(points.log_likelihood - log_divisor) - np.log(len(points.z))
    )
    weights, values = np.exp(points.log_likelihood - log_divisor), or_zero(points.values.quantities)
    first = values[np.argmax(weights)]  # so that a constant has no spread from rounding
    mean = first + weights @ (values - first) / len(weights)
    sd = np.sqrt(groups.mean(np.append(1.0, weights @ (values - mean) ** 2 / len(weights))))
    return Posterior(points, log_divisor, groups, mean, sd)
