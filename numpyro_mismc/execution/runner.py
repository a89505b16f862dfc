"""Hand tasks to an executor, a few at a time, and collect what comes back."""

import math
import queue
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import wait
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from ..arrays import TINY, Array, Level, Workload
from ..errors import OutOfSolves
from ..model.correction import Correction
from ..model.leapfrog import Trajectory
from ..model.problem import Problem
from ..model.programs import COMPILE_COST
from ..model.solver import Solves
from .backends import Terms, Threads, reporting_deaths
from .blas import users_blas
from .journal import Journal, entry_name
from .progress import Progress

COMPILED_PIECES = 8  # at most, of one sweep; more would be mostly hand-over
LOCAL_PIECE_COST = 8e6  # a few milliseconds, which hides the hand-over to a thread
REMOTE_PIECE_COST = 1e8  # under which sending the rows takes longer than solving them
BLACK_BOX_PIECE = 8  # solves at most, so that a crash or a deadline wastes few
DEAR = 0.02  # seconds of a solve, from which it can be timed, and is worth a task of its own
POLL = 0.05  # seconds between looks at the deadline


class OutOfTime(Exception):
    """The deadline has passed."""


STOPS = OutOfTime, OutOfSolves, KeyboardInterrupt
Stop = Literal["", "max_time", "max_solves", "interrupt"]


def stop_named(error: BaseException) -> Stop:
    if isinstance(error, KeyboardInterrupt):
        return "interrupt"
    return "max_time" if isinstance(error, OutOfTime) else "max_solves"


class Task(NamedTuple):
    """`function(problem, *args)`, where the function can be imported by a worker."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    cost: float = 1.0


@dataclass
class Crew:
    """What all the runners of one fit share."""

    backend: Threads
    progress: Progress
    deadline: float = math.inf
    journal: Journal | None = None
    shared: dict[int, tuple[Any, Any]] = field(default_factory=dict)  # see `Runner.share`
    heard: set[Any] = field(default_factory=set)  # the workers that have answered
    solved: set[Level] = field(default_factory=set)


def _concatenated(parts: Iterable[Solves]) -> Solves:
    columns = zip(*parts, strict=True)
    return Solves._make(
        None if any(part is None for part in own) else np.concatenate(own) for own in columns
    )


class Runner:
    """Runs the tasks of one problem. No number depends on which worker runs what.

    All of a fit's solves come through here, so this is where its deadline is kept.
    """

    def __init__(self, problem: Problem, crew: Crew) -> None:
        self.problem, self.crew = problem, crew
        self._backend, self.progress = crew.backend, crew.progress

    def on(self, problem: Problem) -> "Runner":
        """A runner of another problem on the same executor."""
        return Runner(problem, self.crew)

    def beside(self) -> "Runner":
        """A silent runner on this process's own threads, for work that takes no true solve."""
        crew = Crew(Threads(), Progress(), self.crew.deadline)
        self.problem.model.ledger.at_close(crew.backend.close)
        return Runner(self.problem, crew)

    def corrected(self, correction: Correction | None) -> "Runner":
        return self if correction is None else self.on(self.problem.corrected(correction))

    @property
    def local(self) -> bool:
        """Whether the workers are threads of this process."""
        return self._backend.local

    @property
    def workers(self) -> int:
        return max(self._backend.workers(), len(self.crew.heard))

    @property
    def _solves_alone(self) -> bool:
        calls = self.problem.at(self.problem.start).program.calls
        return self.local and bool(calls) and not any(call.box.concurrent for call in calls)

    @property
    def at_once(self) -> int:
        """How many solves of the black boxes can be under way."""
        return 1 if self._solves_alone else self.workers

    @property
    def dear(self) -> bool:
        return self.problem.is_black_box and self.problem.seconds(self.problem.start) >= DEAR

    def solves_per_task(self, level: Level) -> int:
        """At most. Single ones even out best, and reach a store as soon as they are done."""
        problem = self.problem
        boxes = [call.box for call in problem.at(level).program.calls]
        kept = problem.model.ledger.memory.checkpoint or any(box.store for box in boxes)
        single = self.dear or problem.seconds(level) >= DEAR or kept
        return 1 if single and not any(box.batched for box in boxes) else BLACK_BOX_PIECE

    def share(self, value: Any) -> Any:
        """A stand-in for a large argument, so that it is shipped to each worker once."""
        if id(value) not in self.crew.shared:
            self.crew.shared[id(value)] = (value, self._backend.share(value))
        return self.crew.shared[id(value)][1]

    def check_time(self) -> None:
        if time.monotonic() > self.crew.deadline:
            raise OutOfTime

    def map(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        """Yield (position, result) as tasks finish.

        A task in another process that runs out of its part of `max_solves` is run again at the
        end, alone and with all that is left.
        """
        costs, ledger = np.array([task.cost for task in tasks]), self.problem.model.ledger
        places = (np.cumsum(costs) - costs / 2) / max(costs.sum(), TINY)
        workers, dear = self._backend.workers(), self.dear
        # Deal the tasks out so that every part of the load, and so every worker, starts at once.
        waiting = np.argsort(places * workers % 1, kind="stable")[::-1].tolist()
        finished: queue.SimpleQueue[int] = queue.SimpleQueue()
        running, allowed, starved = dict[int, Any](), dict[int, float](), list[int]()

        def submit(number: int, allowance: float, in_full: bool = False) -> None:
            (function, args, _), allowed[number] = tasks[number], allowance
            terms = Terms(None if dear else places[number], in_full, allowance)
            running[number] = self._backend.submit(
                function, (self.share(self.problem), *args), terms
            )
            running[number].add_done_callback(lambda _: finished.put(number))

        def fill() -> None:
            most = self._backend.at_once(max(workers, len(self.crew.heard)), dear)
            while waiting and (free := min(most - len(running), len(waiting))) > 0:
                submit(waiting.pop(), 0 if self.local else ledger.reserve(free))
            if starved and not running:
                submit(starved[-1], ledger.reserve(1))

        try:
            with reporting_deaths(), users_blas() if self._solves_alone else nullcontext():
                while waiting or running or starved:
                    self.check_time()
                    fill()
                    try:
                        number = finished.get(timeout=POLL)
                    except queue.Empty:
                        continue
                    reply = running[number].result()
                    self.crew.heard.add(reply.worker)
                    if reply.report:
                        ledger.add(reply.report)
                    del running[number]  # only now, or an interrupt could lose its solves
                    if reply.missing:
                        submit(number, allowed[number], in_full=True)
                    elif not reply.starved:
                        starved = [other for other in starved if other != number]
                        yield number, reply.value
                    elif number in starved:
                        raise OutOfSolves("`max_solves` ran out.")
                    else:
                        starved.append(number)
        finally:
            self._abandon(list(running.values()))

    def _abandon(self, futures: list[Any]) -> None:
        """Cancel what has not begun. Threads stop after the solve that they are in. Other processes
        cannot be stopped, and their solves are kept whenever they end.
        """

        def keep(future: Any) -> None:
            with suppress(Exception):  # it failed, and nobody is waiting for it
                self.problem.model.ledger.add(future.result().report)

        begun = self._backend.cancel(futures) if futures else []
        if begun and self.local:
            self.problem.stopped.set()
            wait(begun)
            self.problem.stopped.clear()
        for future in () if self.local else begun:
            future.add_done_callback(keep)

    def gather(self, tasks: Sequence[Task]) -> list[Any]:
        results = dict(self.map(tasks))
        return [results[number] for number in range(len(tasks))]

    def _pieces(self, level: Level, count: int, chunk: int, solves: float = 1.0) -> list[slice]:
        """How to share `count` rows of this many solves each among the workers."""
        if self.problem.is_black_box:
            most = self.solves_per_task(level)
            step = min(math.ceil(count / (2 * self.workers)), math.ceil(most / solves))
            step = step if 2 * step <= chunk else chunk * math.ceil(step / chunk)
        else:
            # Whole chunks, so that the numbers are the same whether they are spread or not.
            cost = solves * self.problem.at(level).cost
            pieces = np.clip(count * cost // LOCAL_PIECE_COST, self.workers, COMPILED_PIECES)
            step = chunk * math.ceil(count / chunk / pieces)
            if not (self.local or step * cost > REMOTE_PIECE_COST):
                step = count
        return [slice(first, first + step) for first in range(0, count, step)]

    def _joined(
        self, function: Callable[..., Solves], calls: list[tuple[Any, ...]], solves: int
    ) -> Solves:
        """Call with each (level, z, ...), unless the journal has the answer. A row is `solves`."""
        self.check_time()
        level, journal, parts = calls[0][0], self.crew.journal, {}
        model = self.problem.model
        variant = (bool(model.general), model.correction, model.extrapolation)
        names = [entry_name((*variant, args)) for args in calls if journal]
        each, label = self.problem.cost(level), self.problem.describe(level) * bool(level)

        def note(number: int, part: Solves, computed: bool) -> None:
            parts[number], count = part, solves * len(part.log_likelihood)
            self.progress.count(count, label)
            if self.progress.stage == "pilot":  # a round counts its own cost, by islands
                new = level not in self.crew.solved and not self.problem.is_black_box
                self.crew.solved.add(level)
                self.progress.advance(count * each + new * COMPILE_COST, computed)
            if journal and computed:
                journal.add(names[number], part)

        for number, name in enumerate(names):
            if journal and (part := journal.find(name)) is not None:
                note(number, Solves(*part), False)
        todo = [number for number in range(len(calls)) if number not in parts]
        if len(calls) == len(todo) == 1 and not self.problem.is_black_box:
            note(0, function(self.problem, *calls[0]), True)
        elif todo:
            for position, part in self.map([Task(function, calls[number]) for number in todo]):
                note(todo[position], part, True)
        return _concatenated(parts[number] for number in range(len(calls)))

    def solve(
        self, level: Level, z: Array, power: float | None = None, workload: float = math.inf
    ) -> Solves:
        """`Problem.solve`, spread over the workers. The pilot's and chains' solves go this way."""
        solver = self.problem.at(level)
        chunk = solver.chunk if power is None else solver.gradient_chunk
        calls = [(level, z[rows], power, workload) for rows in self._pieces(level, len(z), chunk)]
        return self._joined(Problem.solve, calls, 1)

    def solve_here(self, level: Level, z: Array) -> Solves:
        """Solves too cheap to journal or to send away. Threads share them if they are many."""
        self.check_time()
        solver = self.problem.at(level)
        if not self.local or len(z) * solver.cost < 2 * LOCAL_PIECE_COST:
            return self.problem.solve(level, z)
        pieces = self._pieces(level, len(z), solver.chunk)
        return _concatenated(self.gather([Task(Problem.solve, (level, z[own])) for own in pieces]))

    def integrate(self, level: Level, z: Array, power: float, path: Trajectory) -> Solves:
        """`Problem.integrate`, spread likewise."""
        pieces = self._pieces(level, len(z), self.problem.at(level).gradient_chunk, path.steps)
        calls = [(level, z[rows], power, path.take(rows)) for rows in pieces]
        return self._joined(Problem.integrate, calls, path.steps)

    def forget_solves(self) -> None:
        """The work that the journal kept has a record of its own now."""
        if self.crew.journal:
            self.crew.journal.clear()

    def prepare_with(self, compile_it: Callable[..., Any], *args: Any) -> None:
        """Let an idle core compile what will be needed soon. Its errors surface when it is."""
        if self.local and not self.problem.is_black_box:
            self._backend.submit(compile_it, (self.problem, *args), Terms())

    def prepare(self, workload: Workload) -> None:
        for job in sorted(workload.items(), key=lambda job: sum(job[0])):
            self.prepare_with(Problem.prepare, *job)
