"""True solves on the ladder of levels: hand them to the workers, and keep those to learn from."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Level, distinct_rows
from ...execution.checkpoint import Checkpoint
from ...execution.journal import Journal, entry_name
from ...execution.runner import Runner, Task
from ...model.given import given, jacobians, solve_boxes
from ...model.problem import Problem
from ...solvers.calls import running
from .budget import Budget
from .ladder import Ladder

TASKS_PER_WORKER = 4  # so that solves of uneven length even out
Request = tuple[Array, Sequence[int]]  # some points, and the depths for them
Piece = tuple[int, Array, bool]  # a task's depth and points, and whether it takes Jacobians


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


def _solved(problem: Problem, level: Level, z: Array, touched: bool) -> tuple[Any, ...]:
    """A touched point's Jacobians are taken at once, while the solver holds its forward solve."""
    with running(problem.at(level).program.calls, problem.stopped):
        inputs, outputs, raised = solve_boxes(problem, level, z)
        wanted = touched and np.isfinite(outputs).all()
        return inputs, outputs, raised, jacobians(problem, level, inputs[0]) if wanted else None


class Solves:
    """Every true solve of the emulator's pilot and of its correction goes through here.

    `label` tells the journal's entries for this goal from those of earlier ones.
    """

    def __init__(
        self, runner: Runner, checkpoint: Checkpoint, journal: Journal | None, label: str
    ) -> None:
        self.runner, self.ladder = runner, Ladder(runner.problem)
        self.budget = Budget(runner, checkpoint)
        self._journal, self._label, self._astray = journal, label, False
        self.attempts, self.failures = Counter[int](), Counter[int]()  # by depth
        self.raised: dict[int, str] = {}
        self._slopes: dict[str, list[Array]] = {}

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
        self.budget.advance(depth, len(outputs))
        progress.advance(len(outputs) * self.budget.cost([depth]), computed)

    def _name(self, depth: int, z: Array) -> str:
        return self._label + entry_name((depth, z))

    def _piece_size(self, depth: int, count: int) -> int:
        """A batched solver's rounding may depend on its batch, so that ignores the workers."""
        most = self.runner.solves_per_task(self.ladder.level(depth))
        if any(port.call.box.batched for port in self.ladder.ports):
            return most
        return min(math.ceil(count / (TASKS_PER_WORKER * self.runner.workers)), most)

    def _pieces(self, depth: int, rows: list[Array], touched: set[str]) -> list[Piece]:
        self.ladder.check(depth)
        if depth and not self.attempts[depth]:
            where = self.runner.problem.describe(self.ladder.level(depth))
            self.runner.progress.before_a_dear_level(where, self.budget.one_solve(depth))
        alone = [(depth, row[None], True) for row in rows if self._name(depth, row) in touched]
        z = np.array([row for row in rows if self._name(depth, row) not in touched])
        size = max(self._piece_size(depth, len(z)), 1)
        return alone + [(depth, z[first : first + size], False) for first in range(0, len(z), size)]

    def _run(self, pieces: list[Piece]) -> dict[str, tuple[Array, Array]]:
        ledger, known = self.runner.problem.model.ledger, {}
        tasks = [Task(_solved, (self.ladder.level(k), *rest), 0.0) for k, *rest in pieces]
        self.runner.progress.speed.resume()
        calls, mark = ledger.counts.total(), time.monotonic()
        for number, (inputs, outputs, raised, slopes) in self.runner.map(tasks):
            depth, z, _ = pieces[number]
            self.raised[depth] = raised or self.raised.get(depth, "")
            for row in zip(z, inputs, outputs, strict=True):
                known[name := self._name(depth, row[0])] = row[1:]
                if self._journal:
                    self._journal.add(name, (depth, *row))
            if slopes:
                self._slopes[name] = slopes
            self.budget.waited += time.monotonic() - mark
            mark = time.monotonic()
            self._count(depth, outputs, computed=True)
        self.budget.spent(len(known), ledger.counts.total() - calls)
        return known

    def slopes(self, depth: int, z: Array, inputs: Array) -> list[list[Array]]:
        """Each call's Jacobian at these solved points. A journal holds none, so some may be new."""
        names, level = [self._name(depth, row) for row in z], self.ladder.level(depth)
        todo = {n: row for n, row in zip(names, inputs, strict=True) if n not in self._slopes}
        found = self.runner.gather([Task(jacobians, (level, row)) for row in todo.values()])
        known, self._slopes = self._slopes | dict(zip(todo, found, strict=True)), {}
        return [known[name] for name in names]

    def solve(self, requests: Sequence[Request], touching: int = 0) -> list[Batch]:
        """All go out together. The first request's first `touching` points will need `slopes`."""
        wanted = {
            self._name(k, row): (k, row) for z, depths in requests for k in depths for row in z
        }
        known, todo = {}, defaultdict(list)
        for name, (depth, row) in wanted.items():
            if self._journal and (entry := self._journal.find(name)):
                known[name] = entry[2:]
                self._count(depth, entry[3][None], computed=False)
            else:
                todo[depth].append(row)
        self._astray |= not known
        touched, slowest_first = set(list(wanted)[:touching]), sorted(todo, reverse=True)
        known |= self._run(
            [own for k in slowest_first for own in self._pieces(k, todo[k], touched)]
        )
        for depth in sorted(self.attempts):
            self.budget.time_step(depth)

        def column(depth: int, z: Array, field: int) -> Array:
            return np.array([known[self._name(depth, row)][field] for row in z])

        return [
            Batch(z, column(depths[0], z, 0), {depth: column(depth, z, 1) for depth in depths})
            for z, depths in requests
        ]
