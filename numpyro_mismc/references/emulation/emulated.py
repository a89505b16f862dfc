"""A model under its emulators: what they predict at each level, and how wrong that may be."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Level, Rng, shifted
from ...emulator.box import BoxEmulator, remote_from
from ...model.extrapolation import Extrapolation
from ...model.given import Given, extrapolated, given
from ...model.opened import Emulators, Port
from ...model.problem import Problem

Layer = tuple[Level, ...]  # the base level, or two neighbours whose difference is learned
REPLICATES = 8  # simulated solves of each point, whose mean square is then good to a half


def alike(problem: Problem, one: Level, other: Level) -> bool:
    """Whether only the black boxes' values tell two levels apart, so one emulator serves both."""
    return problem.at(one).opened.digest == problem.at(other).opened.digest


def layer_at(base: Level, start: Level, axis: int, value: int) -> Layer:
    """The layer that takes one direction up to this value.

    Up to the start, the layers form a path on which the directions rise one after another, so they
    add up to the start level exactly. Those above it leave the start along one direction each.
    """
    others = (*start[:axis], *base[axis:]) if value <= start[axis] else start
    finer = shifted(others, axis, value - others[axis])
    return shifted(finer, axis, -1), finer


def axis_of(layer: Layer) -> int:
    return int(np.subtract(layer[1], layer[0]).argmax())


class Points(NamedTuple):
    """What the emulators say, one row a point."""

    z: Array
    parts: list[Array]  # by call: point x component x layer
    log_chance: Array  # that every solve works
    values: Given  # if they do, at the finest level that has been learned

    @property
    def log_likelihood(self) -> Array:
        return self.values.logs + self.log_chance


class Emulated(NamedTuple):
    problem: Problem
    boxes: tuple[BoxEmulator, ...]  # one for each call
    rule: Extrapolation  # of the levels; its factors may all be zero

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
        """The learned level that stands for any other."""
        return tuple(map(min, level, self.top))

    def _plain_weights(self, level: Level) -> Array:
        steps = (level[axis_of(own)] >= own[1][axis_of(own)] for own in self.layers[1:])
        return np.array([1.0, *steps])

    def weights(self, level: Level) -> Array:
        """Of the layers, in the outputs of a level."""
        own = self._plain_weights(level := self.nearest(level))
        return own + sum(c * (own - self._plain_weights(v)) for c, v in self.rule.coarser(level))

    def emulators(self, power: float = 1.0, offset: float = 0.0) -> Emulators:
        """At the finest level, for JAX. The arguments flatten the likelihood."""
        functions = tuple(box.function.padded() for box in self.boxes)
        return Emulators(functions, self.weights(self.top), np.array([power, offset]))

    def _outputs(self, encoded: list[Array]) -> Array:
        pairs = zip(self.boxes, encoded, strict=True)
        return np.hstack([box.function.outputs.outputs(own) for box, own in pairs])

    def at(self, z: Array) -> Points:
        coarse = np.zeros((len(z), self.problem.at(self.base).opened.output_size))
        parts, log_chance, weights = list[Array](), np.zeros(len(z)), self.weights(self.top)
        for box, port in self.calls:  # one that feeds on another takes its coarsest outputs
            inputs = given(self.problem, self.base, z, coarse).inputs
            own, chance = box.function.parts(inputs[:, port.inputs])
            coarse[:, port.outputs] = box.function.outputs.outputs(own[..., 0])
            parts, log_chance = [*parts, own], log_chance + chance
        values = given(self.problem, self.base, z, self._outputs([own @ weights for own in parts]))
        return Points(z, parts, log_chance, values._replace(inputs=inputs))

    def at_level(self, points: Points, level: Level) -> tuple[Given, Given]:
        """A level's values with the extrapolation and without it, as true solves would give them."""

        def outputs(own: Level) -> Array:
            return self._outputs([part @ self._plain_weights(own) for part in points.parts])

        return extrapolated(self.problem, self.rule, self.nearest(level), points.z, outputs)

    def weighted(self, points: Points, weights: Array) -> Given:
        """The values under any weights of the layers."""
        outputs = self._outputs([part @ weights for part in points.parts])
        return given(self.problem, self.base, points.z, outputs)

    def scaled_inputs(self, points: Points) -> list[Array]:
        return [box.function.inputs(points.values.inputs[:, own.inputs]) for box, own in self.calls]

    def remote_layers(self, points: Points) -> list[Layer]:
        """Those with too few solves near these points. They extrapolate, and cannot tell how badly."""
        pairs = zip(self.boxes, self.scaled_inputs(points), strict=True)
        remote = {layer for box, inputs in pairs for layer in remote_from(box, inputs)}
        return [layer for layer in self.layers if layer in remote]

    def simulated(self, points: Points, weights: Array, rng: Rng) -> Iterator[Given]:
        """What true solves might show, if the layers' errors enter with these weights.

        An error is one that the regression has made before, scaled by how unsure it is at the point.
        """
        finest, sizes = [own @ self.weights(self.top) for own in points.parts], []
        for call, inputs in enumerate(self.scaled_inputs(points)):
            for weight, (fit, _, surprise) in zip(
                weights, self.boxes[call].layers.values(), strict=True
            ):
                if weight:
                    sizes.append((call, fit, weight * surprise * fit.spread(inputs)[:, None]))
        for _ in range(REPLICATES):
            encoded = list(finest)
            for call, fit, size in sizes:
                encoded[call] = encoded[call] + size * fit.typical_residuals(len(points.z), rng)
            yield given(self.problem, self.base, points.z, self._outputs(encoded))

    def error_correlation(self, points: Points, layer: Layer) -> Array:
        """Of a layer's errors at these points; of the first layer's, for one that is not learned."""
        layer = layer if layer in self.layers else self.layers[0]
        pairs = zip(self.boxes, self.scaled_inputs(points), strict=True)
        return np.mean([box.layers[layer].fit.error_correlation(own) for box, own in pairs], axis=0)
