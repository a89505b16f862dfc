"""A kernel's moves under a rescaling, the chains' steps of random size, and their tuning."""

from typing import Any

import numpy as np

from ..arrays import Array, Rng
from .kernels.base import Kernel, Move, Stage
from .kernels.hmc import HMC
from .straight_target import StraightTarget
from .target import CoupledTarget, Particles

# Each move draws its step size from these fractions of the tuned one. The short steps let a chain
# into and out of the neck of a funnel, and free one that a long step would strand in a tail.
STEP_FRACTIONS = np.array([1.0] * 11 + [0.5] * 3 + [0.25, 0.1])


def gradient_power(kernel: Kernel, temperature: float = 1.0) -> float | None:
    """What to pass to `CoupledTarget.evaluate` for particles that this kernel will move."""
    return temperature if kernel.keeps_gradient else None


def one_move(kernel: Kernel, target: CoupledTarget, old: Particles, stage: Stage, rng: Rng) -> Move:
    """The kernel's move, in the coordinates of the stage's rescaling. HMC's program has its own."""
    if not stage.rescaling or isinstance(kernel, HMC):
        return kernel.move(target, old, stage, rng)
    straight = StraightTarget(target, stage.rescaling)
    before = straight.converted(old, -1.0)
    move = kernel.move(straight, before, stage, rng)
    moved = (move.particles.z != before.z).any(axis=1)
    return move._replace(particles=old.updated(moved, straight.converted(move.particles, 1.0)))


def kernel_step(
    kernel: Kernel, target: CoupledTarget, old: Particles, stage: Stage, rng: Rng
) -> Move:
    """One trajectory of `stage.moves` leapfrog steps, or that many moves of another kernel."""
    moves = []
    for _ in range(1 if isinstance(kernel, HMC) else stage.moves):
        # A step size that the user gave is kept as it is.
        fractions = 1.0 if kernel.step_size else rng.choice(STEP_FRACTIONS, (len(old.z), 1))
        jittered = stage._replace(step_size=stage.step_size * fractions)
        moves.append(one_move(kernel, target, old, jittered, rng))
        old = moves[-1].particles
    if isinstance(kernel, HMC):
        return moves[0]
    chances = np.mean([step.chances for step in moves], axis=0)
    divergences, solves = (sum(column) for column in zip(*(m[2:4] for m in moves), strict=True))
    return Move(old, chances, divergences, solves, np.zeros((len(chances), 3, 0)), chances)


def adapted(kernel: Kernel, step_size: Array, scores: Any, gain: float) -> Array:
    """The step size, nudged toward the acceptance that suits the kernel."""
    if kernel.step_size:
        return step_size
    changed = step_size * np.exp(gain * (np.maximum(scores, 0.0) - kernel.tuning.acceptance))
    return np.minimum(changed, kernel.tuning.largest)
