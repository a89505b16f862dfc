"""Learn the correction (`model.correction`) under which a coarse level stands in for a finer one.

A chain takes some thirty solves for each state, and a weight takes one. So where the start level is
dear, the chains run on a lower one, corrected, and every state is weighted up to the start.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Level, spread
from ..execution.runner import Runner, Task
from ..model.correction import SIGMOIDS, Correction, Trend
from ..model.problem import Problem
from .regression import MOST_REGRESSORS, column_scales, regression, sound_rows

SHIFT_POINTS = 32  # fine solves; the error of their mean adds 1/32 to the variance that is left
POINTS_PER_REGRESSOR = 3  # the noise of the slopes then adds at most half to the variance left
KNOT = 1.5  # standard deviations from a latent's mean to its outer sigmoids
PREDICTION_SCALE = 4.0  # standard deviations, so that a prediction's one sigmoid is nearly straight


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


def _with_knots(trend: Trend, z: Array, predictions: Array) -> Trend:
    knots = z.mean(axis=0) + np.linspace(-KNOT, KNOT, SIGMOIDS)[:, None] * column_scales(z)
    scale = np.append(
        np.tile(column_scales(z), SIGMOIDS), PREDICTION_SCALE * column_scales(predictions)
    )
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
        if name in form.trends and (rows := sound_rows(errors)).any():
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
