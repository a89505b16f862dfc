"""Preconditioned Crank-Nicolson: w' = sqrt(1 - s^2) w + s xi, in the metric's standard coordinates.

The proposal is reversible for the metric, so directions in which the target agrees with it do not
lower the acceptance, however many there are. Where the metric is not a full fit, a tuned step is
halved for half of the particles: long steps alone strand those far out in the tails, which makes Z
heavy-tailed.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Rng
from ..target import CoupledTarget, Particles
from .base import Kernel, Move, Stage, Tuning, half_square, metropolis


@dataclass(frozen=True, kw_only=True)
class PCN(Kernel):
    """Preconditioned Crank-Nicolson. A step of 1 proposes independently of the current point."""

    name = "pcn"
    tuning = Tuning(acceptance=0.35, first=1.0, largest=1.0, bounded=True)

    def move(self, target: CoupledTarget, old: Particles, stage: Stage, rng: Rng) -> Move:
        centre, s = stage.metric.centre(target.size), np.full((len(old.z), 1), stage.step_size)
        if self.step_size is None and not stage.metric.complete:
            s /= rng.integers(1, 3, s.shape)
        before = stage.metric.inverse_root(old.z - centre)
        correction = -half_square(before)
        after = rng.standard_normal(before.shape)
        after *= s  # in place, as these arrays are most of a field's cost
        before *= np.sqrt(1 - s * s)
        after += before
        correction += half_square(after)
        proposal = stage.metric.root(after)
        proposal += centre
        return metropolis(old, target.evaluate(proposal), correction, stage, rng)
