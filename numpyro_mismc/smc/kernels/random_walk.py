"""Random-walk Metropolis: the shortest example of a kernel."""

import math
from dataclasses import dataclass

from ...arrays import Rng
from ..target import CoupledTarget, Particles
from .base import Kernel, Move, Stage, Tuning, metropolis


@dataclass(frozen=True, kw_only=True)
class RWM(Kernel):
    """Random-walk Metropolis. The step is divided by the square root of the dimension."""

    name = "rwm"
    tuning = Tuning(acceptance=0.3, first=2.0, largest=10.0)  # 0.23 to 0.44 is best, by dimension

    def move(self, target: CoupledTarget, old: Particles, stage: Stage, rng: Rng) -> Move:
        jump = stage.metric.root(rng.standard_normal(old.z.shape))
        new = target.evaluate(old.z + stage.step_size / math.sqrt(target.size) * jump)
        return metropolis(old, new, 0.0, stage, rng)

    def moves_to_cross(self, width: float, step_size: float, size: int) -> float:
        return 2 * size * (width / step_size) ** 2
