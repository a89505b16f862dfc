"""True solves of the black boxes: hand them to the workers, and keep those to learn from."""

import math
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array, Level, digest
from ...errors import MISMCError
from ...execution.budget import seconds_at
from ...execution.journal import Journal, entry_name
from ...execution.runner import Runner, Task
from ...model.given import given, inputs_of, jacobians, solve_boxes
from ...model.problem import Problem
from ...solvers.calls import running
from ..sampler import TELLING

TASKS_PER_WORKER = 4  # so that solves of uneven length even out
KEPT_BYTES = 2**27  # of the latest outputs, so that the terms which share a point solve it once
Request = tuple[Level, Array]  # a level, and the points to solve there


def _solved(problem: Problem, level: Level, z: Array, derived: bool) -> tuple[Any, ...]:
    """Any Jacobians are taken at once, while the solver still holds its forward solve."""
    with running(calls := problem.at(level).program.calls, problem.stopped):
        outputs, slopes = solve_boxes(problem, level, z), None
        if derived and np.isfinite(outputs).all():
            slopes = jacobians(problem, level, inputs_of(problem, level, z, outputs)[0])
    return outputs, slopes, [call.last_failure for call in calls]


class Solves:
    """Every true solve of an emulated fit comes through here.

    A journal's entries are (1, level, z, outputs). A fit resumes by asking for them again, and
    learns from any that it will not ask for, such as those of another `tol`.
    """

    def __init__(self, runner: Runner, journal: Journal | None, tol: object) -> None:
        self.runner, self.problem = runner, runner.problem
        self._journal, self._label, self._astray = journal, digest(tol), False
        self.attempts, self.failures = Counter[Level](), Counter[Level]()
        self.slopes: dict[bytes, list[Array]] = {}  # each call's Jacobian, by point
        self._latest, self._bytes = OrderedDict[str, Array](), 0
        self._examples: dict[Level, dict[bytes, Array]] = defaultdict(dict)
        self._inherited: set[bytes] = set()

    def _name(self, level: Level, z: Array) -> str:
        return self._label + entry_name((repr(level), z))

    def _tasks(self, level: Level, rows: list[Array], derived: bool) -> list[Task]:
        """A batched solver's rounding may depend on its batch, so that ignores the workers."""
        runner, problem = self.runner, self.problem
        if not self.attempts[level] and level != problem.start:
            runner.progress.before_a_dear_level(problem.describe(level), seconds_at(problem, level))
        size = 1 if derived else runner.solves_per_task(level)
        if not any(call.box.batched for call in problem.at(level).program.calls):
            size = min(math.ceil(len(rows) / (TASKS_PER_WORKER * runner.workers)), size)
        pieces = (np.array(rows[first : first + size]) for first in range(0, len(rows), size))
        return [Task(_solved, (level, z, derived), 0.0) for z in pieces]

    def _note(self, level: Level, z: Array, outputs: Array, computed: bool) -> None:
        self._latest[self._name(level, z)] = outputs
        self._bytes += outputs.nbytes
        self.attempts[level] += 1
        self.failures[level] += int(np.isnan(outputs).all())
        self.runner.progress.count(1, self.problem.describe(level) * bool(level))
        self.runner.progress.advance(self.problem.cost(level), computed)
        if self._journal and computed:
            self._journal.add(self._name(level, z), (1, level, z, outputs))

    def _check(self, level: Level) -> None:
        """A level where every solve fails would cancel the whole evidence."""
        below = (own for own in self.attempts if sum(own) < sum(level))
        works = any(self.failures[own] < self.attempts[own] for own in below)
        if works and self.failures[level] == self.attempts[level] >= TELLING:
            raise MISMCError(
                f"Every solve failed at {self.problem.describe(level)}, where other levels work."
                f"{self.problem.at(level).last_failures()} If the solver cannot go this far, set "
                "`finest` in mismc.level."
            )

    def solve(self, requests: Sequence[Request], derived: int = 0) -> list[Array]:
        """The outputs for each request. All go out together, the dearest level first.

        The first `derived` points get their Jacobians too.
        """
        while self._bytes > KEPT_BYTES:
            self._bytes -= self._latest.popitem(last=False)[1].nbytes
        wanted = {self._name(level, row): (level, row) for level, z in requests for row in z}
        todo, replayed = defaultdict(list), False
        for number, (name, (level, row)) in enumerate(wanted.items()):
            entry = self._journal and name not in self._latest and self._journal.find(name)
            if entry:
                replayed = True
                self._note(level, row, entry[3], computed=False)
            if number < derived or name not in self._latest:
                todo[level, number < derived].append(row)
        self._astray |= bool(todo) and not replayed
        order = sorted(todo, key=lambda key: -self.problem.cost(key[0]))
        tasks = [task for key in order for task in self._tasks(key[0], todo[key], key[1])]
        for number, (outputs, slopes, raised) in self.runner.map(tasks):
            level, z, _ = tasks[number].args
            for call, text in zip(self.problem.at(level).program.calls, raised, strict=True):
                call.last_failure = text or call.last_failure  # in case it ran in another process
            for row, own in zip(z, outputs, strict=True):
                self._note(level, row, own, computed=True)
            if slopes:
                self.slopes[z.tobytes()] = slopes
        for level, _ in order:
            self._check(level)
        return [np.array([self._latest[self._name(v, row)] for row in z]) for v, z in requests]

    def knows(self, levels: Sequence[Level], z: Array) -> bool:
        """Whether these points would take no solve."""
        return all(self._name(level, row) in self._latest for level in levels for row in z)

    def _keep(self, level: Level, z: Array, outputs: Array) -> None:
        """An output that is not finite, where the model works even so, is filled in."""
        if not (known := np.isfinite(outputs)).all():
            usual = np.where(known, outputs, 0.0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
            failed = given(self.problem, level, z, outputs).failed
            outputs = np.where(known | failed[:, None], outputs, usual)
        self._examples[level] |= {row.tobytes(): own for row, own in zip(z, outputs, strict=True)}

    def learn(self, requests: Sequence[Request], derived: int = 0) -> None:
        """Solve these, and keep them as examples."""
        for request, outputs in zip(requests, self.solve(requests, derived), strict=True):
            self._keep(*request, outputs)

    def inherit(self) -> None:
        """Learn from the stored solves that this fit will not ask for again."""
        spare = self._journal.take(None if self._astray else self._label) if self._journal else []
        spare.sort(key=lambda entry: entry[2].tobytes())
        for level in sorted({entry[1] for entry in spare}):
            z, outputs = map(np.array, zip(*(e[2:] for e in spare if e[1] == level), strict=True))
            self._inherited |= {row.tobytes() for row in z}
            self._keep(level, z, outputs)

    def _shared(self, levels: Sequence[Level]) -> list[bytes]:
        *others, finest = (self._examples[level] for level in levels)
        return [key for key in finest if all(key in own for own in others)]

    def examples(self, levels: Sequence[Level]) -> tuple[Array, Array]:
        """The points that were solved at all of these levels, and level x point x output."""
        keys, solver = self._shared(levels), self.problem.at(levels[0])
        outputs = [[self._examples[level][key] for key in keys] for level in levels]
        z = np.frombuffer(b"".join(keys)).reshape(len(keys), solver.layout.size)
        return z, np.reshape(outputs, (len(levels), len(keys), solver.opened.output_size))

    def counts(self, levels: Sequence[Level]) -> tuple[int, int]:
        """Of those points: this fit's own, and the inherited ones."""
        inherited = len(self._inherited.intersection(keys := self._shared(levels)))
        return len(keys) - inherited, inherited
