"""Cut orders for islands into batches, run them, and add them up in a fixed order."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ..arrays import Array, Demand, Level, digest
from ..errors import MISMCError
from ..model.problem import Problem
from ..model.solver import Solves
from ..smc.multilevel import run_ladders
from ..smc.sampler import Batch, Schedule, run_batch
from ..smc.sobol import points_each
from ..smc.tally import Tally
from ..smc.target import CoupledTarget, Frame, Term
from .checkpoint import Checkpoint
from .runner import Runner, Task

BATCH_COST = 4e8  # about a tenth of a second
MAX_BATCH = 2**17  # islands


class Order(NamedTuple):
    """Take a term from `done` islands to `wanted`."""

    term: Term
    schedule: Schedule
    wanted: int
    cost: float  # of one island
    done: int = 0


def _batches(order: Order, most: int) -> Iterator[Batch]:
    if not order.schedule.quasi_random:
        step = math.ceil(
            (order.wanted - order.done) / math.ceil((order.wanted - order.done) / most)
        )
        for first in range(order.done, order.wanted, step):
            yield Batch(first, min(step, order.wanted - first))
        return
    old_points, points = int(points_each(order.done)), int(points_each(order.wanted))
    old, new = order.done // old_points, order.wanted // points
    for low, high, first in ((0, old, old_points), (old, new, 0)):
        while first < points and low < high:
            # A run from the start is a power of two long, as SciPy requires.
            length = min(points - first, 2 ** (most.bit_length() - 1))
            together = max(most // length, 1)
            for scramble in range(low, high, together):
                yield Batch(first, length, (scramble, min(scramble + together, high)))
            first += length


def _run(
    problem: Problem,
    frame: Frame,
    schedule: Schedule,
    term: Term,
    batch: Batch,
    seed: int,
    demand: Demand,
) -> Tally:
    if schedule.populations:
        return run_ladders(CoupledTarget(problem, frame, term), schedule, batch, seed)

    def solve(level: Level, z: Array, power: float | None) -> Solves:
        return problem.solve(level, z, power, demand[level])

    return run_batch(CoupledTarget(problem, frame, term, solve), schedule, batch, seed)


def check_levels(problem: Problem, tally: Tally) -> None:
    """A level where every solve fails would cancel the whole evidence."""
    shares = {level: tally.failures[level] / count for level, count in tally.attempts.items()}
    dead = [level for level, share in shares.items() if share == 1 and tally.attempts[level] >= 8]
    if dead and min(shares.values()) < 0.25:
        raise MISMCError(
            f"Every solve failed at {problem.describe(min(dead))}, where other levels work."
            f"{problem.at(min(dead)).last_failures()} If the solver cannot go this far, set "
            "`finest` in mismc.level."
        )


class Workshop:
    """Fills orders for one frame and seed. `label` ties stored batches to their plan."""

    def __init__(
        self,
        runner: Runner,
        frame: Frame,
        seed: int,
        checkpoint: Checkpoint | None = None,
        label: str = "",
    ) -> None:
        self._runner, self._frame, self._seed = runner, runner.share(frame), seed
        self._progress, self._checkpoint = runner.progress, checkpoint or Checkpoint()
        self.label, self.prefix = label, ""  # the pilot's records have a prefix, to be discarded by
        self._start = frame.start

    def prepare(self, orders: Iterable[tuple[Term, Schedule, int]]) -> Demand:
        """Start compiling for this many islands of each term; return the solves at each level.

        It depends on the orders alone, not on what is compiled already, and so do the numbers.
        """
        demand = {self._start: math.inf}  # the pilot has compiled it in full
        for term, schedule, islands in orders:
            solves = math.inf if schedule.populations else islands * schedule.evaluations
            for level in {term.top, *term.levels}:
                demand[level] = demand.get(level, 0) + solves
        self._runner.prepare(demand)
        return demand

    def _name(self, order: Order, batch: Batch) -> str:
        sizes = (order.schedule.size, *order.schedule.populations)
        return f"{self.prefix}batch-" + digest(self.label, *order.term, *batch, sizes)

    def _jobs(self, order: Order) -> list[tuple[Order, Batch]]:
        most = min(int(BATCH_COST / order.cost), MAX_BATCH)
        if self._runner.problem.is_black_box:
            # Its real cost is unknown: let the number of tasks and their size grow together.
            most = max(most, math.isqrt(order.wanted - order.done) // 3)
        return [(order, batch) for batch in _batches(order, max(most, 1))]

    def _results(
        self, jobs: list[tuple[Order, Batch]], demand: Demand
    ) -> Iterator[tuple[int, Tally]]:
        todo, tasks = [], []
        for number, (order, batch) in enumerate(jobs):
            if (stored := self._checkpoint.load(self._name(order, batch))) is not None:
                self._progress.advance(batch.islands * order.cost, computed=False)
                yield number, stored
                continue
            schedule = self._runner.share(order.schedule)
            args = (self._frame, schedule, order.term, batch, self._seed, demand)
            todo.append(number)
            tasks.append(Task(_run, args, batch.islands * order.cost))
        for position, tally in self._runner.map(tasks):
            self._checkpoint.save(self._name(*jobs[todo[position]]), tally)
            top = jobs[todo[position]][0].term.top
            self._progress.count(
                tally.attempts.total(), self._runner.problem.describe(top) * bool(top)
            )
            self._progress.advance(tasks[position].cost)
            yield todo[position], tally

    def fill(self, orders: Sequence[Order]) -> dict[Term, Tally]:
        """The new islands of each order.

        Batches are added pairwise along a fixed binary tree. The sum is then the same in
        whatever order they finish, and only a few partial sums are held at a time.
        """
        demand = self.prepare(order[:3] for order in orders)
        jobs: list[tuple[Order, Batch]] = []
        spans = {}
        for order in orders:
            if order.wanted > order.done:
                own = self._jobs(order)
                spans[order.term] = (len(jobs), len(own))
                jobs += own
        partial: dict[tuple[Term, int, int], Tally] = {}
        totals = {}
        for number, tally in self._results(jobs, demand):
            term = jobs[number][0].term
            first, width = spans[term]
            node = number - first
            while width > 1:
                if node ^ 1 < width:
                    sibling = partial.pop((term, width, node ^ 1), None)
                    if sibling is None:
                        partial[term, width, node] = tally
                        break
                    tally += sibling
                node, width = node // 2, (width + 1) // 2
            else:
                totals[term] = tally
        for tally in totals.values():
            check_levels(self._runner.problem, tally)
        return {term: totals[term] for term in spans}
