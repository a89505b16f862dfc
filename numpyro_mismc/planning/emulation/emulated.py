"""A model under its emulators: what they predict, and what true solves might show instead.

A simulated solve is the emulator's output plus an error such as it has made before, scaled by how
unsure it is there. Through the model's own likelihood that gives a log weight, at no cost. These
say how far to temper, where to solve next, and how many solves a correction will take.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Array, Rng, finite
from ...emulator.box import BoxEmulator
from ...emulator.extrapolation import WINDOW
from ...model.given import Given, given
from ...model.opened import Emulators, Port
from ...model.problem import Problem
from ...smc.island_stats import Groups
from ...smc.weights import from_log

REPLICATES = 8  # simulated solves of each point
WORST_LOG_WEIGHT = 5.0  # a larger simulated one is taken as this, or it alone would decide
UNFLATTENED = np.array([1.0, -1e300])


def _or_zero(quantities: Array) -> Array:
    """A site that is not finite is warned of at the end, and must not steer the learning."""
    return np.nan_to_num(quantities, posinf=0.0, neginf=0.0)


def window(depths: range, level: int) -> range:
    """The depths to solve for a level's increment, which is one of extrapolated levels."""
    return depths[: level + 1][-WINDOW:]


class Points(NamedTuple):
    """What the emulators say, one row a point."""

    z: Array
    inputs: Array
    outputs: Array
    log_chance: Array  # that every solve works
    values: Given  # if they do

    @property
    def log_likelihood(self) -> Array:
        return self.values.log_likelihood + self.log_chance

    def take(self, rows: Array) -> "Points":
        return Points._make((*(a[rows] for a in self[:4]), Given._make(a[rows] for a in self[4])))


class Emulated(NamedTuple):
    problem: Problem
    boxes: tuple[BoxEmulator, ...]  # one for each call
    depths: range  # the part of the ladder that they have learned. Levels count from its start.

    @property
    def _parts(self) -> Iterator[tuple[BoxEmulator, Port]]:
        return zip(self.boxes, self.problem.at(self.problem.start).opened.ports, strict=True)

    @property
    def first_errors(self) -> Array:
        return np.linalg.norm([box.first_errors for box in self.boxes], axis=0)

    def emulators(self, flattening: Array = UNFLATTENED) -> Emulators:
        return Emulators(tuple(box.function.padded() for box in self.boxes), flattening)

    def needs(self, level: int) -> range:
        return window(self.depths, level)

    def at(self, z: Array) -> Points:
        size = self.problem.at(self.problem.start).opened.output_size
        (coarse, outputs), log_chance = np.zeros((2, len(z), size)), np.zeros(len(z))
        for box, port in self._parts:
            inputs = given(self.problem, z, coarse).inputs
            own = box.function(inputs[:, port.inputs])
            coarse[:, port.outputs], outputs[:, port.outputs] = own[:2]
            log_chance += own[2]
        return Points(z, inputs, outputs, log_chance, given(self.problem, z, outputs))

    def corrected(self, level: int, points: Points, solved: dict[int, Array]) -> Array:
        """A level's true outputs, plus what the finer levels are emulated to add."""
        own = np.array([solved[depth] for depth in self.depths[: level + 1][1 - WINDOW :]])
        parts = (
            box.corrected(level, own[..., port.outputs], points.inputs[:, port.inputs])
            for box, port in self._parts
        )
        return np.hstack(list(parts))

    def scaled_inputs(self, inputs: Array) -> list[Array]:
        return [box.function.inputs(inputs[:, port.inputs]) for box, port in self._parts]

    def _changed(self, points: Points, changes: Sequence[Array]) -> Given:
        """Under a change of each call's outputs, in the units of its regressions."""
        parts = [
            (scale := box.function.outputs).moved(
                points.outputs[:, port.outputs], scale.decoded(own)
            )
            for (box, port), own in zip(self._parts, changes, strict=True)
        ]
        return given(self.problem, points.z, np.hstack(parts))

    def shifted(self, points: Points, weights: Sequence[Array]) -> Given:
        """With a sum of each call's emulated increments added, under these weights."""
        changes = [
            np.tensordot(own, [part(inputs) for part in box.function.increments], 1)
            for box, inputs, own in zip(
                self.boxes, self.scaled_inputs(points.inputs), weights, strict=True
            )
        ]
        return self._changed(points, changes)

    @property
    def remainder(self) -> list[Array]:
        """The weights for `shifted` that add the estimated error of the finest level."""
        limits = (box.extrapolation for box in self.boxes)
        return [np.linalg.solve(own.increments.T, own.remainder) for own in limits]

    def simulated(self, points: Points, level: int, rng: Rng) -> Iterator[Given]:
        """Solves that the errors of one level's regressions might give."""
        sizes = [
            box.surprises[level] * box.fits[level].spread(inputs)[:, None]
            for box, inputs in zip(self.boxes, self.scaled_inputs(points.inputs), strict=True)
        ]
        for _ in range(REPLICATES):
            errors = (box.fits[level].typical_residuals(len(points.z), rng) for box in self.boxes)
            yield self._changed(points, list(map(np.multiply, sizes, errors)))

    def error_correlation(self, points: Points, level: int) -> Array:
        pairs = zip(self.boxes, self.scaled_inputs(points.inputs), strict=True)
        return np.mean([box.fits[level].error_correlation(own) for box, own in pairs], axis=0)


class Sample(NamedTuple):
    """Points with weights that sum to 1, which stand for the emulator's posterior."""

    points: Points
    weights: Array
    groups: Groups
    deviations: Array  # of the quantities from their means
    sd: Array  # by group, and 1 for the evidence

    def _term(self, other: Given) -> Array:
        """Each point's part in the errors of the log evidence and the means, if `other` is true."""
        own = self.points.values
        change = np.minimum(finite(other.log_likelihood - own.log_likelihood), WORST_LOG_WEIGHT)
        moved = self.deviations + _or_zero(other.quantities - own.quantities)
        weight = np.exp(change)[:, None]
        return np.hstack([weight - 1, weight * moved - self.deviations])

    def squares(self, emulated: Emulated, level: int, rng: Rng) -> Array:
        """Point x group: the mean square that a level's term of the correction would have."""
        simulated = emulated.simulated(self.points, level, rng)
        squares = np.mean([self.groups.mean_square(self._term(own)) for own in simulated], axis=0)
        if level > 0:
            return squares
        chance = np.exp(np.minimum(self.points.log_chance, 0.0))[:, None]
        whole = self.groups.mean_square(np.insert(self.deviations, 0, 1.0, axis=1))
        return (squares + (1 - chance) * whole) / chance

    def effect(self, other: Given) -> Array:
        """The change of the log evidence and of each mean, if `other` is true."""
        own = self.points.values
        logs = np.log(self.weights + TINY) + finite(other.log_likelihood - own.log_likelihood)
        moved, weights = _or_zero(other.quantities - own.quantities), from_log(logs)
        means = np.average(self.deviations + moved, 0, weights)
        return np.append(logs.max() + np.log(weights.sum()), means)


def weighted(problem: Problem, points: Points, log_weights: Array) -> Sample:
    groups, weights = Groups(problem.quantities), from_log(finite(log_weights))
    weights = np.where(np.isfinite(points.log_likelihood), weights, 0.0)
    weights, values = weights / weights.sum(), _or_zero(points.values.quantities)
    values = values - values[np.argmax(weights)]  # so that a constant has no spread from rounding
    deviations = values - weights @ values
    sd = np.sqrt(groups.mean(np.append(1.0, weights @ deviations**2)))
    return Sample(points, weights, groups, deviations, sd)
