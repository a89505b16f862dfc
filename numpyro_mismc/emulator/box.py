"""The emulator of one call of a black box, as a sum of layers.

The first layer is a regression of the outputs at one level. Each other layer is a regression of the
difference between two levels. That is small and smooth, so a few fine solves learn it where the
first layer takes hundreds of coarse ones.
"""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import TINY, Array, Rng
from .failures import failures_of
from .regression import LEAST_SIZE
from .scales import (
    MOST_COMPONENTS,
    InputScale,
    OutputScale,
    output_scale,
    with_bounds,
    with_components,
)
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
NEAR = 10.0  # remoteness of a point that is 8 sds from a cloud in one dimension, or 4 radii in many


class Solved(NamedTuple):
    """The points that one layer learns from."""

    inputs: Array
    outputs: Array  # level x point x output, the finest level last; NaN where a solve failed
    touching: Array  # -1 for a point on a tangent plane, 1 where one touches, and otherwise 0

    @property
    def worked(self) -> Array:
        return np.isfinite(np.hstack([self.inputs, *self.outputs])).all(axis=1)

    def take(self, rows: Array) -> "Solved":
        return Solved(self.inputs[rows], self.outputs[:, rows], self.touching[rows])

    def values(self, scale: OutputScale) -> Array:
        """The outputs less their centre, or the levels' mixed difference, on their own scale."""
        if len(plain := scale.plain(self.outputs)) == 1:
            return plain[0] - scale.centre
        while len(plain) > 1:
            plain = plain[1::2] - plain[::2]
        return plain[0]


class BoxFunction(NamedTuple):
    """Nothing but arrays, for NumPy or for JAX."""

    inputs: InputScale
    outputs: OutputScale
    layers: tuple[Any, ...]  # each is called, and padded, as a `Regression` is
    failures: Any  # None, or what has the `log_chance` of `Failures`

    def parts(self, inputs: Any, xp: Any = np) -> tuple[Any, Any]:
        """The value of each layer along a last axis, and the log chance that a solve works."""
        scaled = self.inputs(inputs, xp)
        chance = 0.0 if self.failures is None else self.failures.log_chance(scaled, xp)
        return xp.stack([layer(scaled, xp) for layer in self.layers], axis=-1), chance

    def padded(self) -> "BoxFunction":
        return self._replace(layers=tuple(own.padded() for own in self.layers))


class BoxEmulator(NamedTuple):
    function: BoxFunction
    layers: dict[Hashable, Trained]  # in the order of the function's

    @property
    def first(self) -> Trained:
        return next(iter(self.layers.values()))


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


def scale_of_outputs(
    values: Array, weights: Array, logs: Array, solved: list[Solved], outputs: Array, slopes: Array
) -> OutputScale:
    """From the first layer's weighted values. `outputs` and `slopes` are as in `learn_box`."""
    every = np.vstack([level for own in solved for level in own.outputs])
    for own in solved[1:]:
        logs = logs & (own.outputs[:, own.worked] > 0).all(axis=(0, 1))
    sizes = np.abs(np.nan_to_num(np.where(logs, slopes * outputs, slopes), posinf=0.0, neginf=0.0))
    scale = output_scale(values, weights, logs, np.quantile(sizes, 0.75, 0))
    return with_bounds(scale, solved[0].outputs[0], every)


def _output_scale(
    kernel: Kernel, cloud: Cloud, solved: list[Solved], *effects: Array
) -> OutputScale:
    examples = _examples(cloud, solved[0], solved[0].outputs[0])
    logs = _better_logged(kernel, cloud, examples)
    scale = scale_of_outputs(examples.values, examples.attention, logs, solved, *effects)
    if len(logs) <= MOST_COMPONENTS:
        return scale
    layers = (_examples(cloud, own, own.values(scale)) for own in solved)
    return with_components(scale, np.vstack([v.values / v.remoteness[:, None] for v in layers]))


def _typical_size(errors: Array, attention: Array) -> float:
    return float(np.exp(np.average(np.log((errors**2).sum(axis=1) + TINY), 0, attention) / 2))


def _layer(kernel: Kernel, cloud: Cloud, scale: OutputScale, solved: Solved, rng: Rng) -> Trained:
    examples = _examples(cloud, solved, scale.encoded(solved.values(scale)))
    return trained(tuned(kernel, cloud, examples, rng), cloud, examples)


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
    matters. The tuning starts from the kernels of `old`.
    """
    cloud, layers = cloud_of(input_scale(cloud_inputs)), dict[Hashable, Trained]()
    solved = {name: own._replace(inputs=input_scale(own.inputs)) for name, own in solved.items()}
    kernel, (first, *_) = old.first.kernel if old else first_kernel(cloud), solved.values()
    scale = _output_scale(kernel, cloud, list(solved.values()), *effects)
    for name, own in solved.items():
        before = old.layers.get(name) if old else None
        layers[name] = _layer(before.kernel if before else kernel, cloud, scale, own, rng)
        kernel = layers[name].kernel
    tried = np.isfinite(first.inputs).all(axis=1)  # the others followed another box's failure
    failures = failures_of(cloud, first.inputs[tried], first.worked[tried])
    regressions = tuple(own.regression for own in layers.values())
    return BoxEmulator(BoxFunction(input_scale, scale, regressions, failures), layers)


def remote_from(box: BoxEmulator, inputs: Array) -> Iterator[Hashable]:
    """The layers that have fewer than `FEWEST_POINTS` near a cloud of scaled inputs."""
    cloud = cloud_of(inputs)
    for name, fit in box.layers.items():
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
    return error(box.layers[name], solved), error(box.first, finer)
