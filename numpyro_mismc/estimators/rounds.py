"""The run: rounds of islands, each a few times the work so far, until the goal is met.

A round is decided from finished rounds alone, never from what has finished first, so the numbers
do not depend on the executor. Only `max_time` brings in a clock.
"""

import math
import time
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Array, digest
from ..errors import MISMCWarning
from ..execution.batches import Order, Workshop
from ..execution.checkpoint import Checkpoint
from ..execution.progress import Progress, duration
from ..execution.runner import OutOfTime
from ..model.problem import Problem
from ..planning.plan import Plan
from ..planning.surface import Surface
from ..references.chains import CHAINS
from ..smc.tally import Tally
from ..smc.target import Term, increment
from .allocation import LONGEST_MEMORY, Allocation, Design, Round, states_to_mix, threshold
from .ratio import Estimate, ratio_estimate

FIRST_ROUND = 2e9  # cost
GROWTH = 6.0
SPARE_ROUNDS = 2  # that only extend the tail, once the goal is met
MAX_ROUNDS = 200
LONG_RUN = 6 * 3600.0  # seconds


class Snapshot(NamedTuple):
    cost: float
    estimate: Estimate


@dataclass
class Run:
    """The state after the last finished round."""

    problem: Problem
    plan: Plan
    design: Design
    surface: Surface = field(init=False)
    allocation: Allocation | None = None
    tallies: dict[Term, Tally] = field(default_factory=dict)
    costs: dict[Term, float] = field(default_factory=dict)  # of one island
    history: list[Snapshot] = field(default_factory=list)
    spent: float = 0.0
    out_of_time: bool = False

    def __post_init__(self) -> None:
        self.surface = Surface(self.problem, self.plan, {}, self.design.goal)

    @property
    def estimate(self) -> Estimate:
        return self.history[-1].estimate

    @property
    def moves(self) -> int:
        """Of each chain, where chains are the reference."""
        return int(max(tally.moves for tally in self.tallies.values())) // CHAINS

    @property
    def r_hat(self) -> Array:
        """By group: the root of the variance over all chains, over that within a chain."""
        between = np.minimum(self.surface.memory / max(self.moves, 1), 1 - 1e-6)
        return (1 - between) ** -0.5

    def by_group(self, columns: Array) -> Array:
        return np.sqrt(self.surface.groups.mean_square(columns))

    @property
    def tolerances(self) -> Array:
        sd = self.surface.sd
        if self.history:
            sd = np.fmax(self.by_group(np.append(1.0, self.estimate.sd)), 0.3 * sd) * (sd > 0)
        tolerances = self.design.goal.tolerances(self.surface.groups.names, sd)
        # No run that anyone would wait for meets the others. The diagnostics say so.
        hopeless = self.surface.memory > LONGEST_MEMORY
        return np.where(hopeless, np.maximum(tolerances, self.surface.sd), tolerances)

    @property
    def error(self) -> Array:
        return self.design.error(
            self.by_group(self.estimate.mcse), self.by_group(self.estimate.bias)
        )

    def precise_enough(self) -> bool:
        """Whether the variance is within what the present bias leaves for it."""
        budget = self.design.variance_budget(self.tolerances, self.by_group(self.estimate.bias))
        excess = self.by_group(self.estimate.mcse) ** 2 > budget
        assert self.allocation is not None
        mixed = not self.plan.chains or self.allocation.islands.max() >= states_to_mix(self.surface)
        return self.estimate.denominator > 0 and not excess.any() and mixed

    def propose(self, tolerances: Array, aim: Array) -> Allocation:
        variance = self.by_group(self.estimate.mcse) ** 2 if self.history else None
        return self.design.allocate(
            Round(self.surface, tolerances, aim, self.allocation, self.tallies, variance)
        )

    def adds_to(self, allocation: Allocation) -> bool:
        old = self.allocation
        return (
            old is None
            or old.terms != allocation.terms
            or (old.islands != allocation.islands).any()
        )

    def execute(self, allocation: Allocation, workshop: Workshop, deadline: float) -> None:
        schedules = [self.design.schedule(self.plan, allocation, term) for term in allocation.terms]
        wishes = list(zip(allocation.terms, schedules, allocation.islands.tolist(), strict=True))
        workshop.prepare(wishes)  # compiles some levels while the costs of others are traced
        orders = []
        for term, schedule, wanted in wishes:
            self.costs[term] = self.design.island_cost(self.surface, allocation, term)
            done = self.allocation.count(term) if self.allocation else 0
            orders.append(Order(term, schedule, wanted, self.costs[term], done))
        new = workshop.fill(orders, deadline)
        tallies = {}
        for term, _, wanted, cost, done in orders:
            if done and term in new:
                tallies[term] = self.tallies[term] + new[term]
            else:
                tallies[term] = self.tallies[term] if done else new[term]
            self.spent += (wanted - done) * cost
        self.allocation, self.tallies = allocation, tallies
        increments = {} if allocation.populations else tallies
        self.surface = Surface(self.problem, self.plan, increments, self.design.goal)
        self.history.append(Snapshot(self.spent, ratio_estimate(self.surface, allocation, tallies)))


def _final(run: Run, spare_rounds: int) -> tuple[Allocation, Array] | None:
    """The allocation that should meet the goal, and its tolerances; None if it is met."""
    aim, budget = run.tolerances, run.design.goal.num_particles
    if budget is not None:
        if run.allocation is not None and run.allocation.particles >= 0.9 * budget:
            return None

        def within(scale: float) -> bool:
            return run.propose(scale * aim, scale * aim).particles <= budget

        aim = aim * threshold(within, span=30, steps=16)
        final = run.propose(aim, aim)
        return (final, aim) if run.adds_to(final) else None
    final = run.propose(aim, aim)
    if run.allocation is not None and run.precise_enough():
        met = not (run.error > aim).any()
        if not run.design.reaches_further(run.allocation, final) or (met and not spare_rounds):
            return None
    for _ in range(40):  # the model expects success and the islands disagree: ask for more
        if run.adds_to(final):
            return final, aim
        aim = aim * 0.85
        final = run.propose(aim, aim)
    return None


def _within(run: Run, final: Allocation, aim: Array, limit: float) -> Allocation:
    """The most precise allocation that adds no more than `limit` to the cost, or the least."""
    limit += run.allocation.cost if run.allocation else 0.0
    if final.cost <= limit:
        return final
    scale = threshold(lambda s: s > 1 and run.propose(s * aim, aim).cost <= limit, span=32, steps=9)
    while not run.adds_to(allocation := run.propose(scale * aim, aim)) and scale > 1:
        scale = max(scale / 1.2, 1.0)
    return allocation


def run_rounds(
    run: Run,
    workshop: Workshop,
    checkpoint: Checkpoint,
    progress: Progress,
    label: str,
    deadline: float,
    reserve: float,
) -> None:
    """Replay the rounds that the checkpoint holds, then go on. `reserve` is the cost of the work
    that must still fit before the deadline afterwards.
    """
    plan, goal = run.plan, run.design.goal
    pilot = sum(
        tally.islands
        * plan.island_cost(run.problem, increment(index, plan.frame.start), plan.schedule(index))
        for index, tally in plan.probes.items()
    )
    spare, warned, chain = SPARE_ROUNDS, False, label
    for number in range(MAX_ROUNDS):
        name = f"round-{number:03d}-{chain}"
        allocation = checkpoint.load(name)
        until = math.inf
        if allocation is None:
            if (target := _final(run, spare)) is None:
                return
            final, aim = target
            if run.history and goal.num_particles is None and run.precise_enough():
                spare -= 1
            remaining = final.cost - (run.allocation.cost if run.allocation else 0.0)
            limit = max(FIRST_ROUND, GROWTH * max(run.spent, pilot / 2))
            if goal.num_particles is not None and goal.max_time is None:
                limit = math.inf  # one round from the pilot's figures alone keeps F unbiased
            if (seconds := progress.seconds(1.0)) and goal.max_time is not None:
                affordable = 0.8 * (deadline - time.monotonic()) / seconds - reserve
                if run.history and affordable < min(0.1 * run.spent, remaining):
                    run.out_of_time = True
                    return
                limit, remaining = min(limit, affordable), min(remaining, max(affordable, 0.0))
                until = deadline if run.history else math.inf
            allocation = _within(run, final, aim, limit)
            progress.expect(remaining)
            if seconds and run.history and seconds * remaining > LONG_RUN and not warned:
                warned = True
                warnings.warn(
                    f"This fit is predicted to take about {duration(seconds * remaining)}. Loosen "
                    "`tol`, or set `max_time` or `checkpoint`.",
                    MISMCWarning,
                    stacklevel=4,
                )
            checkpoint.save(name, allocation)
        elif run.history:
            until = deadline
        try:
            run.execute(allocation, workshop, until)
        except OutOfTime:
            run.out_of_time = True
            return
        chain = digest(chain, allocation.terms, allocation.islands.tolist())
