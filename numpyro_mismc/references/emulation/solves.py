"""True solves of the black boxes: hand them to the workers, and keep those to learn from."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Level
from ...execution.budget import announce, calls_per_point
from ...execution.runner import Runner, Task
from ...model.given import given, inputs_of
from ...model.opened import Port
from ...model.problem import Problem
from ...solvers.calls import running
from ..sampler import check_level

TASKS_PER_WORKER = 4  # so that solves of uneven length even out


class SolveRequest(NamedTuple):
    level: Level
    z: Array
    assumed: Array | None = None  # outputs of all the calls, where only the forecasts are solved


def _solved(problem: Problem, level: Level, number: int, inputs: Array, derived: bool) -> Any:
    """Any Jacobian is taken at once, while the solver still holds its forward solve."""
    with running([call := problem.at(level).opened.ports[number].call], problem.stopped):
        outputs = call.forward(inputs)
        slopes = call.backward(inputs)[0] if derived and np.isfinite(outputs).all() else None
    return outputs, slopes, call.last_failure


class Solves:
    """Every true solve of an emulated fit comes through here. The fit's memory answers for those
    that it knows, so terms that share a point solve it once, and a killed fit is replayed.
    """

    def __init__(self, runner: Runner) -> None:
        self.runner, self.problem = runner, runner.problem
        self.attempts, self.failures = Counter[Level](), Counter[Level]()  # of distinct points
        self.slopes: dict[tuple[int, bytes], Array] = {}  # Jacobians, by call and its inputs
        self._memory, self._seen = self.problem.model.ledger.memory, set[tuple[Level, bytes]]()
        self._examples: dict[Level, dict[bytes, Array]] = defaultdict(dict)
        self._forecasts: dict[Level, dict[bytes, Array]] = defaultdict(dict)  # of those alone

    def _tasks(self, level: Level, number: int, derived: bool, rows: list[Array]) -> list[Task]:
        """A batched solver's rounding may depend on its batch, so that ignores the workers."""
        size = 1 if derived else self.runner.solves_per_task(level)
        if not self.problem.at(level).opened.ports[number].call.box.batched:
            size = min(math.ceil(len(rows) / (TASKS_PER_WORKER * self.runner.workers)), size)
        pieces = (np.array(rows[first : first + size]) for first in range(0, len(rows), size))
        return [Task(_solved, (level, number, own, derived), 0.0) for own in pieces]

    def _answers(self, wanted: dict[Any, tuple[Level, int, bool, Array]]) -> dict[Any, Array]:
        """Each key is a solver and its inputs. All go out together, the dearest level first."""
        problem, progress, todo = self.problem, self.runner.progress, defaultdict(list)
        found, replaying = dict[Any, Array](), self._memory.replay_marks()
        for key, (level, number, derived, row) in wanted.items():
            call = problem.at(level).opened.ports[number].call
            if derived or (outputs := call.recalled(row, self._memory)) is None:
                todo[level, number, derived].append(row)
            else:
                found[key] = outputs
        for store, mark in replaying.items() if todo else ():
            if mark == self._memory.replay_marks().get(store):
                store.end_replay()  # this run has gone another way, and can learn from the rest
        order = sorted(todo, key=lambda own: -problem.cost(own[0]))
        tasks = [task for own in order for task in self._tasks(*own, todo[own])]
        for position, (outputs, slopes, raised) in self.runner.map(tasks):
            level, number, inputs, _ = tasks[position].args
            call = problem.at(level).opened.ports[number].call
            call.last_failure = raised or call.last_failure  # in case it ran in another process
            for row, own in zip(inputs, outputs, strict=True):
                found[call.source[:2], row.tobytes()] = own
                self._memory.remember(call.source, row, own)
            if slopes is not None:
                self.slopes[number, inputs.tobytes()] = slopes
            progress.count(len(inputs), problem.describe(level) * bool(level))
            progress.advance(len(inputs) * problem.cost(level) / calls_per_point(problem))
        return found

    def _fill(
        self, requests: Sequence[SolveRequest], tables: list[Array], stage: int, derived: int
    ) -> None:
        """The outputs of the calls of one stage, which may feed on those before."""
        wanted, places = dict[Any, Any](), list[tuple[Array, Port, list[Any]]]()
        for (level, z, assumed), table in zip(requests, tables, strict=True):
            inputs = inputs_of(self.problem, level, z, table)
            for number, port in enumerate(self.problem.at(level).opened.ports):
                if port.stage == stage and (assumed is None or not port.read):
                    rows = port.inputs_in(inputs)
                    keys = [(port.call.source[:2], row.tobytes()) for row in rows]
                    places.append((table, port, keys))
                    for k, (key, row) in enumerate(zip(keys, rows, strict=True)):
                        wanted.setdefault(key, (level, number, k < derived * port.rows, row))
            derived = 0
        found = self._answers(wanted)
        for table, port, keys in places:
            table[:, port.outputs] = np.reshape(
                [found[k] for k in keys], table[:, port.outputs].shape
            )

    def solve(self, requests: Sequence[SolveRequest], derived: int = 0) -> list[Array]:
        """The outputs for each request. The first `derived` points get their Jacobians too."""
        programs = [self.problem.at(own.level).opened for own in requests]
        tables = [
            np.zeros((len(z), own.output_size)) if assumed is None else assumed.copy()
            for (_, z, assumed), own in zip(requests, programs, strict=True)
        ]
        for level in {own.level for own in requests} - {*self.attempts, self.problem.start}:
            announce(self.runner, level)
        for stage in max((own.stages for own in programs), key=len, default=()):
            self._fill(requests, tables, stage, derived)
        for (level, z, assumed), table in zip(requests, tables, strict=True):
            for row, outputs in zip(z, table, strict=True):
                if assumed is None and (level, row.tobytes()) not in self._seen:
                    self._seen.add((level, row.tobytes()))
                    self.attempts[level] += 1
                    self.failures[level] += int(np.isnan(outputs).all())
        for level in {own.level for own in requests}:
            if any(sum(own) < sum(level) for own in self.attempts - self.failures):
                check_level(self.problem, level, self.attempts[level], self.failures[level])
        return tables

    def knows(self, levels: Sequence[Level], z: Array) -> bool:
        """Whether these points have been solved."""
        return all((level, row.tobytes()) in self._seen for level in levels for row in z)

    def learn(self, requests: Sequence[SolveRequest], derived: int = 0) -> None:
        """Solve these, and keep them as examples.

        An output that is not finite, where the likelihood does without it, is filled in, unless its
        whole call has failed.
        """
        for (level, z, assumed), outputs in zip(
            requests, self.solve(requests, derived), strict=True
        ):
            if not (known := np.isfinite(outputs)).all():
                usual = np.where(known, outputs, 0.0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
                known |= given(self.problem, level, z, outputs).failed[:, None]
                for port in self.problem.at(level).opened.ports:
                    if not port.read:
                        own = known[:, port.outputs]
                        own |= ~np.any(own, axis=1, keepdims=True)
                outputs = np.where(known, outputs, usual)
            table = (self._examples if assumed is None else self._forecasts)[level]
            table |= {row.tobytes(): own for row, own in zip(z, outputs, strict=True)}

    def examples(self, levels: Sequence[Level], forecasts: bool = False) -> tuple[Array, Array]:
        """The points that were solved at all of these levels, and level x point x output.

        With `forecasts`, they include those where only the forecasts were solved.
        """
        tables = [(self._forecasts[v] if forecasts else {}) | self._examples[v] for v in levels]
        solver = self.problem.at(levels[0])
        keys = shared_keys(tables)
        outputs = [[table[key] for key in keys] for table in tables]
        z = np.frombuffer(b"".join(keys)).reshape(len(keys), solver.layout.size)
        return z, np.reshape(outputs, (len(levels), len(keys), solver.opened.output_size))

    def count(self, levels: Sequence[Level]) -> int:
        return len(shared_keys([self._examples[level] for level in levels]))


def shared_keys(tables: Sequence[dict[bytes, Array]]) -> list[bytes]:
    return [key for key in tables[-1] if all(key in own for own in tables)]
