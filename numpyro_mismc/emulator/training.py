"""Fit a regression that is accurate on a cloud of points, such as a posterior's.

Two things make few solves go far. The kernel's metric is a full matrix, tuned on the leave-one-out
errors, so it finds the few directions along which the function bends. And a point far from the
cloud counts as noisy, so that the wild values there cannot spoil the fit where it matters.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular
from scipy.optimize import Bounds, minimize
from scipy.spatial.distance import cdist

from ..arrays import TINY, Array, Rng
from .regression import Regression, closeness, correlation

FIRST_LENGTH = 5.0  # of the kernel, in radii of the cloud: most solvers are nearly quadratic there
ROUND_SHARE = 0.05  # of the metric that is reset to round at each fit, so no direction is lost
STIFFNESS = 4.0  # penalty on a change of metric, in units of one point's log error
ITERATIONS = 30  # of the optimiser in one fit; the next fit goes on from there
# The points that tune the kernel, at a cost of their number cubed.
TUNING_PER_INPUT, FEWEST_TUNING, MOST_TUNING = 16, 256, 768
JITTER = 1e-12  # of each point's own variance, without which the factorisation fails
ALIKE = 100  # points whose rounding that covers, since it adds up where they nearly coincide
THINNEST = 1e-10  # variance of the cloud in any direction, over that in its widest
FARTHEST = 1e4  # remoteness; a point that far out carries no weight
WILD = 10.0  # times the cloud's own values, per unit of remoteness, that a smooth function stays in
ATTENTION = 2  # the power of remoteness by which a point's own error counts less
# The logs of the kernel's scale, the trend's variance, the nugget and that of far points; and the
# power of remoteness in the last. Then their bounds.
FIRST_SETTINGS = np.array([0.0, 0.0, -14.0, -14.0, 4.0])
BOUNDS = ((-2.0, 2.0), (-6.0, 8.0), (-23.0, 0.0), (-23.0, 0.0), (2.0, 8.0))
# Changes of those that are tried first, since a nugget that is far too small has no gradient.
LEAPS = [(0, 0, 0, 0, 0), (0, 0, 5, 0, 0), (0, 0, -5, 0, 0), (0, 0, 0, 6, 0), (0, 0, 0, -4, 0)]
# Nor has the length of a kernel that takes the function's finer features for noise. So these are
# tried too, in radii of the cloud, and this share of its own.
SHORT_LENGTHS, SHORTER = (1.0, 0.2), 1 / 7
DECISIVE = 1.0  # fall in the loss that a leap in length needs; among few points chance gives half
# A kernel far shorter than the points' spacing predicts as well as a nugget does, but has a spike
# at each point that no chain can follow. So a short one must beat the first with these nuggets.
NUGGETS, SMOOTHNESS = (-8.0, -4.0, 0.0), 0.2  # their logs, and the fall in the loss that it needs


class Cloud(NamedTuple):
    """Where the regression is to be accurate."""

    centre: Array
    whiten: Array  # takes offsets to where the cloud is round, with a radius of 1
    points: Array  # there

    def remoteness(self, inputs: Array) -> Array:
        """1 within the cloud, and growing as the squared distance to its nearest point."""
        size = len(self.centre)
        nearest = cdist((inputs - self.centre) @ self.whiten, self.points, "sqeuclidean").min(1)
        return np.maximum(size * (1 + nearest) / (2 * size + 4), 1.0)


def cloud_of(inputs: Array) -> Cloud:
    centre = inputs.mean(axis=0)
    values, axes = np.linalg.eigh((inputs - centre).T @ (inputs - centre) / len(inputs))
    whiten = axes / np.sqrt(len(values) * np.maximum(values, THINNEST * values[-1] or 1.0))
    return Cloud(centre, whiten, (inputs - centre) @ whiten)


class Kernel(NamedTuple):
    """The covariance of the Gaussian process, up to a factor."""

    metric: Array
    settings: Array  # see FIRST_SETTINGS

    @property
    def trend(self) -> float:
        return float(np.exp(self.settings[1]))

    def nuggets(self, remoteness: Array) -> tuple[float, Array]:
        """The noise of every point, and what each has besides for being far away."""
        near, far, power = self.settings[2:]
        return float(np.exp(near)), np.exp(far) * (remoteness**power - 1)

    def between(self, cloud: Cloud, a: Array, b: Array) -> Array:
        """`a` and `b` are offsets from the cloud's centre."""
        linear = 1 + (a @ cloud.whiten) @ (b @ cloud.whiten).T
        return correlation(a @ self.metric, b @ self.metric) + self.trend * linear

    def factor(self, cloud: Cloud, offsets: Array, remoteness: Array) -> Array:
        covariance = self.between(cloud, offsets, offsets)
        nuggets = np.add(*self.nuggets(remoteness))
        return _factor(covariance, nuggets, offsets @ self.metric)


def _factor(covariance: Array, nuggets: Array | float, points: Array) -> Array:
    """The distances between `points` are rounded in proportion to their squared norms."""
    diagonal = np.diag_indices(len(covariance))
    jitter = JITTER * (1 + len(points) / ALIKE)
    covariance[diagonal] += nuggets + jitter * (covariance[diagonal] + (points**2).sum(axis=1))
    return cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)


def _inverse(factor: Array) -> Array:
    half = lapack.dpotri(factor, lower=1)[0]
    return half + np.tril(half, -1).T


def first_kernel(cloud: Cloud) -> Kernel:
    return Kernel(cloud.whiten / FIRST_LENGTH, FIRST_SETTINGS)


def _rounder(kernel: Kernel, cloud: Cloud) -> Kernel:
    """Mixed with a little of the metric in which the cloud is round."""
    on_cloud = np.linalg.solve(cloud.whiten, kernel.metric)
    values, axes = np.linalg.eigh(on_cloud @ on_cloud.T)
    values = (1 - ROUND_SHARE) * np.maximum(values, 0.0) + ROUND_SHARE * values.mean()
    return kernel._replace(metric=cloud.whiten @ axes * np.sqrt(values))


class Examples(NamedTuple):
    """What a regression learns from, one row each."""

    offsets: Array  # of the inputs, from the cloud's centre
    values: Array
    remoteness: Array
    attention: Array  # how much each one's leave-one-out error counts

    def take(self, rows: Array) -> "Examples":
        return Examples._make(column[rows] for column in self)


def examples_of(cloud: Cloud, inputs: Array, values: Array, judged: Array, most: int) -> Examples:
    """The nearest to the cloud. Those that are not `judged` have a twin that gives them away."""
    remoteness = cloud.remoteness(inputs)
    # A cloud that has shrunk away from its points must still lean on enough for a trend.
    enough = np.sort(remoteness)[: 2 * len(cloud.centre) + 8][-1]
    remoteness = np.maximum(remoteness / enough, 1.0)
    # No noise could swamp a solver that has blown up, so its values make it remote too.
    sizes = np.abs(values - np.median(values[within := remoteness == 1], axis=0)).max(axis=1)
    remoteness = np.maximum(remoteness, sizes / (WILD * sizes[within].max() + TINY))
    rows = np.lexsort((-np.arange(len(inputs)), remoteness))[:most]  # the newest among equals
    attention = np.where(judged, remoteness**-ATTENTION, TINY)
    whole = Examples(inputs - cloud.centre, values, remoteness, attention)
    return whole.take(rows[remoteness[rows] < FARTHEST])


def leave_one_out(kernel: Kernel, cloud: Cloud, examples: Examples) -> Array:
    """Each example's error, when it is predicted from the others."""
    inverse = _inverse(kernel.factor(cloud, examples.offsets, examples.remoteness))
    centred = examples.values - np.average(examples.values, 0, examples.attention)
    return inverse @ centred / np.diag(inverse)[:, None]


def _loss(step: Array, first: Kernel, cloud: Cloud, examples: Examples) -> tuple[float, Array]:
    """The mean log of the squared leave-one-out errors, and its gradient.

    `step` holds the settings, and then the relative change of the metric.
    """
    offsets, values, remoteness, attention = examples
    kernel, change = _changed(first, step), step[len(BOUNDS) :]
    base, round_ = offsets @ first.metric, offsets @ cloud.whiten
    points, (nugget, far) = offsets @ kernel.metric, kernel.nuggets(remoteness)
    near, linear = closeness(points, points), kernel.trend * (1 + round_ @ round_.T)
    curved = near * near * near
    inverse = _inverse(_factor(curved + linear, nugget + far, points))
    precision = np.diag(inverse)[:, None]
    errors, share = (weights := inverse @ values) / precision, attention / attention.sum()
    squares = (errors**2).sum(axis=1) + TINY
    pull = 2 * errors / precision * (share / squares)[:, None]
    cross = inverse @ pull @ weights.T
    by_entry = (inverse * (pull * errors).sum(axis=1)) @ inverse - (cross + cross.T) / 2
    by_square, own = -3 * by_entry * curved * near, np.diag(by_entry)
    by_point = 4 * (by_square.sum(axis=1)[:, None] * points - by_square @ points)
    by_power = own @ ((far + np.exp(step[3])) * np.log(remoteness))
    by_setting = np.vdot(by_point, points), np.vdot(by_entry, linear), nugget * own.sum(), own @ far
    penalty = STIFFNESS / attention.sum()
    by_change = np.exp(step[0]) * (base.T @ by_point).ravel() + 2 * penalty * change
    loss = share @ np.log(squares) + penalty * change @ change
    return float(loss), np.r_[by_setting, by_power, by_change]


def _changed(first: Kernel, step: Array) -> Kernel:
    size = len(first.metric)
    change = np.eye(size) + step[len(BOUNDS) :].reshape(size, size)
    return Kernel(np.exp(step[0]) * first.metric @ change, np.append(0.0, step[1 : len(BOUNDS)]))


def _starts(first: Kernel, cloud: Cloud) -> Iterator[tuple[Kernel, float]]:
    """The kernels that the tuning may start from, each with a handicap on its loss."""
    for leap in LEAPS:
        yield first._replace(settings=np.clip(first.settings + leap, *np.transpose(BOUNDS))), 0.0
    own = len(cloud.centre) ** 0.5 / np.linalg.norm(np.linalg.solve(cloud.whiten, first.metric))
    for length in (SHORTER * own, *SHORT_LENGTHS):
        yield Kernel(first.metric * own / length, FIRST_SETTINGS), DECISIVE
    for nugget in NUGGETS if own < max(SHORT_LENGTHS) else ():
        settings = np.r_[FIRST_SETTINGS[:2], nugget, nugget, FIRST_SETTINGS[-1]]
        yield first_kernel(cloud)._replace(settings=settings), -SMOOTHNESS


def tuned(kernel: Kernel, cloud: Cloud, examples: Examples, rng: Rng) -> Kernel:
    """A better kernel for these examples, from a random part of them if they are many."""
    size = len(cloud.centre)
    most = int(np.clip(TUNING_PER_INPUT * size, FEWEST_TUNING, MOST_TUNING))
    priority = examples.remoteness**ATTENTION * rng.standard_exponential(len(examples.offsets))
    few, first = examples.take(np.argsort(priority)[:most]), _rounder(kernel, cloud)
    values = few.values - np.average(few.values, 0, few.attention)
    if not values.any():
        return first
    few = few._replace(values=values / np.abs(values).max())

    def at(start: Kernel) -> tuple[Array, Kernel, Cloud, Examples]:
        return np.append(start.settings, np.zeros(size**2)), start, cloud, few

    first, _ = min(_starts(first, cloud), key=lambda own: _loss(*at(own[0]))[0] + own[1])
    lower, upper = np.transpose([*BOUNDS, *[(-np.inf, np.inf)] * size**2])
    found = minimize(
        _loss,
        at(first)[0],
        (first, cloud, few),
        "L-BFGS-B",
        jac=True,
        bounds=Bounds(lower, upper),
        options={"maxiter": ITERATIONS, "maxfun": 2 * ITERATIONS},
    )
    return _changed(first, found.x)


class Trained(NamedTuple):
    """A regression, with what it takes to say how wrong it may be."""

    regression: Regression
    kernel: Kernel
    cloud: Cloud
    offsets: Array
    factor: Array  # Cholesky's, of the examples' covariance
    residuals: Array  # the leave-one-out errors, each over its `spread`
    attention: Array

    def _explained(self, offsets: Array) -> Array:
        cross = self.kernel.between(self.cloud, self.offsets, offsets)
        return solve_triangular(self.factor, cross, lower=True, check_finite=False)

    def spread(self, inputs: Array) -> Array:
        """The process's standard deviation: the errors there are about this times `residuals`."""
        offsets = inputs - self.cloud.centre
        whole = 1 + self.kernel.trend * (1 + ((offsets @ self.cloud.whiten) ** 2).sum(axis=1))
        left = np.maximum(whole - (self._explained(offsets) ** 2).sum(axis=0), JITTER * whole)
        return np.sqrt(left + np.exp(self.kernel.settings[2]))

    def error_correlation(self, inputs: Array) -> Array:
        offsets, spread = inputs - self.cloud.centre, self.spread(inputs)
        explained = self._explained(offsets)
        covariance = self.kernel.between(self.cloud, offsets, offsets) - explained.T @ explained
        np.fill_diagonal(covariance, spread**2)
        return np.clip(covariance / np.outer(spread, spread), -1.0, 1.0)


def trained(kernel: Kernel, cloud: Cloud, examples: Examples) -> Trained:
    offsets, values, remoteness, attention = examples
    factor, mean = kernel.factor(cloud, offsets, remoteness), np.average(values, 0, attention)
    weights = cho_solve((factor, True), values - mean, check_finite=False)
    slope = kernel.trend * cloud.whiten @ ((offsets @ cloud.whiten).T @ weights)
    mean = mean + kernel.trend * weights.sum(axis=0)
    points = offsets @ kernel.metric
    regression = Regression(cloud.centre, kernel.metric, points, weights, mean, slope)
    precision = (lapack.dtrtri(factor, lower=1)[0] ** 2).sum(axis=0)
    residuals = weights / np.sqrt(precision)[:, None]
    return Trained(regression, kernel, cloud, offsets, factor, residuals, attention)
