"""The emulator of one call of a black box: its coarsest level, plus what each finer one adds.

An increment is small and smooth, so tens of fine solves learn it where the coarsest takes hundreds.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import TINY, Array, Rng
from .extrapolation import Comparison, Extrapolation, compared, extrapolation
from .failures import Failures, failures_of
from .regression import Regression
from .scales import InputScale, OutputScale, output_scale, with_bounds, with_components
from .training import (
    Cloud,
    Examples,
    Kernel,
    Trained,
    cloud_of,
    examples_of,
    first_kernel,
    leave_one_out,
    trained,
    tuned,
)

MOST_POINTS = 2048  # of one regression; its factorisation then takes a fraction of a second
FEWEST_POINTS = 4  # that worked, for leave-one-out errors to mean anything
LEAST_SIZE = 128  # to which a regression is padded, or twice that, ... as each size needs compiling
MOST_SURPRISE = 4.0  # factor by which held-out errors may raise the predicted ones
COMPARED_POINTS = 256  # that choose between an output and its log


class TooFewSolves(Exception):
    """Nearly every solve failed at one level of the ladder, whose number is the argument."""


class Solved(NamedTuple):
    """The points that were solved at one level and at the three below it, where there are any."""

    inputs: Array
    outputs: Array  # level x point x output, with NaN where a solve failed
    touching: Array  # -1 for a point on a tangent plane, 1 where one touches, and otherwise 0

    @property
    def judged(self) -> Array:
        """The points whose leave-one-out errors no near twin gives away."""
        return self.touching == 0


class BoxFunction(NamedTuple):
    """Nothing but arrays, for NumPy or for JAX."""

    inputs: InputScale
    outputs: OutputScale
    increments: tuple[Regression, ...]
    failures: Failures | None

    def __call__(self, inputs: Any, xp: Any = np) -> tuple[Any, Any, Any]:
        """The outputs at the coarsest level and in the limit, and the log chance that it works."""
        scaled = self.inputs(inputs, xp)
        parts = [increment(scaled, xp) for increment in self.increments]
        chance = 0.0 if self.failures is None else self.failures.log_chance(scaled, xp)
        return self.outputs.outputs(parts[0], xp), self.outputs.outputs(sum(parts), xp), chance

    def padded(self) -> "BoxFunction":
        parts = (
            part.padded(2 ** (max(len(part.points), LEAST_SIZE) - 1).bit_length())
            for part in self.increments
        )
        return self._replace(increments=tuple(parts))


class BoxEmulator(NamedTuple):
    function: BoxFunction
    fits: tuple[Trained, ...]  # by level, as is all that follows
    comparisons: tuple[Comparison, ...]  # from level 2 on
    extrapolation: Extrapolation
    surprises: tuple[float, ...]  # held-out errors over the predicted ones
    counts: tuple[int, ...]  # of the points that there were to learn from
    first_errors: tuple[float, float]  # about in nats: of level 1's increment, and of level 1 whole

    def without_coarsest(self) -> "BoxEmulator":
        """What is worth keeping when the ladder starts a level higher."""
        fits = self.fits[0], *self.fits[2:]
        return self._replace(fits=fits, comparisons=self.comparisons[1:], counts=())

    def corrected(self, level: int, outputs: Array, inputs: Array) -> Array:
        """A level's true outputs, extrapolated, plus what the finer levels are emulated to add.

        `outputs` ends with the level's own, after those of the two below it where there are any.
        """
        scale, weights = self.function.outputs, self.extrapolation.levels[level]
        gaps = np.nan_to_num(scale.plain(outputs) - scale.plain(outputs[-1]))
        change = np.tensordot(weights[: level + 1][-len(gaps) :], gaps, 1)
        scaled = self.function.inputs(inputs)
        for increment in self.function.increments[level + 1 :]:
            change = change + scale.decoded(increment(scaled))
        return scale.moved(outputs[-1], change)


def _combined(scale: OutputScale, weights: Array, level: int, solved: Solved) -> Array:
    """A weighted sum of the levels up to `level`, as a difference of plain values."""
    own = weights[: level + 1][-len(solved.outputs) :]
    return np.tensordot(own, scale.plain(solved.outputs) - scale.centre, 1)


def _examples(cloud: Cloud, level: int, solved: Solved, values: Array) -> Examples:
    rows = np.isfinite(values).all(axis=1)
    if (rows & solved.judged).sum() < FEWEST_POINTS:
        raise TooFewSolves(level)
    return examples_of(cloud, solved.inputs[rows], values[rows], solved.judged[rows], MOST_POINTS)


def _better_logged(kernel: Kernel, cloud: Cloud, examples: Examples) -> Array:
    """Which outputs are positive, and predicted better through their logs."""
    positive = (examples.values > 0).all(axis=0)
    few = examples.take(np.arange(len(examples.values))[:COMPARED_POINTS])
    both = np.hstack([few.values, np.log(np.where(positive, few.values, 1.0))])
    plain, logged = np.hsplit(leave_one_out(kernel, cloud, few._replace(values=both)), 2)
    gain = np.log(np.abs(plain) + TINY) - np.log(np.abs(logged * few.values) + TINY)
    return positive & (few.attention @ gain > 0) & (np.ptp(few.values, axis=0) > 0)


def _output_scale(
    kernel: Kernel, cloud: Cloud, base: Solved, latest: tuple[Array, Array]
) -> OutputScale:
    examples, (outputs, slopes) = _examples(cloud, 0, base, base.outputs[0]), latest
    logs = _better_logged(kernel, cloud, examples)
    sizes = np.abs(np.nan_to_num(np.where(logs, slopes * outputs, slopes), posinf=0.0, neginf=0.0))
    return output_scale(examples.values, examples.attention, logs, np.quantile(sizes, 0.75, 0))


def _comparison(cloud: Cloud, scale: OutputScale, level: int, own: Solved) -> Comparison:
    steps = np.hstack(list(np.diff(scale.plain(own.outputs), axis=0) / scale.unit))
    examples = _examples(cloud, level, own, steps)
    steps = np.array(np.hsplit(examples.values, len(own.outputs) - 1))
    return compared(steps, examples.attention / np.sqrt((steps[-2:] ** 2).sum((0, 2)) + TINY))


def _typical_size(errors: Array, attention: Array | None = None) -> float:
    return float(np.exp(np.average(np.log((errors**2).sum(axis=1) + TINY), 0, attention) / 2))


def _surprise(old: BoxEmulator, level: int, solved: Solved) -> float:
    """By how much the points solved since were worse predicted than was expected."""
    rows = np.flatnonzero(solved.touching >= 0)[old.counts[level] :]
    new = Solved(solved.inputs[rows], solved.outputs[:, rows], solved.touching[rows])
    scale, fit = old.function.outputs, old.fits[level]
    values = scale.encoded(_combined(scale, old.extrapolation.increments[level], level, new))
    worked = np.isfinite(values).all(axis=1)
    if worked.sum() < FEWEST_POINTS:
        return old.surprises[level]
    inputs = new.inputs[worked]
    errors = (values[worked] - fit.regression(inputs)) / fit.spread(inputs)[:, None]
    ratio = _typical_size(errors) / _typical_size(fit.residuals, fit.attention)
    return float(np.clip(ratio, 1.0, MOST_SURPRISE))


def _first_errors(
    fits: Sequence[Trained], scale: OutputScale, first: Solved, increment: Examples
) -> tuple[float, float]:
    cloud, whole = fits[0].cloud, scale.encoded(scale.plain(first.outputs[1]) - scale.centre)
    pairs = (fits[1].kernel, increment), (fits[0].kernel, _examples(cloud, 1, first, whole))
    small, large = (_typical_size(leave_one_out(k, cloud, own), own.attention) for k, own in pairs)
    return small, large


def learn_box(
    input_scale: InputScale,
    cloud_inputs: Array,
    solved: Sequence[Solved],
    latest: tuple[Array, Array],
    ladder: tuple[Sequence[float], float],
    old: BoxEmulator | None,
    rng: Rng,
) -> BoxEmulator:
    """An emulator that is accurate around `cloud_inputs`, from the solves at each level.

    `latest` holds some recent outputs, and the derivatives with respect to them of all that
    matters. `ladder` is as in `extrapolation`. `old` was learned from the first of the same solves.
    """
    cloud = cloud_of(input_scale(cloud_inputs))
    solved = [own._replace(inputs=input_scale(own.inputs)) for own in solved]
    kernels = [fit.kernel for fit in old.fits] if old else [first_kernel(cloud)]
    scale = _output_scale(kernels[0], cloud, solved[0], latest)
    scale = with_bounds(scale, solved[0].outputs[0], np.vstack([s.outputs[-1] for s in solved]))
    comparisons = [_comparison(cloud, scale, k, solved[k]) for k in range(2, len(solved))]
    if old and old.comparisons:  # a start that has been left still shows how the misses fall
        comparisons[0] = comparisons[0]._replace(misses=old.comparisons[0].misses)
    limit = extrapolation(comparisons, *ladder)
    examples = [
        _examples(cloud, k, own, _combined(scale, limit.increments[k], k, own))
        for k, own in enumerate(solved)
    ]
    changes = np.concatenate([own.values / own.remoteness[:, None] for own in examples])
    scale, fits = with_components(scale, changes), list[Trained]()
    examples = [own._replace(values=scale.encoded(own.values)) for own in examples]
    for k, own in enumerate(examples):
        kernel = kernels[k] if k < len(kernels) else fits[-1].kernel
        fits.append(trained(tuned(kernel, cloud, own, rng), cloud, own))
    surprises = tuple(
        _surprise(old, k, own) if old and k < len(old.counts) else 1.0
        for k, own in enumerate(solved)
    )
    tried = np.isfinite(solved[0].inputs).all(axis=1)  # the others followed another box's failure
    worked = np.isfinite(solved[0].outputs[0]).all(axis=1)
    failures = failures_of(cloud, solved[0].inputs[tried], worked[tried])
    function = BoxFunction(input_scale, scale, tuple(fit.regression for fit in fits), failures)
    errors = _first_errors(fits, scale, solved[1], examples[1]) if len(fits) > 1 else (0.0, 0.0)
    counts = tuple(int((own.touching >= 0).sum()) for own in solved)
    return BoxEmulator(function, tuple(fits), tuple(comparisons), limit, surprises, counts, errors)
