"""Hamiltonian moves of a common length, on the start level tempered from the prior.

All particles take the same number of leapfrog steps, so that none waits for another. That number is
random, since a fixed one would bring some direction back to where it began.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Rng
from ...model.leapfrog import Trajectory
from ...model.rescaling import straightened
from ..target import CoupledTarget, Particles
from .base import GRADIENT_SOLVES, Kernel, Move, Stage, Tuning, half_square, metropolis

# What a trajectory that fails outright costs the tuning, in units of acceptance. Such failures mark
# a narrow region where chains stick, which a good mean acceptance can hide.
UNSTABLE, FAILED = 4.0, 1e-3  # and the chance of acceptance below which it has failed
AT_A_WALL = 0.85  # the score of a sound trajectory into zero likelihood: about neutral
DIVERGENCE = 1000.0  # error in the energy, as in Stan
QUARTER_TURN = math.pi / 2  # of a Gaussian's orbit, after which the position is independent
LONGEST = 1.4  # quarter turns; lengths are drawn from half of this upward


@dataclass(frozen=True, kw_only=True)
class HMC(Kernel):
    """What "auto" stands for in chains. One move is a trajectory of up to `stage.moves` steps."""

    name = "hmc"
    tuning = Tuning(acceptance=0.87, first=0.5, largest=1.6)  # leapfrog is stable up to 2
    needs_gradient = keeps_gradient = True
    evaluations = 0.75  # for each of those steps, on average

    def move(self, target: CoupledTarget, old: Particles, stage: Stage, rng: Rng) -> Move:
        noise = rng.standard_normal(old.z.shape)
        metric, steps = stage.metric, int(rng.integers((stage.moves + 1) // 2, stage.moves + 1))
        assert old.gradient is not None
        step_size = np.full((len(noise), 1), stage.step_size)
        momentum = metric.colour_gradient(noise)
        finite = np.where(np.isfinite(old.gradient), old.gradient, 0.0)
        start, force, before = straightened(stage.rescaling, old.z, finite)
        path = Trajectory(momentum, force, step_size, steps, metric, stage.rescaling)
        new, momentum = target.integrate(start, stage.temperature, path)
        end, _, after = straightened(stage.rescaling, new.z)
        cooling = half_square(noise) - half_square(metric.whiten_gradient(momentum))
        move = metropolis(old, new, cooling + after - before, stage, rng)
        moved = (move.particles.z != old.z).any(axis=1)[:, None, None]
        sweep = steps * step_size * metric.velocity(momentum)
        travel = np.where(moved, np.stack([end, end - start, sweep], axis=1), 0.0)
        travel[:, 0] = start
        diverged = ~(cooling > -DIVERGENCE)
        # No shorter step would have saved a sound trajectory that ends at zero likelihood.
        walled = np.isneginf(new.log_likelihood) & ~diverged
        scores = np.where(walled, AT_A_WALL, move.chances - UNSTABLE * (move.chances < FAILED))
        effort = int(diverged.sum()), GRADIENT_SOLVES * steps
        return Move(move.particles, move.chances, *effort, travel, scores)

    def moves_to_cross(self, width: float, step_size: float, size: int) -> float:
        return LONGEST * QUARTER_TURN * width / step_size
