"""A count of what the solver and the kernels did, for the diagnostics."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ..arrays import Level


@dataclass
class Effort:
    solves: float = 0.0  # evaluations of the coupled target, a gradient counted as several
    moves: float = 0.0
    accepted: float = 0.0
    divergences: float = 0.0
    ess: float = 0.0  # sum over islands of their lowest effective share in any stage
    attempts: Counter[Level] = field(default_factory=Counter)  # solves at each level
    failures: Counter[Level] = field(default_factory=Counter)

    def __add__(self, other: "Effort") -> "Effort":
        return Effort(**{name: own + getattr(other, name) for name, own in vars(self).items()})

    def record(self, step: Any) -> Any:
        """Count a kernel's `Move`, and return its particles."""
        count = len(step.chances)
        self.solves += step.solves * count
        self.accepted += step.acceptance * count
        self.moves += count
        self.divergences += step.divergences
        return step.particles
