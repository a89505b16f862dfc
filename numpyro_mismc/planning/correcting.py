"""Learn the correction (`model.correction`) under which a coarse level stands in for a finer one.

A chain takes some thirty solves for each state, and a weight takes one. So where the start level is
dear, the chains run on a lower one, corrected, and every state is weighted up to the start.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Level, spread
from ..execution.runner import Runner
from ..model.correction import SIGMOIDS, Correction, Trend
from ..model.problem import Problem
from ..model.solver import Solves
from ..smc.geometry import SECANT
from .regression import MOST_REGRESSORS, column_scales, regression, sound_rows

SHIFT_POINTS = 32  # fine solves; the error of their mean adds 1/32 to the variance that is left
POINTS_PER_REGRESSOR = 3  # the noise of the slopes then adds at most half to the variance left
MOST_SECANTS = 2048  # latents, each of which takes one fine solve
MOST_SLOPES = 2**22  # of one trend: 32 MiB, which every correction holds and workers are sent
TANGENT_SCALE = 8.0  # standard deviations, so that a tangent's sigmoids are nearly straight
KNOT = 1.5  # standard deviations from a latent's mean to its outer sigmoids
PREDICTION_SCALE = 4.0  # standard deviations, so that a prediction's one sigmoid is nearly straight


class Learned(NamedTuple):
    correction: Correction
    spread: float  # of the log weights up to the fine level


def blank(problem: Problem, level: Level) -> Correction:
    """It changes nothing, but has the arrays of any other, which can then reuse its programs."""
    solver, trends = problem.at(level), {}
    latents = solver.layout.size
    shifts = {name: np.zeros(shape) for name, shape in solver.structure.located.items()}
    # A trend takes hundreds of fine solves, which for a black box may be hours.
    for name, shift in ({} if problem.is_black_box else shifts).items():
        size = SIGMOIDS * latents + shift.size
        size = size if size <= MOST_REGRESSORS else latents + shift.size
        # A product costs a quarter of a unit, so all trends add at most a quarter to a solve.
        most = min(problem.cost(level) / len(shifts), MOST_SLOPES)
        if latents <= MOST_SECANTS and size * shift.size <= most:
            trends[name] = Trend(np.zeros(size), np.ones(size), np.zeros((size, shift.size)))
    return Correction(level, shifts, np.zeros(1), trends)


def points_to_regress(form: Correction, latents: int) -> float:
    """Fine solves for the largest of a correction's trends; infinite if it has too many terms."""
    sizes = [len(own.centre) for own in form.trends.values()]
    whole = [SIGMOIDS * latents + form.shifts[name].size for name in form.trends]
    return POINTS_PER_REGRESSOR * max(sizes, default=0) if sizes == whole else np.inf


def _with_knots(trend: Trend, z: Array, predictions: Array) -> Trend:
    knots = z.mean(axis=0) + np.linspace(-KNOT, KNOT, SIGMOIDS)[:, None] * column_scales(z)
    scale = np.append(
        np.tile(column_scales(z), SIGMOIDS), PREDICTION_SCALE * column_scales(predictions)
    )
    return trend._replace(centre=np.append(knots, predictions.mean(axis=0)), scale=scale)


def _output_errors(
    runner: Runner, coarse: Level, fine: Level, z: Array, truth: Solves
) -> dict[str, tuple[Array, Array]]:
    """By site, the coarse predictions and their errors. Those that are masked are zero."""
    low = runner.problem.at(coarse).locations(z, runner.solve(coarse, z, workload=len(z)))
    high, found = runner.problem.at(fine).locations(z, truth), {}
    for name in low:
        own, errors = (table.reshape(len(z), -1) for table in (low[name], high[name] - low[name]))
        masked = ~np.isfinite(errors).any(axis=0)
        found[name] = np.where(masked, 0.0, own), np.where(masked, 0.0, errors)
    return found


def _alike(problem: Problem, coarse: Level, fine: Level) -> bool:
    sites = problem.at(coarse).structure.located
    return bool(sites) and sites == problem.at(fine).structure.located


def with_tangents(runner: Runner, form: Correction, fine: Level, states: Array) -> Correction:
    """Linear trends, from one secant along each latent at the states' centre.

    That takes the fewest fine solves that any trend can, and differentiates neither level.
    """
    if not (form.trends and _alike(runner.problem, form.level, fine)):
        return form
    centre, sd = states.mean(axis=0), column_scales(states)
    z, trends = np.vstack([centre, centre + SECANT * np.diag(sd)]), {}
    errors = _output_errors(runner, form.level, fine, z, runner.solve(fine, z, workload=len(z)))
    for name, trend in form.trends.items():
        own, trends[name] = errors[name][1], Trend._make(map(np.copy, trend))
        slopes = np.nan_to_num(own[1:] - own[0], posinf=0.0, neginf=0.0) / SECANT
        values = centre, TANGENT_SCALE * sd, TANGENT_SCALE * slopes
        for field, value in zip(trends[name], values, strict=True):
            field[: len(sd)] = value
    return form._replace(trends=trends)


def with_output_errors(
    runner: Runner, form: Correction, fine: Level, z: Array, truth: Solves
) -> Correction:
    """Learn the shifts, and regress any trends that are blank. `truth` is the fine level's."""
    if not _alike(runner.problem, form.level, fine):
        return form
    shifts, trends = {}, dict(form.trends)
    for name, (coarse, errors) in _output_errors(runner, form.level, fine, z, truth).items():
        regressors, trend = z[:, :0], form.trends.get(name)
        if trend and trend.slopes.any():
            errors = errors - trend.sigmoids(z, coarse, np) @ trend.slopes
        elif (
            trend
            and points_to_regress(form, z.shape[1]) < np.inf
            and (rows := sound_rows(errors)).any()
        ):
            trend = _with_knots(trend, z[rows], coarse[rows])
            regressors = trend.sigmoids(z, coarse, np)
        mean, slopes = regression(regressors, errors)
        shifts[name] = mean.reshape(form.shifts[name].shape)
        if trend and len(slopes):
            trends[name] = trend._replace(slopes=slopes)
    return form._replace(shifts=shifts, trends=trends)


def with_constant(correction: Correction, gaps: Array) -> Learned:
    """Take up the middle of the gaps in log L that the correction leaves."""
    if not len(gaps := gaps[np.isfinite(gaps)]):
        return Learned(correction, np.inf)
    return Learned(correction._replace(constant=np.median(gaps, keepdims=True)), spread(gaps))


def learned(runner: Runner, form: Correction, fine: Level, z: Array, truth: Solves) -> Learned:
    """With or without the outputs' errors, whichever is better. `truth` is the fine level's."""
    forms = [blank(runner.problem, form.level)]
    if form.shifts:
        forms.append(with_output_errors(runner, form, fine, z, truth))
    solved = (runner.corrected(own).solve(form.level, z, workload=len(z)) for own in forms)
    gaps = (truth.log_likelihood - own.log_likelihood for own in solved)
    return min(map(with_constant, forms, gaps), key=lambda fit: fit.spread)
