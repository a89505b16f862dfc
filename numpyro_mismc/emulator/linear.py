"""The emulator of a call with very many inputs, such as a value for every cell: ridge regression.

A kernel learns next to nothing of a field's curvature from a few thousand solves. The slopes,
averaged over the posterior, take a few hundred, since they are about as smooth as the prior.

One part of the curvature still moves the posterior, by about a tenth of its sd. Where the outputs
respond more strongly, fewer inputs fit the data, so there is less mass. A `Gained` line holds that
part: one factor on all the slopes, whose log is linear in the inputs.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import TINY, Array, Rng, product
from .box import BoxEmulator, BoxFunction, Solved, scale_of_outputs
from .regression import Regression
from .scales import InputScale, OutputScale, with_components

# The fewer of a regression's solves and inputs, at which its factorisation takes some ten seconds;
# and its solves at most, past which the solver's curvature is nearly all of the error.
MOST_RANK, MOST_SOLVES = 4096, 16384
PENALTIES = 10.0 ** np.arange(-10, 3, 0.5)  # over the largest eigenvalue; the last leaves a mean
NEAR = 2.0  # sds of the outputs, at which a solve counts a quarter, as curvature doubles its error
# An output is logged if that leaves this share of its error. A near tie would log some and not
# their neighbours, and the emulator would bend the small differences between them.
LOG_SHARE = 0.7
TO_CHOOSE_LOGS = 512  # solves
SHARPEST = 1e-3  # added to the variance within each kind of solve, which a few failures understate
LOWER_QUARTILE = 0.32  # of the size of a standard normal
BY_CHANCE = 6.0  # variances by which a regression of pure noise seldom lowers its left-out errors

Tangent = tuple[Array, Array, Array]  # a solve's inputs, outputs and Jacobian


def most_solves(inputs: int) -> int:
    """That a regression on so many inputs learns from."""
    return int(np.clip(MOST_RANK**2 // inputs, MOST_RANK, MOST_SOLVES))


class Gained(NamedTuple):
    line: Regression
    log_gain: Regression
    pivot: Array  # the posterior's mean of the line, which the gain leaves alone
    trust: Array  # the share of the regressed log gain that is kept

    def __call__(self, inputs: Any, xp: Any = np) -> Any:
        gain = xp.exp(self.trust * self.log_gain(inputs, xp))
        return self.pivot + gain * (self.line(inputs, xp) - self.pivot)

    def padded(self) -> "Gained":
        return self


class Linear(NamedTuple):
    """As `training.Trained`. Its errors are alike everywhere, and independent between solves."""

    regression: Regression
    residuals: Array  # the leave-one-out errors
    attention: Array
    inputs: Array
    values: Array

    def spread(self, inputs: Array) -> Array:
        return np.ones(len(inputs))

    @property
    def mean_square(self) -> Array:
        return np.average(self.residuals**2, 0, self.attention)

    def sampling_error(self, inputs: Array, rng: Rng) -> Array:
        """A draw of its slopes' error there: half the gap between fits to two random halves."""
        halves = np.array_split(rng.permutation(len(self.inputs)), 2)
        one, other = (ridge(self.inputs[k], self.values[k], self.attention[k]) for k in halves)
        return (one.regression(inputs) - other.regression(inputs)) / 2


def ridge(inputs: Array, values: Array, weights: Array) -> Linear:
    """Each column has the penalty that leaves it the least leave-one-out error."""
    centre, mean, root = *(np.average(v, 0, weights) for v in (inputs, values)), weights**0.5
    x, y = root[:, None] * (inputs - centre), root[:, None] * (values - mean)
    tall = len(x) > x.shape[1]
    squares, axes = np.linalg.eigh(product(x.T, x) if tall else product(x, x.T))
    kept = squares > PENALTIES[0] ** 1.3 * squares[-1]  # well above their rounding
    squares, axes = squares[kept], axes[:, kept]
    axes = product(x, axes / np.sqrt(squares)) if tall else axes
    along, leverages, top = axes.T @ y, axes**2, squares.max(initial=TINY)

    def left_out(penalty: float) -> Array:
        shrunk = squares / (squares + penalty * top)
        free = 1 - weights / weights.sum() - leverages @ shrunk
        return (y - axes @ (shrunk[:, None] * along)) / np.maximum(free, PENALTIES[0])[:, None]

    errors = np.array([left_out(penalty) for penalty in PENALTIES])
    best = (errors**2).sum(axis=1).argmin(axis=0)
    slope = x.T @ (axes @ (along / (squares[:, None] + PENALTIES[best] * top)))
    flat = np.zeros((len(centre), 0)), np.zeros((0, 0)), np.zeros((0, len(mean)))
    residuals = errors[best, :, np.arange(len(mean))].T / root[:, None]
    return Linear(Regression(centre, *flat, mean, slope), residuals, weights, inputs, values)


def _near(solved: Solved, typical: Array) -> tuple[Array, Array]:
    """The rows of the solves that count, and their weights.

    Among so many inputs all points are equally far apart. Only the outputs show which lie away
    from the posterior, where they are `typical`.
    """
    sizes = np.abs(solved.outputs[-1][solved.worked] - np.nanmedian(typical, axis=0))
    sd = np.fmax(np.nanstd(typical, axis=0), np.quantile(sizes, 0.25, axis=0) / LOWER_QUARTILE)
    weights = 1 / (1 + np.nan_to_num(np.mean((sizes / (NEAR * sd + TINY)) ** 2, axis=1))) ** 2
    best = np.argsort(-weights, kind="stable")[: most_solves(solved.inputs.shape[1])]
    return np.flatnonzero(solved.worked)[best], weights[best] + TINY


def _better_logged(inputs: Array, outputs: Array, weights: Array) -> Array:
    positive = (outputs > 0).all(axis=0)
    both = np.hstack([outputs, np.log(np.where(positive, outputs, 1.0))])
    plain, logged = np.hsplit(ridge(inputs, both, weights).residuals, 2)
    return positive & (weights @ np.abs(logged * outputs) < LOG_SHARE * weights @ np.abs(plain))


def _slope(inputs: InputScale, outputs: OutputScale, tangent: Tangent) -> Array:
    """A Jacobian on the regression's scales, with a row for each input."""
    x, y, jacobian = tangent
    units = np.where(inputs.logs, x, 1.0) / np.where(inputs.basis > 0, inputs.basis, np.inf)
    return outputs.encoded(jacobian.T * units[:, None] / np.where(outputs.logs, y, 1.0))


class Edge(NamedTuple):
    """As `failures.Failures`, with log odds that are linear in the inputs."""

    log_odds: Regression

    def log_chance(self, inputs: Any, xp: Any = np) -> Any:
        return -xp.logaddexp(0.0, -self.log_odds(inputs, xp)[..., 0])


def _edge(inputs: Array, worked: Array) -> Edge:
    """Fisher's discriminant, along a regression's left-out values, which cannot be overfitted."""
    fit = ridge(inputs, worked[:, None].astype(float), np.ones(len(worked)))
    values, line = worked - fit.residuals[:, 0], fit.regression
    good, bad = values[worked].mean(), values[~worked].mean()
    steepness = max(good - bad, 0.0) / (np.var(values - np.where(worked, good, bad)) + SHARPEST)
    mean = steepness * (line.mean - (good + bad) / 2) + np.log(worked.sum() / (~worked).sum())
    return Edge(line._replace(mean=mean, slope=steepness * line.slope))


def _first_layer(
    inputs: Array, values: Array, weights: Array, known: Array, responses: Array
) -> tuple[Linear, Regression, float]:
    """The line, with slopes that are shrunk toward those `known`; the log of its gain; and the
    squared ratio of signal to noise that this shows beyond doubt.
    """
    excess = responses[:, 0] / max(np.average(responses[:, 1], 0, weights), TINY)
    fit = ridge(inputs, np.column_stack([values - inputs @ known, excess]), weights)
    centre, metric, points, none, mean, slope = fit.regression
    line = centre, metric, points, none[:, :-1], mean[:-1] + centre @ known, slope[:, :-1] + known
    log_gain = Regression(centre, metric, points, none[:, -1:], np.zeros(1), slope[:, -1:])
    own = Linear(Regression(*line), fit.residuals[:, :-1], weights, inputs, fit.values[:, :-1])
    before, after = (weights @ v**2 + TINY for v in (excess - mean[-1], fit.residuals[:, -1]))
    seen = np.count_nonzero(responses[:, 1]) * np.log(before / after) - BY_CHANCE
    return own, log_gain, max(seen, 0.0)


def learn_wide_box(
    inputs: InputScale,
    solved: Mapping[Any, Solved],
    effects: tuple[Array, Array],
    tangents: Sequence[Tangent],
    responses: Array,
    signal: float = 0.0,
) -> BoxEmulator:
    """As `box.learn_box`. The first layer's slopes are shrunk toward those of any `tangents`.

    `responses` has a row for each of that layer's solves: a noisy value of its log gain times some
    weight, and that weight. Both are 0 if nothing is known. `signal` is the squared ratio of a
    usual gain to that noise. The gain is shrunk by as much, unless the responses show it larger.
    """
    solved = {name: own._replace(inputs=inputs(own.inputs)) for name, own in solved.items()}
    chosen = [_near(own, effects[0]) for own in solved.values()]
    near = [(own.take(rows), w) for own, (rows, w) in zip(solved.values(), chosen, strict=True)]
    (first, *_), (base, weights) = solved.values(), near[0]
    few = slice(TO_CHOOSE_LOGS)
    logs = _better_logged(base.inputs[few], base.outputs[0][few], weights[few])
    logs &= (base.outputs[0] > 0).all(axis=0)
    outputs = scale_of_outputs(base.outputs[0], weights, logs, list(solved.values()), *effects)
    # Each principal component gets its own penalty. By output, unequal ones would put errors of
    # the large components into the small ones, which the data read just as closely.
    changes = np.vstack([own.values(outputs) * w[:, None] ** 0.5 for own, w in near])
    outputs = with_components(outputs, changes)
    known = np.zeros((len(inputs.centre), 1))
    for tangent in tangents:
        known = known + np.nan_to_num(_slope(inputs, outputs, tangent)) / len(tangents)
    values, *steps = ((v.inputs, outputs.encoded(v.values(outputs)), w) for v, w in near)
    fit, log_gain, seen = _first_layer(*values, known, responses[chosen[0][0]])
    pivot = np.nanmean(outputs.encoded(outputs.plain(effects[0]) - outputs.centre), axis=0)
    fits: list[Any] = [fit, *(ridge(*own) for own in steps)]
    tried, failures = np.isfinite(first.inputs).all(axis=1), None
    if not first.worked[tried].all():
        failures = _edge(first.inputs[tried], first.worked[tried])
    gained = Gained(fit.regression, log_gain, pivot, np.array([1 - 1 / (1 + signal + seen)]))
    layers = gained, *(own.regression for own in fits[1:])
    function = BoxFunction(inputs, outputs, layers, failures)
    return BoxEmulator(function, dict(zip(solved, fits, strict=True)))
