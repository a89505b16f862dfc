"""Everything that the pilot fixes before the run."""

from operator import le
from typing import NamedTuple

from ..arrays import Array, Level
from ..execution.checkpoint import Checkpoint
from ..execution.runner import Runner
from ..model.extrapolation import Extrapolation
from ..model.problem import Problem
from ..references.base import Doubts, Reference
from ..references.sampler import IslandSampler
from ..smc.island_stats import IslandStats
from ..smc.islands import Schedule
from ..smc.target import TargetConfig, Term, increment, mirror_level
from .costs import particle_cost
from .discontinuities import Discontinuities


class Plan(NamedTuple):
    config: TargetConfig
    schedules: dict[Level, Schedule]  # the start level's, and those of indices that need their own
    probes: dict[Level, IslandStats]  # the pilot's increments, which enter no estimate
    discontinuities: Discontinuities
    doubts: Doubts
    reference: Reference
    reason: str  # why it was chosen
    points: Array  # a few from the start level's posterior, for the spot check
    checked: Level | None = None  # how deep in each direction the pilot's spot check found no fault
    extrapolation: Extrapolation | None = None  # of the levels that all of this is about
    plain_levels: dict[Level, Array] | None = None  # then each level's own gap, and its error
    unemulated: str = ""  # why no emulator stood in for any black boxes

    @property
    def base(self) -> Schedule:
        return self.schedules[self.config.start]

    def sampler(
        self, runner: Runner, seed: int, checkpoint: Checkpoint | None = None, label: str = ""
    ) -> IslandSampler:
        """What makes this plan's islands."""
        return self.reference.sampler(runner, self.config, seed, checkpoint or Checkpoint(), label)

    def schedule(self, index: Level) -> Schedule:
        """The index's own schedule, or that of the nearest piloted index below it."""
        below = [level for level in self.probes if all(map(le, level, index))]
        return self.schedules.get(max(below, key=sum, default=index), self.base)

    def island_cost(self, problem: Problem, term: Term, schedule: Schedule) -> float:
        twins = 2 if schedule.doubled and mirror_level(problem, term) is not None else 1
        cost = twins * self.solves(schedule) * particle_cost(problem, self.config, term)
        return cost + self.move_cost(problem) * (len(term.levels) == 1)

    def probe_costs(self, problem: Problem) -> dict[Level, float]:
        """Of one island of each probed increment."""
        terms = {index: increment(index, self.config.start) for index in self.probes}
        return {k: self.island_cost(problem, term, self.schedule(k)) for k, term in terms.items()}

    def move_cost(self, problem: Problem) -> float:
        """Of one state of one chain. A single level bears it, and the increments ride along."""
        return self.reference.move_cost(problem, self.config.start)

    def solves(self, schedule: Schedule) -> float:
        """Evaluations of the coupled target in one island, a gradient counted as several."""
        if not schedule.stages:
            return 1 / self.config.mixture.shares.max() if schedule.quasi_random else 1.0
        per_move = schedule.kernel.solves_each * schedule.kernel.evaluations
        draws = schedule.stages[0].moves + 1 if schedule.recycle else 1
        return schedule.size * (draws + per_move * sum(stage.moves for stage in schedule.stages))
