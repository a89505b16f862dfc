"""From states of chains to one term's coupled target, by importance weights.

A state z of the posterior under the chains' likelihood L, with any new latents drawn from their
prior, has the weight max_k L_k(z) / L(z). The weighted mean of psi is F_alpha over L's evidence.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array, Rng
from .effort import Effort
from .island_stats import Groups, IslandStats, summarise_islands
from .islands import paired
from .target import CoupledTarget, Particles


def reweight(
    target: CoupledTarget, states: Particles, slots: Array, antithetic: bool, rng: Rng
) -> IslandStats:
    """Sum the states by chain. Their `log_likelihood` is what the weights divide by."""
    z = target.extend(states.z, target.config.start, rng)
    weights, psi, second_moment, _ = paired(target, z, antithetic, states.log_likelihood)
    stats = summarise_islands(target.groups, slots, weights, psi, second_moment)
    return replace(stats, effort=Effort(len(slots)) + target.effort)


def as_they_are(groups: Groups, states: Particles, slots: Array) -> IslandStats:
    """The same for the chains' own target, which needs no solve."""
    psi, ones = states.difference, np.ones(len(slots))
    stats = summarise_islands(groups, slots, ones, psi, groups.mean_square(psi))
    return replace(stats, effort=Effort(len(slots)))
