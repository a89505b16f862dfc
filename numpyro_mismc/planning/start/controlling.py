"""Learn the chains' control variates (`references.chains.control`), where they pay."""

import math

import numpy as np

from ...arrays import Rng
from ...references.chains.control import STEP_SHARE, Control, regressed, scores
from ...references.chains.moves import CHAINS, advance
from ...references.chains.warmup import STATE_BYTES, Warmup
from ...smc.kernels.hmc import HMC
from ...smc.target import CoupledTarget, concatenate
from ..goal import Goal

# States for each coefficient. The fewest add half to the variance that is left; the most, 5%.
FEWEST_STATES, MOST_STATES = 3, 20
LEARNING = 0.05  # of the run, that more states may cost
MOST_LEFT = 0.7  # of the hardest site's variance, as the scores add a fifth to a state's cost


def with_control(warmup: Warmup, target: CoupledTarget, goal: Goal, rng: Rng) -> Warmup:
    chains, states, groups, size = warmup.chains, warmup.states, target.groups, target.size
    variance = groups.mean(states.difference.var(axis=0))  # 0 for the evidence, which gains nothing
    demand = np.nan_to_num(variance / goal.tolerances(groups.names, np.sqrt(variance)) ** 2)
    run = goal.num_particles or warmup.iact * demand.max()
    fewest, most = FEWEST_STATES * size, STATE_BYTES / 8 / max(size, groups.width)
    if not isinstance(chains.kernel, HMC) or fewest > min(run / FEWEST_STATES, most):
        return warmup
    wanted = np.clip(LEARNING * run, fewest, min(2 * MOST_STATES * size, most))
    if (moves := math.ceil((wanted - len(states.z)) / CHAINS)) > 0:
        chains, segment = advance(chains, target, moves, rng)
        states = concatenate([states, segment.states])
    mode = max(chains.modes, key=lambda mode: mode.mass)
    stage = mode.stage._replace(step_size=STEP_SHARE * mode.step_size, moves=1)
    table, values = scores(stage, target, states, rng), states.difference[:, 1 : groups.width]
    best, control = MOST_LEFT * demand.max(), None
    for columns in (size, 2 * size)[: len(table) // fewest]:
        coefficients, left = regressed(table[:, :columns], values)
        if (rest := np.nanmax(demand * groups.mean(np.append(0.0, left)) / variance)) < best:
            best, control = rest, Control(stage, coefficients)
    return warmup._replace(chains=chains._replace(control=control))
