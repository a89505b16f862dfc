"""The levels of an emulated fit, which refine all directions together.

A level's depth is its number of steps up the ladder.
"""

import math
from typing import NamedTuple

from ...arrays import Level
from ...model.opened import CannotEmulate, Port
from ...model.problem import Problem


class Ladder(NamedTuple):
    problem: Problem

    def level(self, depth: int) -> Level:
        ends = zip(self.problem.start, self.problem.finest, strict=True)
        return tuple(min(start + depth, finest) for start, finest in ends)

    @property
    def ports(self) -> tuple[Port, ...]:
        return self.problem.at(self.problem.start).opened.ports

    def steps_beyond(self, depth: int) -> list[float]:
        """How many each direction has left, of those that have reached this depth by a step."""
        left = (
            math.inf if own.finest is None else own.finest - own.start - depth
            for own in self.problem.directions
        )
        return [steps for steps in left if steps >= 0]

    def outlook(self, depths: range) -> tuple[list[float], float]:
        """The `ahead` and `left` of `extrapolation`. A direction that ends changes the ratio."""
        beyond = [set(self.steps_beyond(depth)) for depth in depths]
        return [max(own) if len(own) == 1 else 0 for own in beyond], max(beyond[-1], default=0)

    def check(self, depth: int) -> None:
        problem = self.problem
        if problem.at(self.level(depth)).opened.digest != problem.at(problem.start).opened.digest:
            raise CannotEmulate("more than the values of the black boxes changes with the level")
