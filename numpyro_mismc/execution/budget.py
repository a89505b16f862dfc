"""The one account of a fit's cost: what a solve takes, and what `max_time` and `max_solves` leave.

Cost is counted in operations. That of a black box is assumed, and its growth with the level is
declared or timed.
"""

import math
import time
import warnings
from collections.abc import Mapping
from typing import NamedTuple

from ..arrays import Level, shifted, stream
from ..errors import MISMCWarning, OutOfSolves
from ..model.problem import ASSUMED_COST_RATE, Problem
from .checkpoint import Checkpoint
from .progress import duration
from .runner import DEAR, OutOfTime, Runner, Task

# A call may be back 3 s or 15% late, whichever is more. Most of that goes to a first answer or to
# the draws if they need it, and the rest is for the solve under way and for building the result.
GRACE_SECONDS, GRACE_SHARE = 2.0, 0.1
DRAWS_SHARE = 0.15  # of a limit, at most
ROUND_SHARE = 0.6  # of what is left, as a round that overruns is lost whole
LAST_SHARE = 0.02  # of a limit; with less left, no round is begun
# The share of the time, or the seconds if those are fewer, that suffice to sample an emulator.
SAMPLING_SHARE, SAMPLING_SECONDS = 0.3, 120.0
NOTICEABLE = 1.0  # seconds
TIMED_SOLVES = 3  # at each of two levels; their median leaves out the first one's set-up


class TimeLimit(NamedTuple):
    began: float = 0.0
    seconds: float = math.inf

    @property
    def soft(self) -> float:
        """Past this, nothing is done that an answer can do without."""
        return self.began + self.seconds

    @property
    def hard(self) -> float:
        return self.soft + max(GRACE_SECONDS, GRACE_SHARE * self.seconds)

    @property
    def for_learning(self) -> float:
        """When an emulator must stop learning, for there to be time to sample it."""
        return self.soft - min(SAMPLING_SHARE * self.seconds, SAMPLING_SECONDS)

    def for_rounds(self, draws: float) -> float:
        """When the rounds must end, if the draws are predicted to take this long."""
        return self.soft - min(draws, DRAWS_SHARE * self.seconds)


def round_budget(
    runner: Runner, limit: TimeLimit, reserve: float, each: float, last: bool
) -> float:
    """The cost that the next round may have, if that of the draws is kept in `reserve`.

    `each` is the least cost of a black box's call. If the round before may be the `last`, too
    little time or too few calls end the run.
    """
    ledger, speed, most = runner.problem.model.ledger, runner.progress.speed, math.inf
    if limit.seconds < math.inf:
        seconds = limit.for_rounds(speed.seconds(reserve) or 0.0) - time.monotonic()
        if last and seconds < LAST_SHARE * limit.seconds:
            raise OutOfTime
        most = max(seconds, 0.0) / (speed.seconds(1.0) or math.ulp(1.0))
    if ledger.capped:
        calls = ledger.left - min(reserve / each, DRAWS_SHARE * ledger.most)
        if last and calls < LAST_SHARE * ledger.most:
            raise OutOfSolves
        most = min(most, calls * each)
    return ROUND_SHARE * most


def calls_per_point(problem: Problem) -> int:
    return sum(own.rows for own in problem.at(problem.start).opened.ports)


def seconds_at(problem: Problem, level: Level) -> float:
    """Of one solve of the black boxes: as timed, or else continued from a level below."""
    axes = [axis for axis, own in enumerate(level) if own > problem.start[axis]]
    if (timed := problem.seconds(level)) or not axes:
        return timed
    below = shifted(level, axes[0], -1)
    return seconds_at(problem, below) * problem.cost(level) / problem.cost(below)


def announce(runner: Runner, level: Level) -> None:
    """Before a black box's first solve at a level, if that would take longer than all else."""
    seconds = seconds_at(runner.problem, level)
    if not runner.problem.seconds(level) and seconds > max(runner.progress.elapsed, NOTICEABLE):
        message = (
            f"The fit is going on to {runner.problem.describe(level)}, where one solve should take "
            f"about {duration(seconds)}: more than all its work so far. To stop short of that "
            "level, set `finest` or loosen `tol`."
        )
        warnings.warn(message, MISMCWarning, stacklevel=2)


def share_used(runner: Runner, points: Mapping[Level, float]) -> float:
    """Of `max_solves` or of `max_time`, whichever is more, once these points are solved too."""
    problem, progress, ledger = runner.problem, runner.progress, runner.problem.model.ledger
    calls = ledger.counts.total() + sum(points.values()) * calls_per_point(problem)
    seconds = sum(n * seconds_at(problem, level) for level, n in points.items()) / runner.at_once
    return max(calls / ledger.most, (progress.elapsed + seconds) / progress.time_limit)


def _timed_rate(runner: Runner, axis: int) -> float | None:
    """Between the first two levels above the start, where a fixed overhead hides less growth."""
    problem = runner.problem
    steps = min(2, problem.finest[axis] - problem.start[axis])
    if not steps or problem.directions[axis].cost_rate is not None:
        return None
    levels, rng = [shifted(problem.start, axis, k) for k in (steps - 1, steps)], stream(0, "timing")
    points = [(own, rng.standard_normal((1, problem.at(own).layout.size)) / 2) for own in levels]
    shrunk = [(own, z / k) for own, z in points for k in range(1, 1 + TIMED_SOLVES)]
    runner.gather([Task(Problem.outputs, arguments) for arguments in shrunk])
    before, after = map(problem.seconds, levels)
    if not before or after < DEAR:
        return None
    return float(max(round(math.log2(after / before)), ASSUMED_COST_RATE))


def with_timed_rates(runner: Runner, checkpoint: Checkpoint) -> Runner:
    """With the growth of a dear black box's cost, where the model does not declare it.

    This is the one plan that looks at a clock. It is rounded to a power of two, so that noise
    seldom changes it, and a checkpoint keeps it, so that a resumed fit has the same.
    """
    problem, rates = runner.problem, checkpoint.load("cost-rates")
    if rates is None and problem.is_black_box:
        axes = range(len(problem.start)) if runner.dear else ()
        checkpoint.save("cost-rates", rates := tuple(_timed_rate(runner, axis) for axis in axes))
    return runner.on(problem.with_model(cost_rates=rates)) if any(rates or ()) else runner
