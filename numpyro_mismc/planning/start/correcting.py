"""Learn the correction (`model.correction`) under which a coarse level stands in for a finer one.

A chain takes some thirty solves for each state, and a weight takes one. So where the start level is
dear, the chains run on a lower one, corrected, and every state is weighted up to the start.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Level, finite
from ...execution.runner import Runner, Task
from ...model.correction import SIGMOIDS, Correction, Trend
from ...model.problem import Problem

SHIFT_POINTS = 32  # fine solves; the error of their mean adds 1/32 to the variance that is left
MOST_REGRESSORS = 1024  # more would take more states than a pilot has
POINTS_PER_REGRESSOR = 3  # the noise of the slopes then adds at most half to the variance left
KNOT = 1.5  # standard deviations from a latent's mean to its outer sigmoids
PREDICTION_SCALE = 4.0  # standard deviations, so that a prediction's one sigmoid is nearly straight
HELD_OUT = 0.25  # share of the points, which choose a regression's penalty
FEWEST_HELD_OUT = 16  # with fewer, that choice would be chance
PENALTIES = 10.0 ** np.arange(-12, 1, 0.5)  # of a ridge regression, over its largest eigenvalue
CLOSER = 0.9  # factor on the held-out error that any slopes must gain
WILD = 10.0  # times the size of nine points in ten, beyond which a solver has blown up


class Learned(NamedTuple):
    correction: Correction
    spread: float  # of the log weights up to the fine level


def _locations(problem: Problem, level: Level, z: Array) -> dict[str, Array]:
    return problem.at(level).locations(z)


def blank(problem: Problem, level: Level) -> Correction:
    """It changes nothing, but has the arrays of any other, which can then reuse its programs."""
    solver, trends = problem.at(level), {}
    shifts = {name: np.zeros(shape) for name, shape in solver.structure.located.items()}
    # A trend takes hundreds of fine solves, which for a black box may be hours.
    for name, shift in ({} if problem.is_black_box else shifts).items():
        size = SIGMOIDS * solver.layout.size + shift.size
        # A product costs a quarter of a unit, so all trends add at most a quarter to a solve.
        if size <= MOST_REGRESSORS and size * shift.size * len(shifts) <= problem.cost(level):
            trends[name] = Trend(np.zeros(size), np.ones(size), np.zeros((size, shift.size)))
    centre, slope = np.zeros((2, solver.layout.size))  # one array twice would be one constant
    return Correction(level, shifts, centre, slope, np.zeros(1), trends)


def points_to_learn(form: Correction) -> int:
    """Fine solves for the largest of a correction's trends."""
    return POINTS_PER_REGRESSOR * max((len(own.centre) for own in form.trends.values()), default=0)


def spread(gaps: Array) -> float:
    """Like a standard deviation, but a few failed solves cannot decide it."""
    low, high = np.quantile(finite(gaps), [0.1, 0.9])
    return float(high - low) / 2.56  # the standard deviations between those of a normal


def _sound(values: Array) -> Array:
    """The rows where no solve has failed or blown up."""
    rows: Array = np.all(np.isfinite(values), axis=1)
    if not rows.any():
        return rows
    sizes = np.abs(values - np.median(values[rows], axis=0)).max(axis=1)
    return sizes <= WILD * np.quantile(sizes[rows], 0.9, method="lower")


def _scale(columns: Array) -> Array:
    return np.where((sd := columns.std(axis=0)) > 0, sd, 1.0)


def _ridge(regressors: Array, values: Array, penalties: Array) -> Iterator[Array]:
    """The slopes under each penalty."""
    scale = _scale(regressors)
    offsets = (regressors - regressors.mean(axis=0)) / scale
    squares, axes = np.linalg.eigh(offsets.T @ offsets)
    along = axes.T @ (offsets.T @ (values - values.mean(axis=0)))
    for penalty in penalties:
        shrunk = np.maximum(squares + penalty * squares[-1], 1e-300)
        yield axes @ (along / shrunk[:, None]) / scale[:, None]


def regression(regressors: Array, values: Array) -> tuple[Array, Array]:
    """Intercepts and slopes. The slopes are zero unless those of the first rows suit the last."""
    x, y = regressors[rows := _sound(values)], values[rows]
    slopes, held = np.zeros((x.shape[1], y.shape[1])), math.floor(HELD_OUT * len(x))
    if held >= FEWEST_HELD_OUT and 0 < len(slopes) <= MOST_REGRESSORS:
        fits, last = _ridge(x[:-held], y[:-held], PENALTIES), np.s_[-held:]
        misses = [(y[last] - x[last] @ fit).var(axis=0).sum() for fit in fits]
        if min(misses) < CLOSER**2 * y[last].var(axis=0).sum():
            (slopes,) = _ridge(x, y, PENALTIES[[np.argmin(misses)]])
    return (y - x @ slopes).sum(axis=0) / max(len(y), 1), slopes


def _with_knots(trend: Trend, z: Array, predictions: Array) -> Trend:
    knots = z.mean(axis=0) + np.linspace(-KNOT, KNOT, SIGMOIDS)[:, None] * _scale(z)
    scale = np.append(np.tile(_scale(z), SIGMOIDS), PREDICTION_SCALE * _scale(predictions))
    return trend._replace(centre=np.append(knots, predictions.mean(axis=0)), scale=scale)


def with_output_errors(runner: Runner, form: Correction, fine: Level, z: Array) -> Correction:
    """Learn the shifts and the trends of a blank correction."""
    sites = runner.problem.at(form.level).structure.located
    if not sites or sites != runner.problem.at(fine).structure.located:
        return form
    z = z if form.trends else z[:: max(len(z) // SHIFT_POINTS, 1)][:SHIFT_POINTS]
    low, high = runner.gather([Task(_locations, (level, z)) for level in (form.level, fine)])
    shifts, trends = {}, {}
    for name, shift in form.shifts.items():
        coarse, errors = (own.reshape(len(z), -1) for own in (low[name], high[name] - low[name]))
        masked = ~np.isfinite(errors).any(axis=0)
        coarse, errors = np.where(masked, 0.0, [coarse, errors])
        if name in form.trends and (rows := _sound(errors)).any():
            trend = _with_knots(form.trends[name], z[rows], coarse[rows])
            mean, slopes = regression(trend.sigmoids(z, coarse, np), errors)
            trends[name] = trend._replace(slopes=slopes)
        else:
            mean = regression(z[:, :0], errors)[0]
        shifts[name] = mean.reshape(shift.shape)
    return form._replace(shifts=shifts, trends={**form.trends, **trends})


def with_tilt(correction: Correction, z: Array, gaps: Array) -> Learned:
    """Regress on z the gaps in log L that the correction leaves."""
    if not (rows := np.isfinite(gaps)).any():
        return Learned(correction, np.inf)
    z, gaps = z[rows], gaps[rows]
    slope = regression(z, gaps[:, None])[1][:, 0]
    correction = correction._replace(centre=np.median(z, axis=0), slope=slope)
    left = gaps - correction.tilt(z, np)
    return Learned(correction._replace(constant=np.median(left, keepdims=True)), spread(left))


def learned(runner: Runner, coarse: Level, fine: Level, z: Array, truth: Array) -> Learned:
    """With or without the outputs' errors, whichever is better. `truth` is the fine log L at z."""
    forms = [blank(runner.problem, coarse)]
    if forms[0].shifts:
        forms.append(with_output_errors(runner, forms[0], fine, z))
    gaps = (truth - runner.corrected(form).solve(coarse, z).log_likelihood for form in forms)
    fits = (with_tilt(form, z, own) for form, own in zip(forms, gaps, strict=True))
    return min(fits, key=lambda fit: fit.spread)
