"""Points on a solver's tangent planes, which an adjoint gives for a fraction of their solves.

A Jacobian takes one adjoint solve for each output, and is worth a solve for each input. So where
the outputs are much the fewer, it stands for solves a short step away in as many directions.
"""

import math
from collections import defaultdict

import numpy as np

from ...arrays import Array, Rng
from ...emulator.box import Solved
from ...execution.runner import Task
from ...model.given import jacobian
from .solves import Batch, Solves

LEAST_GAIN = 2  # inputs for each solve that a Jacobian and its point take
STEP = 0.003  # toward another point of the cloud: short beside its bends, long beside rounding
FEWEST_PLAIN, PLAIN_SHARE = 8, 0.25  # of a batch, that is solved all the same: it shows the errors


class Tangents:
    def __init__(self, solves: Solves, ranks: list[int]) -> None:
        problem = solves.runner.problem
        self._solves, self._ranks, self._ports = (
            solves,
            ranks,
            problem.at(problem.start).opened.ports,
        )
        self._pays = all(
            port.call.box.vjp is not None
            and len(port.output_shape) == 1
            and rank >= LEAST_GAIN * (port.output_shape[0] + 1)
            for port, rank in zip(self._ports, ranks, strict=True)
        )
        self._planes: dict[tuple[int, int], list[tuple[Array, ...]]] = defaultdict(list)

    def solves_for(self, count: int) -> int:
        """The points to solve for a batch that is to be worth `count`."""
        return max(FEWEST_PLAIN, math.ceil(PLAIN_SHARE * count)) if self._pays else count

    def touch(self, batch: Batch, depth: int, count: int, cloud: Array, rng: Rng) -> None:
        """Take Jacobians at the batch's first points, until it is worth `count` solves."""
        if not self._pays:
            return
        level, outputs = self._solves.ladder.level(depth), batch.outputs[depth]
        wanted = min(math.ceil(2 * count / max(self._ranks)), len(outputs) // 2)
        rows = np.flatnonzero(np.isfinite(outputs).all(axis=1))[:wanted]
        places = [(k, row, own) for k, own in enumerate(self._ports) for row in rows]
        tasks = [Task(jacobian, (level, k, batch.inputs[row, p.inputs])) for k, row, p in places]
        for (call, row, port), slopes in zip(
            places, self._solves.runner.gather(tasks), strict=True
        ):
            point, others = batch.inputs[row, port.inputs], cloud[:, port.inputs]
            steps = STEP * (rng.permutation(others)[: self._ranks[call]] - point)
            if np.isfinite(slopes).all():
                values = outputs[row, port.outputs] + steps @ slopes.T
                self._planes[call, depth].append((point, point + steps, values))

    def added_to(self, solved: Solved, call: int, depth: int) -> Solved:
        if not (planes := self._planes[call, depth]):
            return solved
        points, inputs, outputs = map(np.vstack, zip(*planes, strict=True))
        touched = (solved.inputs[:, None] == points).all(axis=-1).any(axis=1)
        return Solved(
            np.concatenate([inputs, solved.inputs]),
            np.concatenate([outputs[None], solved.outputs], axis=1),
            np.append(np.full(len(inputs), -1), touched),
        )
