"""From states of chains to one term's coupled target, by importance weights.

A state z of the posterior under the chains' likelihood L, with any new latents drawn from their
prior, has the weight max_k L_k(z) / L(z). The weighted mean of psi is F_alpha over L's evidence.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array, Rng
from .effort import Effort
from .island_stats import SLOTS, Groups, IslandStats, summarise_islands
from .islands import paired
from .target import CoupledTarget, Particles


def reweight(
    target: CoupledTarget,
    states: Particles,
    slots: Array,
    antithetic: bool,
    rng: Rng,
    islands: int,
    exact: bool,
) -> IslandStats:
    """Tally the states by chain. Their `log_likelihood` is what the weights divide by.

    The first `islands` rows are the islands; any further rows only add to their chains' sums.
    `exact` says that the states are of this very target.
    """
    groups, start = Groups(target.problem.quantities), target.config.start
    if exact:
        weights, psi = np.ones(len(slots)), states.difference
        second_moment = groups.mean_square(psi)
    else:
        z = target.extend(states.z, start, rng)
        weights, psi, second_moment, _ = paired(
            target, groups, z, antithetic, states.log_likelihood
        )
    stats = summarise_islands(groups, slots, weights, psi, second_moment)
    counts = np.bincount(slots[:islands], minlength=SLOTS)
    return replace(stats, counts=counts, effort=Effort(len(slots)) + target.effort)
