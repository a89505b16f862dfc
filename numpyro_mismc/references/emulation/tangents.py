"""Points on a solver's tangent planes, which its derivatives give for a fraction of their solves.

A Jacobian takes one call, or an adjoint solve for each output, and is worth a solve for each input.
Where that pays, it stands for solves a short step away in as many directions.
"""

import math
from collections import defaultdict

import numpy as np

from ...arrays import Array, Level, Rng
from ...emulator.box import Solved
from ...model.given import inputs_of
from ...model.opened import Port
from .solves import SolveRequest, Solves

LEAST_GAIN = 2  # inputs for each solve that a Jacobian and its point take
STEP = 0.003  # toward another point of the cloud: short beside its bends, long beside rounding
FEWEST_PLAIN, PLAIN_SHARE = 8, 0.25  # of a batch, that is solved all the same: it shows the errors


def _price(port: Port) -> float:
    """Of a Jacobian, in calls."""
    box = port.call.box
    if not (box.vjp or box.jacobian):
        return math.inf
    return 1 if box.jacobian else port.shape[-1]


class Tangents:
    def __init__(self, solves: Solves, level: Level, ranks: list[int]) -> None:
        self._solves, self._level, self._ranks = solves, level, ranks
        self._ports = solves.problem.at(level).opened.ports
        pairs = zip(self._ports, ranks, strict=True)
        self._pays = all(rank >= LEAST_GAIN * (1 + _price(port)) for port, rank in pairs)
        self._planes: dict[int, list[tuple[Array, ...]]] = defaultdict(list)

    def solves_for(self, count: int) -> int:
        """The points to solve for a batch that is to be worth `count`."""
        return max(FEWEST_PLAIN, math.ceil(PLAIN_SHARE * count)) if self._pays else count

    def touching(self, count: int) -> int:
        """Of those, the ones whose Jacobians make up the rest."""
        wanted = min(math.ceil(2 * count / max(self._ranks)), self.solves_for(count) // 2)
        return wanted * self._pays

    def touch(self, z: Array, cloud: Array, rng: Rng) -> None:
        """Add the tangent planes at these points, which have been solved with their Jacobians."""
        (outputs,) = self._solves.solve([SolveRequest(self._level, z)])
        inputs = inputs_of(self._solves.problem, self._level, z, outputs)
        for call, port in enumerate(self._ports):
            for point, value in zip(port.inputs_in(inputs), port.outputs_in(outputs), strict=True):
                slopes = self._solves.slopes.pop((call, point.tobytes()), np.nan)
                steps = STEP * (rng.permutation(port.inputs_in(cloud))[: self._ranks[call]] - point)
                if np.isfinite(slopes).all():
                    self._planes[call].append(
                        (point, point + steps, value + steps @ np.transpose(slopes))
                    )

    def added_to(self, solved: Solved, call: int) -> Solved:
        if not (planes := self._planes[call]):
            return solved
        points, inputs, outputs = map(np.vstack, zip(*planes, strict=True))
        touched = (solved.inputs[:, None] == points).all(axis=-1).any(axis=1)
        return Solved(
            np.concatenate([inputs, solved.inputs]),
            np.concatenate([outputs[None], solved.outputs], axis=1),
            np.append(np.full(len(inputs), -1), touched),
        )
