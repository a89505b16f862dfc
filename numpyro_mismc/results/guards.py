"""Checks that take solves of their own, once the run is over: deep levels, and repeated solves."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, stream
from ..convergence.spot_check import (
    LEAST_WORK,
    NEGLIGIBLE,
    POINTS,
    WORK_SHARE,
    Expectation,
    SpotCheck,
    spot_check,
)
from ..estimators.rounds import Run
from ..execution.repeatability import REPEATED_SOLVES, solved_apart, solved_in_turn
from ..execution.runner import Runner, Task
from ..smc.target import CoupledTarget, single

CANDIDATES = 64  # draws of the reference, of which the likeliest stand for the posterior
LEAST_SECONDS = 0.1  # for a black box


class Guards(NamedTuple):
    spot_checks: list[SpotCheck]  # one for each direction
    repeat_gap: float = 0.0  # between two solves of one input, in nats or posterior sds


def _posterior_points(run: Run) -> Array:
    if run.plan.points is not None:
        return run.plan.points
    # A plan stored in format 1 has none.
    target = CoupledTarget(run.problem, run.plan.frame, single(run.plan.frame.start))
    particles = target.evaluate(target.draw(CANDIDATES, stream(0, "points")))
    return particles.z[np.argsort(-particles.log_ratio)[:POINTS]]


def _expectation(run: Run, axis: int) -> Expectation:
    surface, rows = run.surface, run.surface.lattice.axes[axis]
    last = max(k for k, row in enumerate(rows) if row in surface.measured)
    change = np.sqrt(surface.energy[rows[last + 1 :]]).sum(axis=0)
    # A change in log L moves a mean by up to as many of its standard deviations.
    relative = np.min(run.tolerances / np.where(surface.sd > 0, surface.sd, 1.0))
    matters = np.maximum(np.minimum(relative, 1.0) / 2, NEGLIGIBLE) * surface.sd
    watched = (surface.sd > 0) & (run.plan.jumps[axis] == 0) & surface.rates[axis].decays
    return Expectation(
        axis, surface.lattice.levels[rows[last]], change, np.where(watched, matters, np.inf)
    )


def _repeat_gap(runner: Runner, run: Run, z: Array) -> float:
    start, surface = run.plan.frame.start, run.surface
    one, other = solved_apart(runner, start, z), solved_in_turn(runner, start, z)
    gap = np.sqrt(surface.groups.mean_square(np.nan_to_num(one - other)))
    return float(np.max(gap / np.where(surface.sd > 0, surface.sd, np.inf)))


def unchecked(run: Run) -> Guards:
    reached = (_expectation(run, axis).reached[axis] for axis in range(len(run.problem.directions)))
    return Guards([SpotCheck(level, level) for level in reached])


def run_guards(runner: Runner, run: Run, depth: int | None, elapsed: float) -> Guards:
    """`elapsed` is the seconds that the fit has taken, of which a black box gets its share."""
    z, axes = _posterior_points(run), range(len(run.problem.directions))
    work, seconds = (
        max(WORK_SHARE * run.spent, LEAST_WORK),
        max(WORK_SHARE * elapsed, LEAST_SECONDS),
    )
    start, shares = run.plan.frame.start, (work / max(len(axes), 1), seconds / max(len(axes), 1))
    tasks = [Task(spot_check, (start, z, _expectation(run, axis), depth, *shares)) for axis in axes]
    checks = runner.gather(tasks)
    if not run.problem.is_black_box:
        return Guards(checks)
    return Guards(checks, _repeat_gap(runner, run, z[: 2 * REPEATED_SOLVES]))
