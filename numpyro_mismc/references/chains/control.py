"""Control variates from the gradient, whose mean is zero even where the gradient misleads.

The score has mean zero under a smooth posterior, and on a Gaussian it is linear in the latents. So
regressing a quantity on it removes much of the quantity's variance (Assaraf and Caffarel). But a
jump in the likelihood, or a gradient that is only approximate, would bias that without a sign.

A Metropolis step has no such fault: in equilibrium it changes no function's mean. Each state is
given one short Langevin proposal, which moves no chain. The expected change of a coordinate, less
the proposal's noise, is then the score wherever the proposal is accepted, and has mean zero always.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Rng
from ...smc.control_sums import ControlSums
from ...smc.island_stats import SLOTS
from ...smc.kernels.base import Stage
from ...smc.kernels.hmc import hamiltonian_move
from ...smc.target import CoupledTarget, Particles

STEP_SHARE = 1 / 3  # of the chains' step. A longer one is refused more; a shorter one, more dearly.
# A jump that few proposals cross may have had none yet. The error allows for this many refusals.
UNSEEN_REFUSALS = 1.5
RIDGE = 1e-9  # of the scores' sum of squares, which only guards the arithmetic


class Control(NamedTuple):
    stage: Stage  # of one leapfrog step
    coefficients: Array  # score x quantity; twice as many rows as latents include their squares

    @property
    def unseen(self) -> Array:
        """By quantity, what unseen refusals would add to the sum. Each scores about 2 / step."""
        size = np.linalg.norm(self.coefficients, axis=0)
        return UNSEEN_REFUSALS * 2 / self.stage.step_size * size

    def sums(self, target: CoupledTarget, states: Particles, slots: Array, rng: Rng) -> ControlSums:
        own = scores(self.stage, target, states, rng)[:, : len(self.coefficients)]
        by_slot = (np.arange(SLOTS)[:, None] == slots) @ own
        return ControlSums(by_slot @ self.coefficients, self.unseen)


def scores(stage: Stage, target: CoupledTarget, states: Particles, rng: Rng) -> Array:
    """A column for each of the metric's standard coordinates, and then one for each square."""
    noise, step, metric = rng.standard_normal(states.z.shape), stage.step_size, stage.metric
    move, start, force = hamiltonian_move(target, states, stage, noise, rng)
    v, chance = metric.inverse_root(start - metric.centre(target.size)), move.chances[:, None]
    jump = step * noise + step**2 / 2 * metric.whiten_gradient(force)
    # The expected changes in v and in v^2 / 2, less terms in the noise whose mean is zero.
    linear = chance * jump - step * noise
    square = v * linear + (chance * jump**2 - step**2 * (noise**2 - 1)) / 2
    return np.nan_to_num(np.hstack([linear, square]) * 2 / step**2, posinf=0.0, neginf=0.0)


def regressed(scores: Array, values: Array) -> tuple[Array, Array]:
    """The coefficients, and each column's variance left, by generalised cross-validation."""
    scores, values = scores - scores.mean(axis=0), np.nan_to_num(values - values.mean(axis=0))
    (count, size), gram = scores.shape, scores.T @ scores
    coefficients = np.linalg.solve(gram + RIDGE * np.trace(gram) * np.eye(size), scores.T @ values)
    return coefficients, (values - scores @ coefficients).var(axis=0) / (1 - size / count) ** 2
