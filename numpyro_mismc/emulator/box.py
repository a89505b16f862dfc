"""The emulator of one call of a black box, as a sum of layers.

The first layer is a regression of the outputs at one level. Each other layer is a regression of the
difference between two levels. That is small and smooth, so a few fine solves learn it where the
first layer takes hundreds of coarse ones.
"""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import TINY, Array, Rng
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
NEAR = 10.0  # remoteness of a point that is 8 sds from a cloud in one dimension, or 4 radii in many
MOST_SURPRISE = 4.0  # factor by which held-out errors may raise the predicted ones


class Solved(NamedTuple):
    """The points that one layer learns from."""

    inputs: Array
    outputs: Array  # level x point x output, the finer of two levels last; NaN where a solve failed
    touching: Array  # -1 for a point on a tangent plane, 1 where one touches, and otherwise 0

    @property
    def worked(self) -> Array:
        return np.isfinite(np.hstack([self.inputs, *self.outputs])).all(axis=1)

    def values(self, scale: OutputScale) -> Array:
        """The outputs less their centre, or the difference of two levels', on their own scale."""
        plain = scale.plain(self.outputs)
        return plain[-1] - (plain[0] if len(plain) > 1 else scale.centre)


class BoxFunction(NamedTuple):
    """Nothing but arrays, for NumPy or for JAX."""

    inputs: InputScale
    outputs: OutputScale
    layers: tuple[Regression, ...]
    failures: Failures | None

    def parts(self, inputs: Any, xp: Any = np) -> tuple[Any, Any]:
        """The value of each layer along a last axis, and the log chance that a solve works."""
        scaled = self.inputs(inputs, xp)
        chance = 0.0 if self.failures is None else self.failures.log_chance(scaled, xp)
        return xp.stack([layer(scaled, xp) for layer in self.layers], axis=-1), chance

    def padded(self) -> "BoxFunction":
        sizes = (2 ** (max(len(own.points), LEAST_SIZE) - 1).bit_length() for own in self.layers)
        return self._replace(layers=tuple(map(Regression.padded, self.layers, sizes)))


class Layer(NamedTuple):
    fit: Trained
    solves: int  # that there were to learn from
    surprise: float = 1.0  # the errors at later solves, over those that an earlier fit predicted


class BoxEmulator(NamedTuple):
    function: BoxFunction
    layers: dict[Hashable, Layer]  # in the order of the function's

    @property
    def first(self) -> Trained:
        return next(iter(self.layers.values())).fit


def _examples(cloud: Cloud, solved: Solved, values: Array) -> Examples:
    """A point that a tangent plane touches has near twins, which give its error away."""
    rows = np.isfinite(values).all(axis=1) & solved.worked
    judged = solved.touching[rows] == 0
    return examples_of(cloud, solved.inputs[rows], values[rows], judged, MOST_POINTS)


def _better_logged(kernel: Kernel, cloud: Cloud, examples: Examples) -> Array:
    """Which outputs are positive, and predicted better through their logs."""
    positive = (examples.values > 0).all(axis=0)
    few = examples.take(np.arange(len(examples.values))[: 2 * LEAST_SIZE])
    both = np.hstack([few.values, np.log(np.where(positive, few.values, 1.0))])
    plain, logged = np.hsplit(leave_one_out(kernel, cloud, few._replace(values=both)), 2)
    gain = np.log(np.abs(plain) + TINY) - np.log(np.abs(logged * few.values) + TINY)
    return positive & (few.attention @ gain > 0) & (np.ptp(few.values, axis=0) > 0)


def _output_scale(
    kernel: Kernel, cloud: Cloud, solved: list[Solved], outputs: Array, slopes: Array
) -> OutputScale:
    examples = _examples(cloud, solved[0], solved[0].outputs[0])
    every = np.vstack([level for own in solved for level in own.outputs])
    logs = _better_logged(kernel, cloud, examples)
    for own in solved[1:]:
        logs &= (own.outputs[:, own.worked] > 0).all(axis=(0, 1))
    sizes = np.abs(np.nan_to_num(np.where(logs, slopes * outputs, slopes), posinf=0.0, neginf=0.0))
    scale = output_scale(examples.values, examples.attention, logs, np.quantile(sizes, 0.75, 0))
    scale = with_bounds(scale, solved[0].outputs[0], every)
    layers = (_examples(cloud, own, own.values(scale)) for own in solved)
    return with_components(scale, np.vstack([v.values / v.remoteness[:, None] for v in layers]))


def _typical_size(errors: Array, attention: Array | None = None) -> float:
    return float(np.exp(np.average(np.log((errors**2).sum(axis=1) + TINY), 0, attention) / 2))


def _surprise(old: Layer, scale: OutputScale, solved: Solved) -> float:
    """By how much the points solved since were worse predicted than was expected."""
    rows = np.flatnonzero(solved.touching >= 0)[old.solves :]
    values = scale.encoded(solved.values(scale))
    if len(rows := rows[np.isfinite(values[rows]).all(axis=1)]) < FEWEST_POINTS:
        return old.surprise
    fit, inputs = old.fit, solved.inputs[rows]
    errors = (values[rows] - fit.regression(inputs)) / fit.spread(inputs)[:, None]
    ratio = _typical_size(errors) / _typical_size(fit.residuals, fit.attention)
    return float(np.clip(ratio, 1.0, MOST_SURPRISE))


def _layer(kernel: Kernel, cloud: Cloud, scale: OutputScale, solved: Solved, rng: Rng) -> Layer:
    examples = _examples(cloud, solved, scale.encoded(solved.values(scale)))
    fit = trained(tuned(kernel, cloud, examples, rng), cloud, examples)
    return Layer(fit, int((solved.touching >= 0).sum()))


def learn_box(
    input_scale: InputScale,
    cloud_inputs: Array,
    solved: Mapping[Any, Solved],
    effects: tuple[Array, Array],
    old: BoxEmulator | None,
    rng: Rng,
) -> BoxEmulator:
    """An emulator that is accurate around `cloud_inputs`, from the solves of each layer.

    `effects` holds some typical outputs, and the derivatives with respect to them of all that
    matters. `old` was learned from the first of the same solves.
    """
    cloud, layers = cloud_of(input_scale(cloud_inputs)), dict[Hashable, Layer]()
    solved = {name: own._replace(inputs=input_scale(own.inputs)) for name, own in solved.items()}
    kernel, (first, *_) = old.first.kernel if old else first_kernel(cloud), solved.values()
    scale = _output_scale(kernel, cloud, list(solved.values()), *effects)
    for name, own in solved.items():
        before = old.layers.get(name) if old else None
        layers[name] = _layer(before.fit.kernel if before else kernel, cloud, scale, own, rng)
        kernel = layers[name].fit.kernel
        if old and before:
            surprise = _surprise(before, old.function.outputs, own)
            layers[name] = layers[name]._replace(surprise=surprise)
    tried = np.isfinite(first.inputs).all(axis=1)  # the others followed another box's failure
    failures = failures_of(cloud, first.inputs[tried], first.worked[tried])
    regressions = tuple(own.fit.regression for own in layers.values())
    return BoxEmulator(BoxFunction(input_scale, scale, regressions, failures), layers)


def with_layer(box: BoxEmulator, name: Hashable, solved: Solved, rng: Rng) -> BoxEmulator:
    """One more layer, which leaves the others as they are."""
    function, last = box.function, list(box.layers.values())[-1].fit
    solved = solved._replace(inputs=function.inputs(solved.inputs))
    layer = _layer(last.kernel, last.cloud, function.outputs, solved, rng)
    function = function._replace(layers=(*function.layers, layer.fit.regression))
    return BoxEmulator(function, box.layers | {name: layer})


def remote_from(box: BoxEmulator, inputs: Array) -> Iterator[Hashable]:
    """The layers that have fewer than `FEWEST_POINTS` near a cloud of scaled inputs."""
    cloud = cloud_of(inputs)
    for name, (fit, *_) in box.layers.items():
        if (cloud.remoteness(fit.offsets + fit.cloud.centre) < NEAR).sum() < FEWEST_POINTS:
            yield name


def errors_compared(box: BoxEmulator, name: Hashable, solved: Solved) -> tuple[float, float]:
    """A layer's typical error, about in nats; and that of learning its finer level directly."""
    scale, cloud = box.function.outputs, box.first.cloud
    solved = solved._replace(inputs=box.function.inputs(solved.inputs))

    def error(fit: Trained, own: Solved) -> float:
        examples = _examples(cloud, solved, scale.encoded(own.values(scale)))
        return _typical_size(leave_one_out(fit.kernel, cloud, examples), examples.attention)

    finer = solved._replace(outputs=solved.outputs[1:])
    return error(box.layers[name].fit, solved), error(box.first, finer)
