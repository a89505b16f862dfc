"""True solves on a ladder of levels: hand them to the workers, and keep those to learn from.

The ladder refines all directions together. A level's depth is its number of steps up it.
"""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Level, distinct_rows
from ...execution.journal import Journal, entry_name
from ...execution.runner import BLACK_BOX_PIECE, Runner, Task
from ...model.given import given, solve_boxes
from ...model.opened import CannotEmulate
from ...model.problem import Problem

TASKS_PER_WORKER = 4  # so that solves of uneven length even out


class Ladder(NamedTuple):
    problem: Problem

    def level(self, depth: int) -> Level:
        ends = zip(self.problem.start, self.problem.finest, strict=True)
        return tuple(min(start + depth, finest) for start, finest in ends)

    def cost(self, depths: Sequence[int]) -> float:
        return sum(self.problem.cost(self.level(depth)) for depth in depths)

    def steps_beyond(self, depth: int) -> list[float]:
        """How many each direction has left, of those that have reached this depth by a step."""
        left = (
            math.inf if own.finest is None else own.finest - own.start - depth
            for own in self.problem.directions
        )
        return [steps for steps in left if steps >= 0]

    def outlook(self, depths: range) -> tuple[list[float], float]:
        """The `ahead` and `left` of `extrapolation`. A direction that ends changes the ratio."""
        beyond = [set(self.steps_beyond(depth)) for depth in depths]
        return [max(own) if len(own) == 1 else 0 for own in beyond], max(beyond[-1], default=0)

    def check(self, depth: int) -> None:
        problem = self.problem
        if problem.at(self.level(depth)).opened.digest != problem.at(problem.start).opened.digest:
            raise CannotEmulate("more than the values of the black boxes changes with the level")


class Batch(NamedTuple):
    """Points that were all solved at the same depths."""

    z: Array
    inputs: Array  # of all the calls, at the first depth
    outputs: dict[int, Array]  # by depth


def at_depths(batches: Sequence[Batch], depths: Sequence[int]) -> tuple[Array, Array, Array]:
    """Of the points solved at all of these: z, the inputs, and depth x point x output.

    A point that two batches share comes once, or its twin would hide its leave-one-out error.
    """
    own = [batch for batch in batches if set(depths) <= set(batch.outputs)]
    outputs = [np.concatenate([batch.outputs[depth] for batch in own]) for depth in depths]
    z, inputs = (np.concatenate([batch[field] for batch in own]) for field in (0, 1))
    rows = np.sort(distinct_rows(z))
    return z[rows], inputs[rows], np.array(outputs)[:, rows]


def without_gaps(problem: Problem, batch: Batch) -> Batch:
    """To learn from: an output that is not finite, where the model works even so, is filled in."""

    def filled(outputs: Array) -> Array:
        if (known := np.isfinite(outputs)).all():
            return outputs
        usual = np.where(known, outputs, 0.0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        return np.where(known | given(problem, batch.z, outputs).failed[:, None], outputs, usual)

    return batch._replace(outputs={depth: filled(own) for depth, own in batch.outputs.items()})


def _timed(problem: Problem, level: Level, z: Array) -> tuple[Array, Array, str, float]:
    began = time.monotonic()
    inputs, outputs, raised = solve_boxes(problem, level, z)
    calls = problem.at(level).program.calls  # whose own times leave out any wait for the solver
    seconds = min((time.monotonic() - began) / len(z), sum(call.seconds for call in calls))
    return inputs, outputs, raised, seconds


class Solves:
    """Every true solve of the emulator's pilot and of its correction goes through here.

    `label` tells the journal's entries for this goal from those of earlier ones.
    """

    def __init__(self, runner: Runner, journal: Journal | None, label: str) -> None:
        self.runner, self.ladder = runner, Ladder(runner.problem)
        self._journal, self._label, self._astray = journal, label, False
        self.attempts, self.failures = Counter[int](), Counter[int]()  # by depth
        self.raised: dict[int, str] = {}
        self.seconds: dict[int, float] = {}  # of one solve

    def spare(self) -> list[Batch]:
        """Stored solves that this fit will not ask for, and can learn from instead.

        They were made for another `tol`, or under other rounding, which sends a fit another way.
        """
        if self._journal is None:
            return []
        found: dict[bytes, dict[int, tuple[Array, ...]]] = defaultdict(dict)
        for depth, z, *rest in self._journal.take(None if self._astray else self._label):
            found[z.tobytes()][depth] = (z, *rest)
        batches = []
        for key in sorted(found):
            z, inputs, _ = (point := found[key])[min(point)]
            batches.append(Batch(z[None], inputs[None], {k: v[2][None] for k, v in point.items()}))
        return batches

    def _count(self, depth: int, outputs: Array, computed: bool) -> None:
        progress, level = self.runner.progress, self.ladder.level(depth)
        self.attempts[depth] += len(outputs)
        self.failures[depth] += int((~np.isfinite(outputs)).any(axis=1).sum())
        progress.count(len(outputs), self.runner.problem.describe(level) * bool(level))
        progress.advance(len(outputs) * self.ladder.cost([depth]), computed)

    def _name(self, depth: int, z: Array) -> str:
        return self._label + entry_name((depth, z))

    def _piece_size(self, count: int) -> int:
        """A batched solver's rounding may depend on its batch, so that ignores the workers."""
        problem, tasks = self.runner.problem, TASKS_PER_WORKER * self.runner.workers
        if any(call.box.batched for call in problem.at(problem.start).program.calls):
            return BLACK_BOX_PIECE
        return min(math.ceil(count / tasks), BLACK_BOX_PIECE)

    def solve(self, requests: Sequence[tuple[Array, Sequence[int]]]) -> list[Batch]:
        """Each request is some points, and the depths for them. All go out together."""
        wanted = {
            self._name(k, row): (k, row) for z, depths in requests for k in depths for row in z
        }
        known, todo, journal = {}, defaultdict(list), self._journal
        for name, (depth, row) in wanted.items():
            if journal and (entry := journal.find(name)):
                known[name] = entry[2:]
                self._count(depth, entry[3][None], computed=False)
            else:
                todo[depth].append(row)
        self._astray |= not known
        pieces = []
        for depth in sorted(todo, reverse=True):  # the slowest first
            self.ladder.check(depth)
            rows = np.array(todo[depth])
            size = self._piece_size(len(rows))
            pieces += [(depth, rows[first : first + size]) for first in range(0, len(rows), size)]
        tasks = [Task(_timed, (self.ladder.level(depth), z), 0.0) for depth, z in pieces]
        self.runner.progress.speed.resume()
        for number, (inputs, outputs, raised, seconds) in self.runner.map(tasks):
            depth, z = pieces[number]
            self.raised[depth], self.seconds[depth] = raised or self.raised.get(depth, ""), seconds
            for row in zip(z, inputs, outputs, strict=True):
                known[name := self._name(depth, row[0])] = row[1:]
                if journal:
                    journal.add(name, (depth, *row))
            self._count(depth, outputs, computed=True)

        def column(depth: int, z: Array, field: int) -> Array:
            return np.array([known[self._name(depth, row)][field] for row in z])

        return [
            Batch(z, column(depths[0], z, 0), {depth: column(depth, z, 1) for depth in depths})
            for z, depths in requests
        ]
