"""The scales on which a solver's inputs and outputs are regressed."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import TINY, Array

MOST_INPUTS = 256  # independent ones for a kernel, whose metric has their number squared
LOG_GAIN = 0.95  # an input is logged if that narrows it by this factor, at its geometric mean
RANK_CUT = 1e-10  # of the largest variance; a field made from few latents has none beyond them
OFF_PLANE = 1e-3  # prior sds of an input, which is more than that cut leaves out
MOST_COMPONENTS = 128  # of the outputs; a solver's thousands are mostly a few smooth shapes
# Fewer will do if all the rest change log L by so little. Each number of them takes a compilation.
FEWER_COMPONENTS, UNSEEN = (8, 32), 0.01
LEAST_WEIGHT = 1e-3  # of an output that seems not to matter, since that is known at few points
AT_A_BOUND = 3  # solves with the same extreme value, such as a concentration of zero
# A sentinel is this many times further from the median than all the sound values, of which there
# must be a few. A smaller gap will do if it occurs twice, which no smooth output does.
GAP, REPEATED_GAP, FEWEST_SOUND = 1e4, 5.0, 4
LARGEST_LOG = 300.0  # whose exponential can still be squared


def _logged(values: Any, logs: Array, xp: Any) -> Any:
    return xp.where(logs, xp.log(xp.where(logs, xp.maximum(values, TINY), 1.0)), values)


class InputScale(NamedTuple):
    """From a solver's inputs to uncorrelated ones, of unit variance under the prior.

    A `wide` one only scales each input, so that slopes on a field are as smooth as its prior.
    """

    logs: Array
    centre: Array
    basis: Array  # a matrix, or a factor for each input

    @property
    def wide(self) -> bool:
        return self.basis.ndim == 1

    def __call__(self, inputs: Any, xp: Any = np) -> Any:
        offsets = _logged(inputs, self.logs, xp) - self.centre
        return offsets * self.basis if self.wide else offsets @ self.basis


def input_scale(inputs: Array, shares: Array | float = 1.0, most: int = MOST_INPUTS) -> InputScale:
    """From draws of the prior, which cost no solves. It is wide if over `most` vary independently.

    Inputs then count by their `shares`, so that a scalar is not lost beside a field.
    """
    positive = inputs.min(axis=0) > 0
    logged = _logged(inputs, positive, np)
    narrowed = logged.std(axis=0) * np.exp(np.where(positive, logged.mean(axis=0), 0.0))
    logs = positive & (narrowed < LOG_GAIN * inputs.std(axis=0))
    values = _logged(inputs, logs, np)
    sd = np.where(shares * np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)
    _, sizes, axes = np.linalg.svd((values - values.mean(axis=0)) / sd, full_matrices=False)
    if (rank := max(int((sizes**2 > RANK_CUT * sizes[0] ** 2).sum()), 1)) > most:
        return InputScale(logs, values.mean(axis=0), np.sqrt(shares) / sd)
    sizes = np.where(sizes > 0, sizes, 1.0)[:rank] / np.sqrt(len(inputs))
    return InputScale(logs, values.mean(axis=0), axes[:rank].T / sizes / sd[:, None])


def spanned(scale: InputScale, prior: Array, inputs: Array) -> Array:
    """By input, whether these lie in the plane of the `prior` draws, off which it is blind."""
    plain = _logged(prior, scale.logs, np) - scale.centre
    off = _logged(inputs, scale.logs, np) - scale.centre
    if scale.wide:
        off = off * (scale.basis == 0)
    else:
        off = off - scale(inputs) @ np.linalg.lstsq(scale(prior), plain)[0]
    return np.abs(off) <= OFF_PLANE * plain.std(axis=0) + RANK_CUT * np.abs(scale.centre)


class OutputScale(NamedTuple):
    """Outputs, or their logs, in units that move the log likelihood about equally."""

    logs: Array
    centre: Array
    unit: Array
    basis: Array | None  # their principal components, if they are many or a line is fitted
    bounds: Array  # the lower and the upper, mostly infinite

    def plain(self, outputs: Array) -> Array:
        """The outputs with their logs taken; NaN where there is none."""
        return np.where(self.logs & ~(outputs > 0), np.nan, _logged(outputs, self.logs, np))

    def encoded(self, change: Array) -> Array:
        """A difference of `plain` values, as a regression sees it."""
        return change / self.unit if self.basis is None else change / self.unit @ self.basis

    def decoded(self, change: Any) -> Any:
        return change * self.unit if self.basis is None else change @ (self.basis.T * self.unit)

    def outputs(self, encoded: Any, xp: Any = np) -> Any:
        """From a regression's value, which is a difference from the centre."""
        values, (low, high) = self.centre + self.decoded(encoded), self.bounds
        if xp is not np or self.logs.any():
            values = xp.where(self.logs, xp.exp(xp.minimum(values, LARGEST_LOG)), values)
        if xp is not np or np.isfinite(self.bounds).any():
            # Not `clip`, whose gradient is NaN under a root of zero.
            values = xp.where(values <= low, low, xp.where(values >= high, high, values))
        return values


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
    """With the principal axes of these differences; only the leading ones, if they are many."""
    _, sizes, axes = np.linalg.svd(changes / scale.unit, full_matrices=False)
    if (count := len(scale.unit)) > MOST_COMPONENTS:
        count = next((n for n in FEWER_COMPONENTS if sizes[n:].sum() < UNSEEN), MOST_COMPONENTS)
    return scale._replace(basis=np.pad(axes[:count].T, ((0, 0), (0, count - len(axes[:count])))))


def without_sentinels(outputs: Array) -> Array:
    """With NaN for the values by which a solver marks a failure, such as -9999 or 1e30.

    They lie beyond a gap that no smooth function leaves. Each distinct value counts once, so they
    are found even where they are most of the solves.
    """
    if len(outputs) <= FEWEST_SOUND:
        return outputs
    ordered = np.sort(outputs, axis=0)
    repeats = np.diff(ordered, axis=0, prepend=np.nan) == 0
    distinct = np.sort(np.where(repeats | np.isinf(ordered), np.nan, ordered), axis=0)
    count, columns = np.isfinite(distinct).sum(axis=0), np.arange(outputs.shape[1])
    middle = distinct[(count - 1) // 2, columns]
    order = np.argsort(np.abs(ordered - middle), axis=0, kind="stable")
    sizes, repeats = (np.take_along_axis(v, order, 0) for v in (np.abs(ordered - middle), repeats))
    repeated = np.append(repeats[2:], repeats[:1], axis=0)
    gaps = sizes[1:] > np.where(repeated, REPEATED_GAP, GAP) * sizes[:-1]
    gaps &= np.cumsum(~repeats, axis=0)[:-1] >= np.maximum(count / 2, FEWEST_SOUND)
    limit = np.where(gaps, sizes[:-1], np.inf).min(axis=0)
    return np.where(np.abs(outputs - middle) > limit, np.nan, outputs)
