"""Learn whether three levels in a row fall by one ratio, so that extrapolating them pays."""

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from ..arrays import Array, Level, shifted
from ..execution.runner import Runner
from ..model.extrapolation import Extrapolation
from ..model.problem import Problem
from ..model.solver import COMPARED
from .regression import sound_rows

POINTS = 16  # each gives many predictions, so a few show the ratio
# The orders of the usual schemes, and of those that a singularity slows. Each has the bits by which
# a measured ratio may miss it. Only the exact ratio raises the rates, and it is a check on them.
ORDERS = {0.5: 0.1, 1: 0.4, 2: 0.4, 3: 0.4, 4: 0.4}
MOST_LEFT = 0.5  # of the second step, that the first may leave unexplained
Steps = tuple[Array, Array]  # up to the middle level, and on from it


def _steps(tables: Iterable[Array]) -> Steps | None:
    return steps_between(*np.diff(list(tables), axis=0))


def steps_between(first: Array, second: Array) -> Steps | None:
    """Scaled so that the second has the norm 1; None if the level changes nothing."""
    known = np.isfinite(first + second).any(axis=0)  # a masked prediction may be NaN
    rows = sound_rows(np.hstack([first[:, known], second[:, known]])) if known.any() else False
    first, second = first[rows][..., known].ravel(), second[rows][..., known].ravel()
    size = np.linalg.norm(second)
    return (first / size, second / size) if size > 0 and first.any() else None


def _follows(steps: Steps | None, ratio: float) -> bool:
    return steps is None or bool(np.linalg.norm(steps[1] - ratio * steps[0]) < MOST_LEFT)


def ratio_of(sites: list[Steps]) -> float:
    """By which the sites' steps fall from level to level; 0 if they are not in proportion."""
    if not sites:
        return 0.0
    ratio = float(np.median([first @ second / (first @ first) for first, second in sites]))
    near = (
        order for order, bits in ORDERS.items() if ratio > 0 and abs(np.log2(ratio) + order) < bits
    )
    ratio = 2.0 ** -next(near, np.inf)
    return ratio if all(_follows(steps, ratio) for steps in sites) else 0.0


def _along(runner: Runner, levels: list[Level], z: Array) -> tuple[float, dict[str, Steps | None]]:
    """The predictions' ratio, and the steps of each quantity. With no predictions, log L's."""
    problem = runner.problem
    runner.prepare(dict.fromkeys(levels, COMPARED))
    solved = [runner.solve(level, z, workload=COMPARED) for level in levels]
    predicted = [problem.at(v).locations(z, own) for v, own in zip(levels, solved, strict=True)]
    sites = [_steps(own[name].reshape(len(z), -1) for own in predicted) for name in predicted[0]]
    if not any(sites):
        sites = [_steps(own.log_likelihood[:, None] for own in solved)]
    parts = problem.quantities.slices.items()
    quantities = {name: _steps(own.quantities[:, part] for own in solved) for name, part in parts}
    return ratio_of(list(filter(None, sites))), quantities


def _comparable(problem: Problem, level: Level, others: list[Level]) -> bool:
    """New latents would be only noise."""
    own, theirs = problem.at(level).structure, (problem.at(v).structure for v in others)
    return all((other.layout, other.located) == (own.layout, own.located) for other in theirs)


def learned_extrapolation(
    runner: Runner, level: Level, start: Level, allowed: Callable[[Level], bool], z: Array
) -> Extrapolation | None:
    """From the levels around `start`, or those just above, at points z of `level`.

    None unless it adds a direction. `level` lies at or below that one's floor, so what is known of
    its likelihood still holds.
    """
    problem = runner.problem
    old = problem.model.extrapolation or Extrapolation(level, (0.0,) * len(level), ())
    floor, factors, moving = list(old.floor), list(old.factors), set(old.sites)
    astray = set(problem.at(level).layout.shapes)
    for axis, rise in itertools.product(range(len(level)), (0, 1)):
        levels = [shifted(start, axis, rise + step) for step in (-1, 0, 1)]
        # A direction that ends must reach its own finest level, as it is.
        endless = problem.directions[axis].finest is None
        if factors[axis] or not endless or levels[0][axis] < problem.start[axis]:
            continue
        if allowed(levels[-1]) and _comparable(problem, level, levels):
            ratio, quantities = _along(runner, levels, z[-POINTS:])
            if ratio:
                floor[axis], factors[axis] = max(level[axis], levels[0][axis]), ratio / (1 - ratio)
                moving |= {name for name, steps in quantities.items() if steps}
                astray |= {name for name, steps in quantities.items() if not _follows(steps, ratio)}
    found = Extrapolation(tuple(floor), tuple(factors), tuple(sorted(moving - astray)))
    return found if found.factors != old.factors else None
