"""Checks that take solves of their own, once the run is over: deep levels, and repeated solves."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ..convergence.spot_check import LEAST_WORK, WORK_SHARE, Budget, Expectation, SpotCheck
from ..estimators.rounds import Run
from ..execution.repeatability import solved_in_turn
from ..execution.runner import Runner, Task
from ..model.problem import Problem
from ..model.programs import COMPILE_COST
from ..planning.deepening import expectation, spot_checks

WORTH_REPEATING = 2 * COMPILE_COST  # work with which a second check goes deeper than the pilot's
LEAST_SECONDS = 0.1  # for a black box


class Guards(NamedTuple):
    spot_checks: list[SpotCheck]  # one for each direction
    repeat_gap: float = 0.0  # between two solves of one input, in nats or posterior sds


def _repeat_gap(runner: Runner, run: Run) -> float:
    """At the most central of the plan's points, since any one of them may lie far in a tail."""
    start, study, points = run.plan.config.start, run.study, run.plan.points
    z = points[[cdist(points, points).sum(axis=1).argmin()]]
    (one,), other = (
        runner.gather([Task(Problem.outputs, (start, z))]),
        solved_in_turn(runner, start, z),
    )
    gap = np.sqrt(study.groups.mean_square(np.nan_to_num(one - other)))
    return float(np.max(gap / np.where(study.sd > 0, study.sd, np.inf)))


def _expectations(run: Run) -> list[Expectation]:
    axes = range(len(run.problem.directions))
    return [expectation(run.study, run.tolerances, axis) for axis in axes]


def as_planned(run: Run) -> Guards:
    """What the pilot's own spot check has shown."""
    reached = [own.reached[own.axis] for own in _expectations(run)]
    pairs = zip(reached, run.plan.checked or reached, strict=True)
    return Guards([SpotCheck(level, max(level, checked)) for level, checked in pairs])


def run_guards(runner: Runner, run: Run, depth: int | None, elapsed: float) -> Guards:
    """`elapsed` is the seconds that the fit has taken, of which a black box gets its share."""
    work = max(WORK_SHARE * run.spent, LEAST_WORK)
    if depth is None and run.plan.checked is not None and work < WORTH_REPEATING:
        return as_planned(run)
    z = run.plan.points
    budget = Budget(depth, work, max(WORK_SHARE * elapsed, LEAST_SECONDS))
    # This comes first, since `max_solves` has kept its solves for it.
    repeats = run.problem.is_black_box and not run.problem.model.stochastic
    gap = _repeat_gap(runner, run) if repeats else 0.0
    return Guards(spot_checks(runner, run.plan.config.start, z, _expectations(run), budget), gap)
