"""Points on a solver's tangent planes, which its derivatives give for a fraction of their solves.

A Jacobian takes one call, or an adjoint solve for each output, and is worth a solve for each input.
Where that pays, it stands for solves a short step away in as many directions. A linear emulator
takes the Jacobians as they are.
"""

import math
from collections import defaultdict, deque

import numpy as np

from ...arrays import Array, Level, Rng
from ...emulator.box import Solved
from ...emulator.linear import Tangent
from ...model.given import inputs_of
from ...model.opened import Port
from .solves import SolveRequest, Solves

LEAST_GAIN = 2  # inputs for each solve that a Jacobian and its point take
STEP = 0.003  # toward another point of the cloud: short beside its bends, long beside rounding
FEWEST_PLAIN, PLAIN_SHARE = 8, 0.25  # of a batch, that is solved all the same: it shows the errors
NO_JACOBIAN = 5000  # calls; one that takes a fifth of these is dearer than learning without it
LATEST = 8  # Jacobians, whose mean is then far better known than the solver is linear


def _price(port: Port) -> float:
    """Of a Jacobian, in calls."""
    box = port.call.box
    if not (box.vjp or box.jacobian):
        return math.inf
    return 1 if box.jacobian else port.shape[-1]


class Tangents:
    def __init__(self, solves: Solves, level: Level, ranks: list[int], wide: bool) -> None:
        self._solves, self._level, self._ranks, self._wide = solves, level, ranks, wide
        self._ports = solves.problem.at(level).opened.ports
        pairs = zip(self._ports, ranks, strict=True)
        self._pays = all(rank >= LEAST_GAIN * (1 + _price(port)) for port, rank in pairs)
        self.price = min(sum(map(_price, self._ports)), NO_JACOBIAN)
        self._planes: dict[int, list[tuple[Array, ...]]] = defaultdict(list)
        self.latest: dict[int, deque[Tangent]] = defaultdict(lambda: deque(maxlen=LATEST))

    def shared_out(self, count: int, left: float) -> tuple[int, int]:
        """For a batch that is to be worth `count`: the points to solve, and the Jacobians to take.

        For a linear emulator one Jacobian is worth hundreds of solves. So each batch has one, if
        that takes no more than a fifth of the calls that are `left`.
        """
        if self._wide:
            wanted = int(np.clip(count / (4 * self.price), 1, LATEST))
            return count, wanted * (5 * self.price < min(left, NO_JACOBIAN))
        if not self._pays:
            return count, 0
        plain = max(FEWEST_PLAIN, math.ceil(PLAIN_SHARE * count))
        return plain, min(math.ceil(2 * count / max(self._ranks)), plain // 2)

    def touch(self, z: Array, cloud: Array, rng: Rng) -> None:
        """Add the tangent planes at these points, which have been solved with their Jacobians."""
        (outputs,) = self._solves.solve([SolveRequest(self._level, z)])
        inputs = inputs_of(self._solves.problem, self._level, z, outputs)
        for call, port in enumerate(self._ports):
            for point, value in zip(port.inputs_in(inputs), port.outputs_in(outputs), strict=True):
                slopes = self._solves.slopes.pop((call, point.tobytes()), np.nan)
                steps = STEP * (rng.permutation(port.inputs_in(cloud))[: self._ranks[call]] - point)
                if np.isfinite(slopes).all() and self._wide:
                    self.latest[call].append((point, value, np.asarray(slopes)))
                elif np.isfinite(slopes).all():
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
