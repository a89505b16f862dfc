"""What solves cost, how long the rest will take, and what `max_solves` and `max_time` allow."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from ...arrays import Array
from ...execution.checkpoint import Checkpoint
from ...execution.repeatability import LAST_REPEATS
from ...execution.runner import Runner
from ..timed_costs import timed_rate
from .ladder import Ladder

Counts = Mapping[int, float]  # of points, by depth
STEPS_RECORD = "cost-steps"
# For the forecast, from the benchmarks: the solves for each input at the default `tol`, their fall
# with each level and its floor, and the whole over what learning has taken once it is past that.
SOLVES_PER_INPUT, FALL, FEWEST_AT_A_LEVEL, WHOLE = 50, 3.0, 16, 1.7
USUAL_LEVELS, WITH_LEVELS = 4, 1.6  # the second multiplies those solves, as the start may rise
OWN_SECONDS, OWN_PER_SOLVE = 5.0, 0.03  # of the regressions and the chains, likewise


def by_depth(requests: Sequence[tuple[float, Sequence[int]]]) -> Counts:
    """From counts of points, each with the depths that they are solved at."""
    counts: dict[int, float] = defaultdict(float)
    for count, depths in requests:
        for depth in depths:
            counts[depth] += count
    return counts


class Budget:
    def __init__(self, runner: Runner, checkpoint: Checkpoint) -> None:
        self._runner, self._checkpoint, self._ladder = runner, checkpoint, Ladder(runner.problem)
        self._steps: dict[int, float | None] = checkpoint.load(STEPS_RECORD) or {}
        self._ledger, ports = runner.problem.model.ledger, self._ladder.ports
        self._least_calls = sum(math.prod(port.output_shape[:-1]) for port in ports)
        self._calls = self._points = 0  # that the workers have been asked for
        self.waited, self._own_share = 0.0, 1.0  # seconds for solves; and whether more are our own
        self._ahead: Counts = {}
        self._done = Counter[int]()

    def time_step(self, depth: int) -> None:
        """Fix a level's cost, once it has been solved."""
        problem, level = self._runner.problem, self._ladder.level
        if depth and depth not in self._steps:
            rising = zip(problem.directions, level(depth - 1), level(depth), strict=True)
            declared = all(own.cost_rate is not None for own, low, high in rising if low < high)
            rate = None if declared else timed_rate(problem, level(depth - 1), level(depth))
            self._steps[depth] = rate
            self._checkpoint.save(STEPS_RECORD, self._steps)

    def _cost(self, depth: int) -> float:
        problem, level = self._runner.problem, self._ladder.level
        if not depth:
            return problem.cost(level(0))
        rate = self._steps.get(depth, self._steps.get(max(self._steps, default=0)))
        assumed = problem.cost(level(depth)) / problem.cost(level(depth - 1))
        return self._cost(depth - 1) * (assumed if rate is None else 2.0**rate)

    def cost(self, depths: Sequence[int]) -> float:
        return sum(map(self._cost, depths))

    def one_solve(self, depth: int) -> float:
        """Its seconds: as timed, or else from the level below."""
        timed = self._runner.problem.seconds(self._ladder.level(depth))
        if timed or not depth:
            return timed
        return self.one_solve(depth - 1) * self._cost(depth) / self._cost(depth - 1)

    def seconds(self, counts: Counts) -> float:
        each = np.array([self.one_solve(depth) * (count > 0) for depth, count in counts.items()])
        return max(each @ list(counts.values()) / self._runner.at_once, each.max(initial=0.0))

    @property
    def _calls_per_point(self) -> float:
        """Retries and adjoints included."""
        return max(self._calls / max(self._points, 1), self._least_calls)

    @property
    def points_left(self) -> float:
        """That `max_solves` allows, with the last guard's kept back."""
        return max(self._ledger.left / self._calls_per_point - LAST_REPEATS, 0.0)

    def share(self, counts: Counts) -> float:
        """Of `max_solves` or of `max_time`, whichever is more, that is gone after these."""
        ledger, progress = self._ledger, self._runner.progress
        calls = ledger.counts.total() + sum(counts.values()) * self._calls_per_point
        return max(
            calls / ledger.most, (progress.elapsed + self.seconds(counts)) / progress.time_limit
        )

    def within_cap(self, counts: Array, depths: Sequence[Sequence[int]], kept: float) -> Array:
        """These counts of points at those depths, or as many as leave `kept` solves."""
        wanted = max(int(counts @ list(map(len, depths))), 1)
        return (counts * min((self.points_left - kept) / wanted, 1.0)).astype(int)

    def spent(self, points: int, calls: int) -> None:
        self._points, self._calls = self._points + points, self._calls + calls

    def expect_to_learn(self, inputs: int, draws: float, depths: range) -> None:
        """`draws` are the independent ones that would meet `tol`."""
        first = SOLVES_PER_INPUT * inputs * max(draws / 2500, 1.0) ** 0.5
        first *= WITH_LEVELS if self._ladder.outlook(range(1))[1] else 1.0
        levels = max(len(depths), USUAL_LEVELS - depths[0])
        ahead = {}
        for k in range(int(min(levels, len(depths) + self._ladder.outlook(depths)[1]))):
            own = self._done[depths[0] + k]
            ahead[depths[0] + k] = max(first / FALL**k, FEWEST_AT_A_LEVEL, WHOLE * own) - own
        self._ahead, self._own_share = ahead, 1.0
        self._runner.progress.open_ended = self._ladder.outlook(depths)[1] > 0
        self.advance(0, 0)

    def expect_to_correct(self, counts: Counts) -> None:
        self._ahead, self._own_share = dict(counts), 0.0
        self.advance(0, 0)

    def advance(self, depth: int, points: int) -> None:
        """Renew the forecast, now that these are solved."""
        progress = self._runner.progress
        self._done[depth] += points
        self._ahead = {k: max(n - points * (k == depth), 0) for k, n in self._ahead.items()}
        left = sum(self._ahead.values())
        allowed = min(self.points_left / max(left, 1), 1.0)
        so_far = max(progress.elapsed - self.waited, 0.0)
        usual = OWN_SECONDS + OWN_PER_SOLVE * (progress.solves + allowed * left)
        own = self._own_share * max(usual - so_far, (WHOLE - 1) * so_far)
        if solving := self.seconds(self._ahead):
            progress.foresee(allowed * left * self._calls_per_point, allowed * solving + own)
