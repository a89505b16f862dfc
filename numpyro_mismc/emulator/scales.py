"""The scales on which a solver's inputs and outputs are regressed."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import TINY, Array

LOG_GAIN = 0.95  # an input is logged if that narrows it by this factor, at its geometric mean
RANK_CUT = 1e-10  # of the largest variance; a field made from few latents has none beyond them
OFF_PLANE = 1e-3  # prior sds of an input, which is more than that cut leaves out
MOST_COMPONENTS = 128  # of the outputs; a solver's thousands are mostly a few smooth shapes
LEAST_WEIGHT = 1e-3  # of an output that seems not to matter, since that is known at few points
AT_A_BOUND = 3  # solves with the same extreme value, such as a concentration of zero
LARGEST_LOG = 300.0  # whose exponential can still be squared


def _logged(values: Any, logs: Array, xp: Any) -> Any:
    return xp.where(logs, xp.log(xp.where(logs, xp.maximum(values, TINY), 1.0)), values)


class InputScale(NamedTuple):
    """From a solver's inputs to uncorrelated ones, of unit variance under the prior."""

    logs: Array
    centre: Array
    basis: Array

    def __call__(self, inputs: Any, xp: Any = np) -> Any:
        return (_logged(inputs, self.logs, xp) - self.centre) @ self.basis


def input_scale(inputs: Array) -> InputScale:
    """From draws of the prior, which cost no solves."""
    positive = inputs.min(axis=0) > 0
    logged = _logged(inputs, positive, np)
    narrowed = logged.std(axis=0) * np.exp(np.where(positive, logged.mean(axis=0), 0.0))
    logs = positive & (narrowed < LOG_GAIN * inputs.std(axis=0))
    values = _logged(inputs, logs, np)
    sd = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)
    _, sizes, axes = np.linalg.svd((values - values.mean(axis=0)) / sd, full_matrices=False)
    rank = max(int((sizes**2 > RANK_CUT * sizes[0] ** 2).sum()), 1)
    sizes = np.where(sizes > 0, sizes, 1.0)[:rank] / np.sqrt(len(inputs))
    return InputScale(logs, values.mean(axis=0), axes[:rank].T / sizes / sd[:, None])


def spanned(scale: InputScale, prior: Array, inputs: Array) -> Array:
    """Which inputs lie in the plane of those `prior` draws, off which the scale is blind."""
    plain = _logged(prior, scale.logs, np) - scale.centre
    loadings = np.linalg.lstsq(scale(prior), plain)[0]
    off = _logged(inputs, scale.logs, np) - scale.centre - scale(inputs) @ loadings
    slack = OFF_PLANE * plain.std(axis=0) + RANK_CUT * np.abs(scale.centre)
    return (np.abs(off) <= slack).all(axis=1)


class OutputScale(NamedTuple):
    """Outputs, or their logs, in units that move the log likelihood about equally."""

    logs: Array
    centre: Array
    unit: Array
    basis: Array | None  # their principal components, if they are many
    bounds: Array  # the lower and the upper, mostly infinite

    def plain(self, outputs: Array) -> Array:
        """The outputs with their logs taken; NaN where there is none."""
        return np.where(self.logs & ~(outputs > 0), np.nan, _logged(outputs, self.logs, np))

    def encoded(self, change: Array) -> Array:
        """A difference of `plain` values, as a regression sees it."""
        return change / self.unit if self.basis is None else change / self.unit @ self.basis

    def decoded(self, change: Any) -> Any:
        return (change if self.basis is None else change @ self.basis.T) * self.unit

    def outputs(self, encoded: Any, xp: Any = np) -> Any:
        """From a regression's value, which is a difference from the centre."""
        plain = self.centre + self.decoded(encoded)
        values = xp.where(self.logs, xp.exp(xp.minimum(self.logs * plain, LARGEST_LOG)), plain)
        low, high = self.bounds  # not `clip`, whose gradient is NaN under a root of zero
        return xp.where(values <= low, low, xp.where(values >= high, high, values))


def output_scale(outputs: Array, attention: Array, logs: Array, slopes: Array) -> OutputScale:
    """`slopes` are typical derivatives of what matters, with respect to each output or its log."""
    plain = _logged(outputs, logs, np)
    centre = np.average(plain, 0, attention)
    spread = np.sqrt(np.average((plain - centre) ** 2, 0, attention))
    spread = np.where(np.ptp(plain, axis=0) > 0, np.maximum(spread, TINY), 1.0)
    effect = np.nan_to_num(slopes * spread, posinf=0.0)
    unit = spread / np.maximum(effect, LEAST_WEIGHT * effect.max() or 1.0)
    return OutputScale(logs, centre, unit, None, np.outer([-np.inf, np.inf], np.ones(len(unit))))


def with_bounds(scale: OutputScale, coarsest: Array, every: Array) -> OutputScale:
    """A value that the coarsest level keeps giving, and that no level passes, is a bound."""
    ends = np.array([np.fmin.reduce(every), np.fmax.reduce(every)])
    repeated = (coarsest[:, None] == ends).sum(axis=0) >= AT_A_BOUND
    return scale._replace(bounds=np.where(repeated, ends, scale.bounds))


def with_components(scale: OutputScale, changes: Array) -> OutputScale:
    """If the outputs are many, keep only the directions that best explain these differences."""
    if len(scale.unit) <= MOST_COMPONENTS:
        return scale
    axes = np.linalg.svd(changes / scale.unit, full_matrices=False)[2][:MOST_COMPONENTS]
    return scale._replace(basis=np.pad(axes.T, ((0, 0), (0, MOST_COMPONENTS - len(axes)))))
