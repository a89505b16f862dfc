"""Solve a few posterior points far deeper than the run went.

Levels can agree and all be wrong: every mesh so far may step over a thin layer, and every tolerance
over a short dose. The fitted rates then promise that deeper levels change nothing. One deep level
in each direction puts that promise to the test, for the price of one more compilation.

The check changes no estimate, so for a black box, whose cost is unknown, it may watch the clock.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Level, shifted, stream
from ..errors import MISMCError
from ..limits import MAX_LEVEL, MAX_SOLVE_BYTES
from ..model import jaxprs
from ..model.layout import Layout
from ..model.problem import Problem
from ..smc.island_stats import Groups

Change = Callable[[Level], Array | None]
POINTS, BLACK_BOX_POINTS = 5, 2  # a feature must show at two of them
LEAPS = 2  # that a black box is timed over
STEEPEST_GROWTH, SHALLOWEST_GROWTH = 8.0, 3.0  # of its time with each level, as is assumed
WORK_SHARE = 0.05  # of the run's, over all directions
LEAST_WORK = 3e7  # a few hundredths of a second, which any fit can spare
OPERATION_COST = 20.0  # of starting one operation, however small its arrays
DEEPEST = 12  # levels beyond the run's
DEEPEST_HIDDEN = 7  # where a loop hides the cost: a tolerance must stay above rounding error
MORE_BYTES = 2**26  # than a solve at the run's own deepest level takes
SURPRISE = 4.0  # times the change that the rates predict
NEGLIGIBLE = 0.01  # posterior standard deviations, or nats; deep solves have rounding errors too


class Expectation(NamedTuple):
    """What the run knows along one direction. Arrays are by group: the evidence, then each site."""

    axis: int
    reached: Level
    change: Array  # root mean square, from there to the continuum, as the rates predict it
    matters: Array  # the change from which the answer would be outside its tolerance
    factor: float = 0.0  # of Richardson's rule, if the run applied it and the problem does not


class Budget(NamedTuple):
    """How deep to check: `depth` levels, or else as far as `work` or a black box's `seconds` go."""

    depth: int | None
    work: float = 0.0
    seconds: float = 0.0


class SpotCheck(NamedTuple):
    reached: int
    checked: int  # the same as `reached`, if no deeper level could be afforded or solved
    group: int | None = None  # whose change disagrees with the rates
    change: float = 0.0  # of that group, or else of log L
    expected: float = 0.0
    onset: int = 0  # the first level that shows most of that change


def affordable_depth(problem: Problem, axis: int, reached: Level, work: float) -> int:
    """Levels beyond `reached`, with cost and memory continued from three traced levels."""
    last = min(max(reached[axis], problem.start[axis] + 2), problem.finest[axis])
    values = range(max(last - 2, problem.start[axis]), last + 1)
    known = [shifted(reached, axis, value - reached[axis]) for value in values]
    solvers = [problem.at(level) for level in known]
    costs = [
        POINTS * problem.cost(level)
        + solver.fixed.cost
        + OPERATION_COST * jaxprs.operations(solver.program.closed)
        for level, solver in zip(known, solvers, strict=True)
    ]

    def steps_within(values: list[float], limit: float) -> float:
        step = values[-1] - values[-2]
        growth = max(step / max(values[-2] - values[0], 1.0), 2.0) if len(values) > 2 else 2.0
        return math.log(1 + limit / step * (1 - 1 / growth), growth) if step > 0 else math.inf

    beyond = min(steps_within(costs, work), steps_within([s.bytes for s in solvers], MORE_BYTES))
    deepest = DEEPEST_HIDDEN if solvers[-1].opaque else DEEPEST
    return int(min(known[-1][axis] + beyond - reached[axis], deepest))


def _changes(problem: Problem, start: Level, z: Array, reached: Level) -> Change:
    """For a deeper level, each group's typical change from `reached`; None if it cannot be had."""
    groups, base = Groups(problem.quantities), problem.at(start).layout
    rng = stream(0, "spot check")

    def lifted(z: Array, layout: Layout, level: Level) -> Array:
        own = problem.at(level).layout
        new, keep = rng.standard_normal((len(z), own.size)), np.zeros(own.size, bool)
        new[:, own.positions(layout)], keep[own.positions(layout)] = z, True
        normal = problem.at(level).adds_only_normals(problem.at(start))
        return new if normal else problem.draw_prior(level, new, keep, rng)

    z = lifted(z, base, reached)
    at_reached = cache(lambda: problem.outputs(reached, z, len(z)))

    def change(level: Level) -> Array | None:
        try:
            if problem.at(level).bytes > MAX_SOLVE_BYTES:
                return None
            deep = problem.outputs(level, lifted(z, problem.at(reached).layout, level), 0)
            before = at_reached()
        except (MISMCError, MemoryError):  # a solver need not go where no one asked it to
            return None
        sizes = np.sqrt(groups.mean_square(deep - before))
        sizes = sizes[np.isfinite(sizes[:, 0])]
        # The second largest, as one point may straddle a jump or fail to converge.
        return np.sort(np.nan_to_num(sizes), axis=0)[-2] if len(sizes) > 1 else None

    return change


def _by_the_clock(
    problem: Problem, change: Change, expected: Expectation, room: int, seconds: float
) -> tuple[Level, Array] | None:
    """Leap as far as the black box's own time allows: first cautiously, then at the growth seen."""

    def took(level: Level) -> float:
        return max(sum(call.seconds for call in problem.at(level).program.calls), 1e-6)

    axis, level = expected.axis, expected.reached
    found, growth, share = None, STEEPEST_GROWTH, seconds / BLACK_BOX_POINTS / LEAPS
    if STEEPEST_GROWTH * problem.seconds(level) > share or change(level) is None:
        return None
    for _ in range(LEAPS):
        steps = min(int(math.log(share / took(level), growth)), room)
        if steps < 1 or (sizes := change(deeper := shifted(level, axis, steps))) is None:
            break
        growth = max((took(deeper) / took(level)) ** (1 / steps), SHALLOWEST_GROWTH)
        found, level, room = (deeper, sizes), deeper, room - steps
    return found


def spot_check(
    problem: Problem, start: Level, z: Array, expected: Expectation, budget: Budget
) -> SpotCheck:
    (axis, reached, *_), (depth, work, seconds) = expected, budget
    room = min(problem.finest[axis], MAX_LEVEL) - reached[axis]
    if room <= 0 or depth == 0:
        return SpotCheck(reached[axis], reached[axis])
    count = BLACK_BOX_POINTS if problem.is_black_box else POINTS
    change, found = _changes(problem, start, z[:count], reached), None
    if depth is None and problem.is_black_box:
        found = _by_the_clock(problem, change, expected, min(room, DEEPEST), seconds)
    else:
        steps_down = min(depth or affordable_depth(problem, axis, reached, work), room)
        while steps_down > 0 and found is None:
            level = shifted(reached, axis, steps_down)
            found = None if (sizes := change(level)) is None else (level, sizes)
            steps_down //= 2
    if found is None:
        return SpotCheck(reached[axis], reached[axis])
    level, sizes = found
    if expected.factor and (last := change(shifted(reached, axis, -1))) is not None:
        expected = expected._replace(change=expected.change + expected.factor * last)
    excess = sizes / np.maximum(SURPRISE * expected.change, expected.matters)
    if not excess[group := int(np.argmax(excess))] > 1:
        return SpotCheck(reached[axis], level[axis], None, sizes[0])
    low, high = reached[axis], level[axis]
    while high - low > 1:
        middle = (low + high) // 2
        there = change(shifted(reached, axis, middle - reached[axis]))
        shows = there is not None and there[group] > sizes[group] / 2
        low, high = (low, middle) if shows else (middle, high)
    return SpotCheck(reached[axis], level[axis], group, sizes[group], expected.change[group], high)
