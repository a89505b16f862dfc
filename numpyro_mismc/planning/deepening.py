"""Spot-check the pilot's plan, and plan again from deeper if the coarse levels miss something."""

import numpy as np

from ..arrays import Array, Level
from ..convergence.spot_check import (
    LEAST_WORK,
    NEGLIGIBLE,
    Budget,
    Expectation,
    SpotCheck,
    spot_check,
)
from ..execution.runner import Runner, Task
from ..references.context import Context
from .plan import Plan
from .study import ConvergenceStudy, study_of

# A change in log L, down to the deep level, that no weighting can bridge. Past it the start is too
# coarse even if the probes have caught some of that change, and the rates foretell the rest.
UNBRIDGEABLE = 8.0
UNLIKE = 0.5  # mean square of an increment's psi, from which its levels have little in common


def matters(tolerances: Array, sd: Array) -> Array:
    """By group, the change at a point from which the answer may be outside its tolerance."""
    # A change in log L moves a mean by up to as many of its standard deviations.
    relative = np.min(tolerances / np.where(sd > 0, sd, 1.0))
    return np.maximum(np.minimum(relative, 1.0) / 2, NEGLIGIBLE) * sd


def expectation(study: ConvergenceStudy, tolerances: Array, axis: int) -> Expectation:
    rows = study.lattice.axes[axis]
    last = max(k for k, row in enumerate(rows) if row in study.measured)
    change = np.sqrt(study.moments.second_moment[rows[last + 1 :]]).sum(axis=0)
    watched = (
        (study.sd > 0) & (study.plan.discontinuities.moving[axis] == 0) & study.rates[axis].decays
    )
    reached = study.lattice.levels[rows[last]]
    rule, least = study.plan.extrapolation, np.where(watched, matters(tolerances, study.sd), np.inf)
    factor = rule.factors[axis] if rule and study.problem.is_black_box else 0.0
    return Expectation(axis, reached, change, least, factor)


def spot_checks(
    runner: Runner, start: Level, z: Array, expected: list[Expectation], budget: Budget
) -> list[SpotCheck]:
    """One for each direction, which share the budget."""
    share = Budget(budget.depth, *(total / max(len(expected), 1) for total in budget[1:]))
    return runner.gather([Task(spot_check, (start, z, own, share)) for own in expected])


def _from_the_start(expected: Expectation, start: Level) -> Expectation:
    """The same direction, judged against the start level itself by the likelihood alone."""
    least = np.append(UNBRIDGEABLE, np.full(len(expected.matters) - 1, np.inf))
    return Expectation(expected.axis, start, np.zeros(len(least)), least)


def spot_check_plan(context: Context, plan: Plan, depth: int | None) -> tuple[Plan, Level]:
    """The plan, marked as checked if it passes; and the level that it should start from.

    A black box's check watches the clock, which no plan may. It is checked after the run.
    """
    runner, start, z = context.runner, plan.config.start, plan.points
    if depth == 0 or runner.problem.is_black_box:
        return plan, start
    study = study_of(runner.problem, plan, {}, context.settings.goal)
    expected = [expectation(study, study.tolerances, axis) for axis in range(len(start))]
    checks = spot_checks(runner, start, z, expected, Budget(depth, LEAST_WORK))
    for axis, check in enumerate(checks):
        probed = study.moments.second_moment[study.lattice.axes[axis][1:], 0].max(initial=0.0)
        if check.group is None and (check.change > UNBRIDGEABLE or probed > UNLIKE):
            whole = [_from_the_start(expected[axis], start)]
            budget = Budget(check.checked - start[axis])
            (checks[axis],) = spot_checks(runner, start, z, whole, budget)
    lowest = tuple(start[k] if own.group is None else own.onset for k, own in enumerate(checks))
    checked = tuple(own.checked for own in checks) if lowest == start else None
    return plan._replace(checked=checked), lowest
