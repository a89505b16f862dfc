"""Hand tasks to an executor, a few at a time, and collect what comes back."""

import math
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Demand, Level
from ..errors import MISMCError
from ..model.leapfrog import Trajectory
from ..model.problem import Problem
from ..model.solver import Solves
from .backends import Threads

COMPILED_PIECES = 8
LOCAL_PIECE_COST = 8e6  # a few milliseconds, which hides the hand-over to a thread
REMOTE_PIECE_COST = 1e8


class OutOfTime(Exception):
    """The deadline passed while tasks were running."""


class Task(NamedTuple):
    """`function(problem, *args)`, where the function can be imported by a worker."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    cost: float = 1.0


class Runner:
    """Runs the tasks of one problem. No number depends on which worker runs what."""

    def __init__(self, problem: Problem, backend: Threads) -> None:
        self.problem, self._backend = problem, backend
        self._shared: dict[int, tuple[Any, Any]] = {}
        self._heard: set[Any] = set()
        self._problem = self.share(problem)

    def on(self, problem: Problem) -> "Runner":
        """A runner of another problem on the same executor."""
        return Runner(problem, self._backend)

    @property
    def local(self) -> bool:
        """Whether the workers are threads of this process."""
        return self._backend.local

    @property
    def workers(self) -> int:
        return max(self._backend.workers(), len(self._heard))

    def share(self, value: Any) -> Any:
        """A stand-in for a large argument, so that it is shipped to each worker once."""
        if id(value) not in self._shared:
            self._shared[id(value)] = (value, self._backend.share(value))
        return self._shared[id(value)][1]

    def map(self, tasks: Sequence[Task], deadline: float = math.inf) -> Iterator[tuple[int, Any]]:
        """Yield (position, result) as tasks finish."""
        costs = np.array([task.cost for task in tasks])
        places = (np.cumsum(costs) - costs / 2) / max(costs.sum(), 1e-300)
        workers = self._backend.workers()
        # Deal the tasks out so that every part of the load, and so every worker, starts at once.
        waiting = list(np.argsort(places * workers % 1, kind="stable")[::-1])
        finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        running: dict[int, Any] = {}

        def submit(number: int, in_full: bool = False) -> None:
            function, args, _ = tasks[number]
            args = (self._problem, *args)
            running[number] = self._backend.submit(function, args, places[number], in_full)
            running[number].add_done_callback(lambda _: finished.put(number))

        try:
            while waiting or running:
                while waiting and len(running) < 2 * max(workers, len(self._heard)) + 2:
                    submit(int(waiting.pop()))
                if time.monotonic() > deadline:
                    raise OutOfTime
                try:
                    number = finished.get(timeout=0.2)
                except queue.Empty:
                    continue
                reply = running.pop(number).result()
                self._heard.add(reply.worker)
                if reply.missing:
                    submit(number, in_full=True)
                else:
                    yield number, reply.value
        except BrokenExecutor as error:
            raise MISMCError(
                f"A worker of the executor died ({error}). Use `checkpoint` to keep finished work, "
                "or a Dask client, which replaces lost workers. In a script, call fit under "
                "`if __name__ == '__main__':`."
            ) from error
        finally:
            for future in running.values():
                future.cancel()

    def gather(self, tasks: Sequence[Task]) -> list[Any]:
        results = dict(self.map(tasks))
        return [results[number] for number in range(len(tasks))]

    def _pieces(self, level: Level, count: int, chunk: int, solves: float = 1.0) -> list[slice]:
        """How to share `count` rows of this many solves each among the workers."""
        if self.problem.is_black_box:
            step = math.ceil(count / (2 * self.workers))
            step = step if 2 * step <= chunk else chunk * math.ceil(step / chunk)
        else:
            # Whole chunks, so that the numbers are the same whether they are spread or not.
            cost = solves * self.problem.at(level).cost
            pieces = np.clip(count * cost // LOCAL_PIECE_COST, self.workers, COMPILED_PIECES)
            step = chunk * math.ceil(count / chunk / pieces)
            if not (self._backend.local or step * cost > REMOTE_PIECE_COST):
                step = count
        return [slice(first, first + step) for first in range(0, count, step)]

    def _joined(self, function: Callable[..., Solves], calls: list[tuple[Any, ...]]) -> Solves:
        if len(calls) == 1 and not self.problem.is_black_box:
            return function(self.problem, *calls[0])
        parts = self.gather([Task(function, args) for args in calls])
        return Solves._make(
            None if column[0] is None else np.concatenate(column)
            for column in zip(*parts, strict=True)
        )

    def solve(
        self, level: Level, z: Array, power: float | None = None, demand: float = math.inf
    ) -> Solves:
        """`Problem.solve`, spread over the workers. The pilot's and chains' solves go this way."""
        solver = self.problem.at(level)
        pieces = self._pieces(
            level, len(z), solver.chunk if power is None else solver.gradient_chunk
        )
        return self._joined(Problem.solve, [(level, z[rows], power, demand) for rows in pieces])

    def integrate(self, level: Level, z: Array, power: float, path: Trajectory) -> Solves:
        """`Problem.integrate`, spread likewise."""
        pieces = self._pieces(level, len(z), self.problem.at(level).gradient_chunk, path.steps)
        calls = [(level, z[rows], power, path.take(rows)) for rows in pieces]
        return self._joined(Problem.integrate, calls)

    def prepare(self, demand: Demand) -> None:
        """Start compiling levels that will be needed soon. Their errors surface when they are."""
        if self._backend.local and not self.problem.is_black_box:
            for job in sorted(demand.items(), key=lambda job: sum(job[0])):
                self._backend.submit(Problem.prepare, (self.problem, *job), 0.0, False)
