"""Learn the correction (`model.correction`) under which a coarse level stands in for a finer one.

A chain takes some thirty solves for each state, and a weight takes one. So where the start level is
dear, the chains run one level lower, corrected, and every state is weighted up to the start.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import trim_mean

from ...arrays import Array, Level, finite
from ...execution.runner import Runner, Task
from ...model.correction import Correction
from ...model.problem import Problem

SHIFT_POINTS = 32  # fine solves; the error of their mean adds 1/32 to the variance that is left
HELD_OUT = 0.25  # share of the points, on which a tilt is judged
POINTS_PER_SLOPE = 2.5  # that a tilt needs, or its own noise is more than it removes
CLOSER = 0.9  # factor on the spread of the log weights that a tilt must gain
TRIMMED = 0.1  # share of the output errors left out at each end, where a solver may have blown up
WILD = 10.0  # spreads from the median, and nats besides, beyond which a gap is such a blow-up


class Learned(NamedTuple):
    correction: Correction
    spread: float  # of the log weights up to the fine level


def _locations(problem: Problem, level: Level, z: Array) -> dict[str, Array]:
    return problem.at(level).locations(z)


def output_errors(runner: Runner, coarse: Level, fine: Level, z: Array) -> dict[str, Array]:
    """By observed site, how much more the fine level predicts, with a row for each point."""
    sites = runner.problem.at(coarse).structure.located
    if not sites or sites != runner.problem.at(fine).structure.located:
        return {}
    z = z[:: max(len(z) // SHIFT_POINTS, 1)][:SHIFT_POINTS]
    low, high = runner.gather([Task(_locations, (level, z)) for level in (coarse, fine)])
    return {name: np.nan_to_num(high[name] - low[name], posinf=0.0, neginf=0.0) for name in sites}


def blank(problem: Problem, level: Level) -> Correction:
    """It changes nothing, but has the arrays of any other, which can then reuse its programs."""
    solver = problem.at(level)
    shifts = {name: np.zeros(shape) for name, shape in solver.structure.located.items()}
    centre, slope = np.zeros((2, solver.layout.size))  # one array twice would be one constant
    return Correction(level, shifts, centre, slope, np.zeros(1))


def spread(gaps: Array) -> float:
    """Like a standard deviation, but a few failed solves cannot decide it."""
    low, high = np.quantile(finite(gaps), [0.1, 0.9])
    return float(high - low) / 2.56  # the standard deviations between those of a normal


def _slope(offsets: Array, gaps: Array) -> Array:
    return np.linalg.lstsq(np.column_stack([offsets, np.ones(len(gaps))]), gaps)[0][:-1]


def with_tilt(correction: Correction, z: Array, gaps: Array) -> Learned:
    """Add a tilt if, fitted to the first rows, it narrows the gaps in log L at the last ones."""
    usable = np.isfinite(gaps)
    if usable.any():
        usable &= np.abs(gaps - np.median(gaps[usable])) < WILD * (spread(gaps[usable]) + 1)
    first = usable & (np.arange(len(z)) < (1 - HELD_OUT) * len(z))
    last, offsets = usable & ~first, z - correction.centre
    if not last.any():
        return Learned(correction, np.inf)
    left = spread(gaps[usable])  # a shift is one mean, which hardly overfits its few points
    if first.sum() >= POINTS_PER_SLOPE * (z.shape[1] + 1):
        tilted = spread(gaps[last] - offsets[last] @ _slope(offsets[first], gaps[first]))
        if tilted < CLOSER * spread(gaps[last]):
            correction = correction._replace(slope=_slope(offsets[usable], gaps[usable]))
            left = tilted
    constant = np.median((gaps - correction.tilt(z, np))[usable], keepdims=True)
    return Learned(correction._replace(constant=constant), left)


def shifted_by(correction: Correction, errors: dict[str, Array]) -> Correction:
    means = {name: trim_mean(error, TRIMMED) for name, error in errors.items()}
    return correction._replace(shifts={**correction.shifts, **means})


def learned(runner: Runner, coarse: Level, fine: Level, z: Array, truth: Array) -> Learned:
    """The best of a shift, a tilt, both and neither. `truth` is the fine level's log L at z."""
    forms = [blank(runner.problem, coarse)._replace(centre=np.median(z, axis=0))]
    if errors := output_errors(runner, coarse, fine, z):
        forms.append(shifted_by(forms[0], errors))
    gaps = (truth - runner.corrected(form).solve(coarse, z).log_likelihood for form in forms)
    fits = (with_tilt(form, z, own) for form, own in zip(forms, gaps, strict=True))
    return min(fits, key=lambda fit: fit.spread)
