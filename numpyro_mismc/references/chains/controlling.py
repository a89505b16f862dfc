"""Learn the chains' control variates (`control`), where they pay."""

import numpy as np

from ...arrays import ROUNDING, Array, Rng
from ...goal import Goal
from ...smc.control_sums import islands_needed
from ...smc.island_stats import Groups
from ...smc.kernels.hmc import HMC
from ...smc.target import CoupledTarget
from .control import STEP_SHARE, Control, regressed, scores
from .warmup import STATE_BYTES, Warmup, with_states

# States for each coefficient. The fewest add half to the variance that is left; the most, 5%.
FEWEST_STATES, MOST_STATES = 3, 20
LEARNING, MOST_LEARNING = 0.05, 0.3  # of the run, that more states may cost, and the fewest
MOST_LEFT = 0.7  # of the states needed without them, as the scores add a fifth to a state's cost


def _variances(values: Array, groups: Groups) -> Array:
    """By group. It is 0 for the evidence, and for a site that only rounding moves."""
    variance = groups.mean(np.append(0.0, values.var(axis=0)))
    rounding = ROUNDING**2 * groups.mean_square(np.append(0.0, values.mean(axis=0)))
    return np.where(variance > rounding, variance, 0.0)


def with_control(warmup: Warmup, target: CoupledTarget, goal: Goal, rng: Rng) -> Warmup:
    chains, states, groups, size = warmup.chains, warmup.states, target.groups, target.size
    fewest, most = FEWEST_STATES * size, STATE_BYTES // 8 // max(size, groups.width)
    if not isinstance(chains.kernel, HMC) or fewest > most:
        return warmup
    variance = _variances(states.difference[-most:, 1 : groups.width], groups)
    precision = goal.tolerances(groups.names, np.sqrt(variance)) ** -2
    draws = np.nanmax(variance * precision)  # independent ones, that would meet the goal
    run = goal.num_particles or warmup.iact * draws
    if not draws or fewest > MOST_LEARNING * run:
        return warmup
    plenty = fewest if goal.max_time else min(2 * MOST_STATES * size, most)
    warmup = with_states(warmup, target, np.clip(LEARNING * run, fewest, plenty), rng)
    chains, states = warmup.chains, warmup.states
    mode = max(chains.modes, key=lambda mode: mode.mass)
    states = states.take(np.arange(len(states.z))[-most:])
    stage = mode.stage._replace(step_size=STEP_SHARE * mode.step_size, moves=1)
    table, least = scores(stage, target, states, rng), MOST_LEFT * draws
    for columns in (size, 2 * size)[: len(table) // fewest]:
        coefficients, left = regressed(table[:, :columns], states.difference[:, 1 : groups.width])
        control = Control(stage, coefficients)
        left = precision * groups.mean(np.append(0.0, left))
        unseen = precision * groups.mean_square(np.append(0.0, control.unseen))
        if (needed := islands_needed(left, unseen)) < least:
            least, chains = needed, chains._replace(control=control)
    return warmup._replace(chains=chains)
