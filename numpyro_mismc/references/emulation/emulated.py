"""A model under its emulators: what they predict at each level, and how wrong that may be."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import product, repeat
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Level, Rng, shifted
from ...emulator.box import BoxEmulator, remote_from
from ...emulator.linear import Linear
from ...model.extrapolation import Extrapolation
from ...model.given import CHUNK, Given, extrapolated, given, given_encoded, inputs_of
from ...model.opened import Emulators, Port
from ...model.problem import Problem

# The base level, or the corners of a difference that is learned, from the coarsest to the finest.
Layer = tuple[Level, ...]
ROWS = 4  # of a call under `jax.vmap`, that stand for all in choosing where to solve
REPLICATES = 8  # simulated solves of each point, whose mean square is then good to a half


def alike(problem: Problem, one: Level, other: Level) -> bool:
    """Whether only the black boxes' values tell two levels apart, so one emulator serves both."""
    return problem.at(one).opened.digest == problem.at(other).opened.digest


def mixed_layer(base: Level, index: Level) -> Layer:
    """The mixed difference at an index. Those of a box add up to its finest level exactly."""
    ranges = (range(max(value - 1, low), value + 1) for value, low in zip(index, base, strict=True))
    return tuple(product(*ranges))


def layer_at(start: Level, axis: int, value: int) -> Layer:
    """The layer that takes one direction up to this value, beyond the start."""
    finer = shifted(start, axis, value - start[axis])
    return shifted(finer, axis, -1), finer


class Points(NamedTuple):
    """What the emulators say, one row a point."""

    z: Array
    parts: list[Array]  # by call: point x row x component x layer
    log_chance: Array  # that every solve works
    values: Given  # if they do, at the finest level that has been learned

    @property
    def log_likelihood(self) -> Array:
        return self.values.logs + self.log_chance


class Emulated(NamedTuple):
    problem: Problem
    boxes: tuple[BoxEmulator, ...]  # one for each call
    rule: Extrapolation  # of the levels; its factors may all be zero
    # By call, the mean error at levels that no layer has learned, as one central solve shows it.
    shifts: Mapping[Level, list[Array]] = MappingProxyType({})

    @property
    def layers(self) -> list[Layer]:
        return list(self.boxes[0].layers)  # type: ignore[arg-type]

    @property
    def base(self) -> Level:
        return self.layers[0][0]

    @property
    def top(self) -> Level:
        """The finest level that has been learned."""
        return tuple(map(max, zip(*(layer[-1] for layer in self.layers), strict=True)))

    @property
    def calls(self) -> Iterator[tuple[BoxEmulator, Port]]:
        return zip(self.boxes, self.problem.at(self.base).opened.ports, strict=True)

    def nearest(self, level: Level) -> Level:
        """The level that stands for this one: itself, unless more than the solver changes there."""
        steps = (shifted(self.base, k, own - self.base[k]) for k, own in enumerate(level))
        same = [alike(self.problem, self.base, own) for own in steps]
        return tuple(np.where(same, level, self.top).astype(int).tolist())

    def plain_weights(self, level: Level) -> Array:
        """Of the layers, in the outputs of a level as its solver gives them.

        A layer counts once the level has reached it in each direction that it refines. Beyond the
        last, the steps go on shrinking by the ratio that Richardson's rule assumes.
        """
        first, last = (np.array([own[end] for own in self.layers]) for end in (0, -1))
        weights = ((last <= level) | (last == first)).all(axis=1).astype(float)
        for axis, (c, top) in enumerate(zip(self.rule.factors, self.top, strict=True)):
            if c and level[axis] > top:
                finest = (first[:, axis] < top) & (last[:, axis] == top)
                weights[finest] *= 1 + c - c * (c / (1 + c)) ** (level[axis] - top)
        return weights

    def weights(self, level: Level) -> Array:
        """The same with the extrapolation."""
        own = self.plain_weights(level := self.nearest(level))
        return own + sum(c * (own - self.plain_weights(v)) for c, v in self.rule.coarser(level))

    def emulators(self, power: float = 1.0, offset: float = 0.0) -> Emulators:
        """At the finest level, for JAX. The arguments flatten the likelihood."""
        functions = tuple(box.function.padded() for box in self.boxes)
        return Emulators(functions, self.weights(self.top), np.array([power, offset]))

    def _outputs(self, encoded: list[Array]) -> Array:
        pairs = zip(self.boxes, encoded, strict=True)
        parts = [box.function.outputs.outputs(own).reshape(len(own), -1) for box, own in pairs]
        return np.hstack(parts) if parts[1:] else parts[0]  # which saves a copy

    def at(self, z: Array) -> Points:
        opened, parts = self.problem.at(self.base).opened, [np.zeros(0)] * len(self.boxes)
        coarse, log_chance = np.zeros((len(z), opened.output_size)), np.zeros(len(z))
        for stage in opened.stages:  # a call that feeds on another takes its coarsest outputs
            inputs = inputs_of(self.problem, self.base, z, coarse, CHUNK)
            for call, (box, port) in enumerate(self.calls):
                if port.stage == stage:
                    rows = port.inputs_in(inputs).reshape(len(z), port.rows, -1)
                    parts[call], chance = box.function.parts(rows)
                    log_chance += np.sum(np.atleast_2d(chance), axis=1) * port.read
                    if stage < opened.stages[-1]:
                        own = box.function.outputs.outputs(parts[call][..., 0])
                        coarse[:, port.outputs] = own.reshape(len(z), -1)
        outputs = self._outputs([own @ self.weights(self.top) for own in parts])
        values = given(self.problem, self.base, z, outputs)
        return Points(z, parts, log_chance, values._replace(inputs=inputs))

    def outputs_at(self, points: Points, level: Level) -> Array:
        """As the solver would give them, with no extrapolation."""
        pairs = zip(points.parts, self.shifts.get(level, repeat(0.0)), strict=False)
        return self._outputs([part @ self.plain_weights(level) + shift for part, shift in pairs])

    def at_level(self, points: Points, level: Level) -> tuple[Given, Given]:
        """A level's emulated values, with the extrapolation and without it."""
        if level == self.top and not any(self.rule.factors):
            return points.values, points.values
        outputs = partial(self.outputs_at, points)
        return extrapolated(self.problem, self.rule, self.nearest(level), points.z, outputs)

    def misses(self, points: Points, level: Level, outputs: Array) -> list[Array]:
        """By call, these true outputs less what the layers give, on the regressions' scale."""
        found = []
        for (box, port), part in zip(self.calls, points.parts, strict=True):
            scale = box.function.outputs
            true = scale.encoded(scale.plain(port.outputs_in(outputs)) - scale.centre)
            found.append(true.reshape(part.shape[:-1]) - part @ self.plain_weights(level))
        return found

    def weighted(self, points: Points, weights: Array) -> Given:
        """The values under any weights of the layers."""
        outputs = self._outputs([part @ weights for part in points.parts])
        return given(self.problem, self.base, points.z, outputs)

    def scaled_inputs(self, points: Points) -> list[Array]:
        """By call, with a row for each solve."""
        return [box.function.inputs(own.inputs_in(points.values.inputs)) for box, own in self.calls]

    def flat_inputs(self, points: Points) -> Array:
        """The same with a row for each point."""
        own = [inputs.reshape(len(points.z), -1) for inputs in self.scaled_inputs(points)]
        return np.nan_to_num(np.hstack(own))

    def remote_layers(self, points: Points) -> list[Layer]:
        """The layers with too few solves near these points for their errors there to be known."""
        pairs = zip(self.boxes, self.scaled_inputs(points), strict=True)
        remote = {layer for box, inputs in pairs for layer in remote_from(box, inputs)}
        return [layer for layer in self.layers if layer in remote]

    def simulated(
        self, points: Points, weights: Array, rng: Rng, read: bool | None = None
    ) -> Iterator[Given]:
        """What true solves might show, if the layers' errors enter with these weights.

        Each error is a leave-one-out residual, scaled by the regression's uncertainty at the point.
        If `read` is given, only the calls that the likelihood reads err, or only the others.
        """
        finest, sizes = [own @ self.weights(self.top) for own in points.parts], []
        for call, ((box, port), inputs) in enumerate(
            zip(self.calls, self.scaled_inputs(points), strict=True)
        ):
            for weight, fit in zip(weights, box.layers.values(), strict=True):
                if weight and read in (None, port.read):
                    sizes.append((call, fit, weight * fit.spread(inputs)[:, None]))
        scales = [box.function.outputs for box in self.boxes]
        for _ in range(REPLICATES):
            encoded = list(finest)
            for call, fit, size in sizes:
                rows = rng.choice(
                    len(fit.attention), len(size), p=fit.attention / fit.attention.sum()
                )
                errors = size * (fit.residuals[rows] * rng.choice([-1.0, 1.0], size.shape))
                encoded[call] = encoded[call] + errors.reshape(finest[call].shape)
            yield given_encoded(self.problem, self.base, points.z, scales, encoded)

    def resampled(self, points: Points, rng: Rng) -> Array:
        """The outputs at the finest level, had the linear emulators learned from other solves."""
        encoded = [own @ self.weights(self.top) for own in points.parts]
        for box, own, inputs in zip(self.boxes, encoded, self.scaled_inputs(points), strict=True):
            if isinstance(fit := box.layers[self.layers[0]], Linear):
                own += fit.sampling_error(inputs, rng).reshape(own.shape)
        return self._outputs(encoded)

    def error_correlation(self, points: Points, layer: Layer) -> Array:
        """Between a layer's errors at these points. The first layer stands in for a new one."""
        layer = layer if layer in self.layers else self.layers[0]
        pairs = zip(self.calls, self.scaled_inputs(points), strict=True)
        by_row = [
            (box, own[k :: port.rows])
            for (box, port), own in pairs
            for k in range(min(port.rows, ROWS))
        ]
        return np.mean([box.layers[layer].error_correlation(own) for box, own in by_row], axis=0)
