"""Independent islands: cut each request into batches, run them, and add them in a fixed order."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Level, Rng, Workload, digest, stream
from ..errors import MISMCError
from ..execution.checkpoint import Checkpoint
from ..execution.runner import Runner, Task
from ..model.problem import Problem
from ..model.solver import Solves
from ..smc.effort import Effort
from ..smc.island_stats import IslandStats
from ..smc.islands import Batch, Schedule, run_batch, run_islands
from ..smc.multilevel import run_multilevel
from ..smc.sobol import points_each
from ..smc.target import CoupledTarget, Solve, TargetConfig, Term, single

PILOT = "pilot-"  # how the labels of its probes begin, and so the names of their records
TELLING = 8  # solves of a level that must all fail, for it to count as broken
WORKING = 0.25  # share of failures, under which another level shows that the points are sound
BATCH_COST = 4e8  # about a tenth of a second
MAX_BATCH = 2**17  # islands, which bounds the memory of their Sobol points
DRAW_ISLANDS = 4  # that are tempered for the posterior draws: one for each of their chains
PIECES, BLACK_BOX_PIECES = 4, 32  # tasks that solve the draws, enough to fill the workers
BIAS_SHARE = 0.1  # of a posterior standard deviation, that the draws may be off by
SOLVES_PER_DRAW = 3  # roughly, for forecasts
TASKS_PER_ROOT = 3  # n solves of a black box make this many times sqrt(n) tasks


class Request(NamedTuple):
    """Take a term from `done` islands to `wanted`."""

    term: Term
    schedule: Schedule
    wanted: int
    cost: float  # of one island
    done: int = 0

    @property
    def new(self) -> int:
        return self.wanted - self.done


class Candidates(NamedTuple):
    """Weighted points of one level's posterior, from which draws are chosen."""

    z: Array
    log_weights: Array
    units: Array  # a number for each point's chain or island; the draws are sorted by it


class Sites(NamedTuple):
    """The model's values at the points that are drawn."""

    values: dict[str, Array]
    log_density: Array
    source: str = "solves"  # or "emulator"
    outputs: Array | None = None  # of the black boxes, if they are known
    prior_level: Level | None = None  # a cheaper one with the same latents, for the prior's draws
    bias: float = 0.0  # of an emulator, in posterior sds


def in_pieces(problem: Problem, z: Array) -> list[Array]:
    return np.array_split(z, min(len(z), BLACK_BOX_PIECES if problem.is_black_box else PIECES))


def _batches(request: Request, most: int) -> Iterator[Batch]:
    if not request.schedule.quasi_random:
        step = math.ceil(request.new / math.ceil(request.new / most))
        for first in range(request.done, request.wanted, step):
            yield Batch(first, min(step, request.wanted - first))
        return
    old_points, points = int(points_each(request.done)), int(points_each(request.wanted))
    old, new = request.done // old_points, request.wanted // points
    for low, high, first in ((0, old, old_points), (old, new, 0)):
        while first < points and low < high:
            # A run from the start is a power of two long, as SciPy requires.
            length = min(points - first, 2 ** (most.bit_length() - 1))
            together = max(most // length, 1)
            for scramble in range(low, high, together):
                yield Batch(first, length, (scramble, min(scramble + together, high)))
            first += length


def within(solve: Callable[..., Solves], workload: Workload) -> Solve:
    """`solve`, told how many solves each level has to do in all."""
    return lambda level, z, power: solve(level, z, power, workload[level])


def _run(
    problem: Problem,
    config: TargetConfig,
    schedule: Schedule,
    term: Term,
    batch: Batch,
    seed: int,
    workload: Workload,
) -> IslandStats:
    if schedule.populations:
        return run_multilevel(CoupledTarget(problem, config, term), schedule, batch, seed)
    target = CoupledTarget(problem, config, term, within(problem.solve, workload))
    return run_batch(target, schedule, batch, seed)


def _last_states(
    problem: Problem,
    config: TargetConfig,
    level: Level,
    schedule: Schedule,
    rng: Rng,
    solve: Solve | None = None,
) -> Array:
    """Of one tempered island, in no order; none if it has died."""
    target = CoupledTarget(problem, config, single(level), solve)
    points = run_islands(target, schedule, 1, Effort(), rng)[0]
    return target.at_corner(points.z[np.isfinite(points.log_likelihood)], level)


def check_level(problem: Problem, level: Level, attempts: int, failures: int) -> None:
    """A level where every solve fails, while others work, would cancel the whole evidence."""
    if failures == attempts >= TELLING:
        raise MISMCError(
            f"Every solve failed at {problem.describe(level)}, where other levels work."
            f"{problem.at(level).last_failures()} If the solver cannot go this far, set "
            "`finest` in mismc.level."
        )


def check_levels(problem: Problem, stats: IslandStats) -> None:
    attempts, failures = stats.effort.attempts, stats.effort.failures
    if any(failures[level] < WORKING * count for level, count in attempts.items()):
        for level in sorted(attempts):
            check_level(problem, level, attempts[level], failures[level])


class IslandSampler:
    """The islands of one plan and seed. `label` ties stored batches to their plan."""

    def __init__(
        self, runner: Runner, config: TargetConfig, seed: int, checkpoint: Checkpoint, label: str
    ) -> None:
        self.runner, self.config, self._seed, self.checkpoint = runner, config, seed, checkpoint
        self.label, self.prefix = label, PILOT * label.startswith(PILOT)

    def prepare(self, requests: Iterable[tuple[Term, Schedule, int]]) -> Workload:
        """Start compiling for this many islands of each term; return the solves at each level.

        It depends on the requests alone, not on what is compiled already, and so do the numbers.
        """
        workload = {self.config.start: math.inf}  # the pilot has compiled it in full
        for term, schedule, islands in requests:
            solves = math.inf if schedule.populations else islands * schedule.evaluations
            for level in {term.top, *term.levels}:
                workload[level] = workload.get(level, 0) + solves
        self.runner.prepare(workload)
        return workload

    def _name(self, request: Request, batch: Batch, tag: str) -> str:
        sizes = (request.schedule.size, *request.schedule.populations)
        return f"{self.prefix}batch-" + digest(self.label + tag, *request.term, *batch, sizes)

    def _jobs(self, request: Request) -> list[tuple[Request, Batch]]:
        most = min(int(BATCH_COST / request.cost), MAX_BATCH)
        if self.runner.problem.is_black_box:
            # Its real cost is unknown: let the number of tasks and their size grow together.
            most = max(most, math.isqrt(request.new) // TASKS_PER_ROOT)
        return [
            (request, batch) for batch in _batches(request, max(most, request.schedule.together))
        ]

    def _results(
        self, jobs: list[tuple[Request, Batch]], workload: Workload, tag: str
    ) -> Iterator[tuple[int, IslandStats]]:
        todo, tasks = [], []
        for number, (request, batch) in enumerate(jobs):
            if (stored := self.checkpoint.load(self._name(request, batch, tag))) is not None:
                self.runner.progress.advance(batch.islands * request.cost, computed=False)
                yield number, stored
                continue
            config, schedule = self.runner.share(self.config), self.runner.share(request.schedule)
            args = (config, schedule, request.term, batch, self._seed, workload)
            todo.append(number)
            tasks.append(Task(_run, args, batch.islands * request.cost))
        for position, stats in self.runner.map(tasks):
            self.checkpoint.save(self._name(*jobs[todo[position]], tag), stats)
            top, solves = jobs[todo[position]][0].term.top, stats.effort.attempts.total()
            self.runner.progress.count(solves, self.runner.problem.describe(top) * bool(top))
            self.runner.progress.advance(tasks[position].cost)
            yield todo[position], stats

    def sample(self, requests: Sequence[Request], tag: str = "") -> dict[Term, IslandStats]:
        """The new islands of each request. `tag` keeps like requests' stored batches apart.

        Batches are added pairwise along a fixed binary tree. The sum is then the same in
        whatever order they finish, and only a few partial sums are held at a time.
        """
        workload = self.prepare(request[:3] for request in requests)
        jobs: list[tuple[Request, Batch]] = []
        spans = {}
        for request in requests:
            if request.wanted > request.done:
                own = self._jobs(request)
                spans[request.term] = (len(jobs), len(own))
                jobs += own
        partial: dict[tuple[Term, int, int], IslandStats] = {}
        totals = {}
        for number, stats in self._results(jobs, workload, tag):
            term = jobs[number][0].term
            first, width = spans[term]
            node = number - first
            while width > 1:
                if node ^ 1 < width:
                    sibling = partial.pop((term, width, node ^ 1), None)
                    if sibling is None:
                        partial[term, width, node] = stats
                        break
                    stats += sibling
                node, width = node // 2, (width + 1) // 2
            else:
                totals[term] = stats
        for stats in totals.values():
            check_levels(self.runner.problem, stats)
        return {term: totals[term] for term in spans}

    def _target(self, level: Level, workload: float) -> CoupledTarget:
        solve, config = partial(self.runner.solve, workload=workload), self.config
        return CoupledTarget(
            self.runner.problem, config._replace(cdf_points=()), single(level), solve
        )

    def level_to_draw(self, level: Level, count: int) -> Level:
        """Where this many draws are made, if `level` is the coarsest that would do."""
        return level

    def sites(self, level: Level, z: Array) -> Sites:
        pieces = in_pieces(self.runner.problem, z)
        parts = self.runner.gather([Task(Problem.sites, (level, part)) for part in pieces])
        values = {name: np.concatenate([part[0][name] for part in parts]) for name in parts[0][0]}
        return Sites(values, np.concatenate([part[1] for part in parts]))

    def candidates(self, level: Level, schedule: Schedule, count: int, rng: Rng) -> Candidates:
        """At least this many new ones. Tempered ones are the last states of a few large islands."""
        target = self._target(level, math.inf if level == self.config.start else 2 * count)
        if not schedule.stages:
            points = target.sample(count, rng)
            return Candidates(
                target.at_corner(points.z, level), points.log_ratio, rng.random(count)
            )
        islands = 1 if target.problem.is_black_box else DRAW_ISLANDS
        size, stages = max(schedule.size, math.ceil(count / islands)), schedule.stages[::-2][::-1]
        large = Schedule(schedule.kernel, stages, size, recycle=False)  # no evidence is wanted
        if islands == 1:  # all the workers share its solves
            parts = [_last_states(target.problem, target.config, level, large, rng, target.solve)]
        else:
            seeds = rng.integers(2**62, size=islands).tolist()
            own = self.runner.share(target.config), level, self.runner.share(large)
            parts = self.runner.gather([Task(_last_states, (*own, stream(seed))) for seed in seeds])
        units = np.repeat(np.arange(islands), list(map(len, parts)))
        return Candidates(np.concatenate(parts), np.zeros(len(units)), units)
