"""Weighted particles that stand for one level's posterior, in the pilot."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .target import Particles
from .weights import effective_size, from_log


class Sample(NamedTuple):
    particles: Particles
    weights: Array
    log_evidence: float

    @property
    def share(self) -> float:
        """The effective sample size, over the number of particles."""
        return effective_size(self.weights) / len(self.weights)

    @property
    def quantities(self) -> tuple[Array, Array]:
        """Of the particles that have any weight; and those weights."""
        psi = self.particles.difference[alive := self.weights > 0]
        return psi[:, 1 : (psi.shape[1] + 1) // 2], self.weights[alive]

    @property
    def moments(self) -> tuple[Array, Array]:
        """Posterior means and variances of the quantities."""
        values, weights = self.quantities
        mean = np.average(values, axis=0, weights=weights)
        return mean, np.average((values - mean) ** 2, axis=0, weights=weights)


def weighted(draws: Particles) -> Sample:
    """Draws from a target's mixture, with their importance weights."""
    weights = from_log(draws.log_ratio)
    return Sample(draws, weights, float(draws.log_ratio.max() + np.log(weights.mean())))


def unweighted(states: Particles, log_evidence: float = np.nan) -> Sample:
    """States of Markov chains. Those whose likelihood is zero have no weight."""
    return Sample(states, np.isfinite(states.log_likelihood).astype(float), log_evidence)
