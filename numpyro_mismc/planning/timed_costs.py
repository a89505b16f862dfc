"""The growth of a dear black box's cost with the level, where the model does not declare it.

This is the one plan that looks at a clock. It is rounded to a power of two, so that noise seldom
changes it, and a checkpoint keeps it, so that a resumed fit has the same.
"""

import math

from ..arrays import Level, shifted, stream
from ..execution.checkpoint import Checkpoint
from ..execution.runner import DEAR, Runner, Task
from ..model.problem import ASSUMED_COST_RATE, Problem

RATES_RECORD = "cost-rates"
TIMED_SOLVES = 3  # at each level; their median leaves out the first one's set-up
TIMED_STEPS = 2  # above the start, where a solver's fixed overhead hides less of its growth


def timed_rate(problem: Problem, coarse: Level, fine: Level) -> float | None:
    """None if the finer level is too quick to time. Overhead makes early steps look too flat."""
    before, after = problem.seconds(coarse), problem.seconds(fine)
    if not before or after < DEAR:
        return None
    return float(max(round(math.log2(after / before)), ASSUMED_COST_RATE))


def _rate_along(runner: Runner, axis: int) -> float | None:
    problem = runner.problem
    steps = min(TIMED_STEPS, problem.finest[axis] - problem.start[axis])
    if not steps or problem.directions[axis].cost_rate is not None:
        return None
    levels, rng = [shifted(problem.start, axis, k) for k in (steps - 1, steps)], stream(0, "timing")
    points = [(own, rng.standard_normal((1, problem.at(own).layout.size)) / 2) for own in levels]
    runner.gather(
        [
            Task(Problem.outputs, (own, z / k))
            for own, z in points
            for k in range(1, 1 + TIMED_SOLVES)
        ]
    )
    return timed_rate(problem, *levels)


def with_timed_rates(runner: Runner, checkpoint: Checkpoint, begun: bool) -> Runner:
    """For a fit with true solves alone. One that was `begun` without them keeps its own costs."""
    problem, rates = runner.problem, checkpoint.load(RATES_RECORD)
    if rates is None and not begun and runner.dear:
        rates = tuple(_rate_along(runner, axis) for axis in range(len(problem.start)))
        checkpoint.save(RATES_RECORD, rates)
    return runner.on(problem.with_coordinates(cost_rates=rates)) if rates else runner
