"""Everything that the pilot fixes before the run."""

from typing import NamedTuple

from ..arrays import Array, Level
from ..model.problem import Problem
from ..smc.kernels import BEHAVIOUR, GRADIENT_SOLVES
from ..smc.sampler import Schedule
from ..smc.tally import Tally
from ..smc.target import Frame, Term, mirror_level
from .costs import particle_cost


class Plan(NamedTuple):
    frame: Frame
    schedules: dict[Level, Schedule]  # the start level's, and those of indices that need their own
    probes: dict[Level, Tally]  # the pilot's increments, which enter no estimate
    jumps: Array  # that move with the level; see `find_jumps`
    centred: bool  # the coordinates that all of this is in
    tangled: bool  # see `Exploration.tangled`
    steps: Array | float = 0.0  # jumps of any kind

    @property
    def base(self) -> Schedule:
        return self.schedules[self.frame.start]

    def schedule(self, index: Level) -> Schedule:
        """The index's own schedule, or that of the nearest piloted index below it."""
        below = [
            level
            for level in self.probes
            if all(low <= high for low, high in zip(level, index, strict=True))
        ]
        return self.schedules.get(max(below, key=sum, default=index), self.base)

    def island_cost(self, problem: Problem, term: Term, schedule: Schedule) -> float:
        twins = 2 if schedule.antithetic and mirror_level(problem, term) is not None else 1
        return twins * self.solves(schedule) * particle_cost(problem, self.frame.reference, term)

    def solves(self, schedule: Schedule) -> float:
        """Evaluations of the coupled target in one island, a gradient counted as several."""
        if not schedule.stages:
            return 1 / self.frame.reference.shares.max() if schedule.quasi_random else 1.0
        per_move = GRADIENT_SOLVES if BEHAVIOUR[schedule.kernel.name].needs_gradient else 1.0
        if schedule.kernel.name == "nuts":
            per_move *= 6  # a typical trajectory under a fitted metric
        draws = schedule.stages[0].moves + 1 if schedule.recycle else 1
        return schedule.size * (draws + per_move * sum(stage.moves for stage in schedule.stages))
