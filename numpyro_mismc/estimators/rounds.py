"""The run: rounds of islands, each a few times the work so far, until the goal is met.

A round is decided from finished rounds alone, never from what has finished first, so the numbers
do not depend on the executor. Only `max_time` brings in a clock.
"""

import math
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Array, digest
from ..execution.budget import TimeLimit, announce, round_budget, seconds_at
from ..execution.runner import STOPS, OutOfTime, Runner, Stop, stop_named
from ..model.problem import Problem
from ..planning.plan import Plan
from ..planning.study import ConvergenceStudy, study_of
from ..references.sampler import IslandSampler, Request
from ..smc.island_stats import SLOTS, IslandStats
from ..smc.target import Term, increment
from .allocation import (
    LONGEST_IACT,
    Allocation,
    Design,
    Round,
    over_increments,
    states_to_mix,
    threshold,
)
from .ratio import Estimate, pooled, ratio_estimate, rounding_error

FIRST_ROUND = 2e9  # cost: half a second, so a short fit has one round
GROWTH = 6.0  # of the work, at most, on the strength of the variances so far
# One chain that sticks for a while can inflate those severalfold, so a long run only doubles. A
# short one must not: it would stop most often before its chains have been into a tail.
LONG_RUN_MOVES = 512
LEAST_SD = 0.3  # of the pilot's; a signed estimate can put a variance near zero by chance
SPENT = 0.9  # of a budget of particles, whose counts come in steps
TIGHTER, LOOSER = 0.85, 1.2  # steps of a tolerance that change the work by about 40%
SPARE_ROUNDS = 2  # that only extend the tail, once the goal is met
MAX_ROUNDS = 200  # only a guard against a loop: they grow geometrically


class Snapshot(NamedTuple):
    cost: float
    estimate: Estimate


@dataclass
class Run:
    """The state after the last finished round."""

    problem: Problem
    plan: Plan
    design: Design
    earlier: Estimate | None = None  # of an independent run, which is pooled with this one's
    study: ConvergenceStudy = field(init=False)
    allocation: Allocation | None = None
    term_stats: dict[Term, IslandStats] = field(default_factory=dict)
    costs: dict[Term, float] = field(default_factory=dict)  # of one island
    history: list[Snapshot] = field(default_factory=list)
    spent: float = 0.0
    cut_short: Stop = ""

    def __post_init__(self) -> None:
        self.study = study_of(self.problem, self.plan, {}, self.design.goal)
        self.cut_short = self.plan.doubts.stopped

    @property
    def estimate(self) -> Estimate:
        return self.history[-1].estimate

    @property
    def moves(self) -> int:
        """Of each of the chains that all terms share; 0 for independent islands."""
        most = max(stats.effort.moves for stats in self.term_stats.values())
        return 0 if self.plan.reference.independent else int(most) // SLOTS

    @property
    def r_hat(self) -> Array:
        """By group: the root of the variance over all chains, over that within a chain."""
        between = np.minimum(self.study.iact / max(self.moves, 1), 1 - 1e-6)
        return (1 - between) ** -0.5

    def by_group(self, columns: Array) -> Array:
        return np.sqrt(self.study.groups.mean_square(columns))

    @property
    def tolerances(self) -> Array:
        sd = self.study.sd
        if self.history:
            sd = np.fmax(self.by_group(np.append(1.0, self.estimate.sd)), LEAST_SD * sd) * (sd > 0)
        tolerances = self.design.goal.tolerances(self.study.groups.names, sd)
        # No run that anyone would wait for meets the others. The diagnostics say so.
        hopeless = self.study.iact > LONGEST_IACT
        return np.where(hopeless, np.maximum(tolerances, self.study.sd), tolerances)

    @property
    def error(self) -> Array:
        return self.design.error(*map(self.by_group, (self.estimate.mcse, self.estimate.bias)))

    def precise_enough(self) -> bool:
        """Whether the variance is within what the present bias leaves for it."""
        budget = self.design.variance_budget(self.tolerances, self.by_group(self.estimate.bias))
        budget[0] = max(budget[0], 2 * rounding_error(self.study) ** 2)  # or it would never end
        excess = self.by_group(self.estimate.mcse) ** 2 > budget
        assert self.allocation is not None
        mixed = self.allocation.islands.max() >= states_to_mix(self.study)
        return self.estimate.denominator > 0 and not excess.any() and mixed

    def propose(self, tolerances: Array, aim: Array) -> Allocation:
        variance = self.by_group(self.estimate.mcse) ** 2 if self.history else None
        this = Round(self.study, tolerances, aim, self.allocation, self.term_stats, variance)
        return self.design.allocate(this)

    def adds_to(self, allocation: Allocation) -> bool:
        if (old := self.allocation) is None or old.terms != allocation.terms:
            return True
        return bool((old.islands != allocation.islands).any())

    def execute(self, allocation: Allocation, sampler: IslandSampler) -> None:
        schedules = [self.design.schedule(self.plan, allocation, term) for term in allocation.terms]
        counts = list(zip(allocation.terms, schedules, allocation.islands.tolist(), strict=True))
        sampler.prepare(counts)  # compiles some levels while the costs of others are traced
        requests = []
        for term, schedule, wanted in counts:
            cost = self.design.island_cost(self.study, allocation, term)
            done = self.allocation.count(term) if self.allocation else 0
            requests.append(Request(term, schedule, wanted, cost, done))
        new = sampler.sample(requests)
        for term in (own.term for own in requests if own.done):
            old = self.term_stats[term]
            new[term] = old + new[term] if term in new else old
        self.record(allocation, new)

    def record(self, allocation: Allocation, stats: dict[Term, IslandStats]) -> None:
        """End a round, given all the islands so far of each of its terms."""
        term_stats, spent = {term: stats[term] for term in allocation.terms}, self.spent
        for term, wanted in zip(allocation.terms, allocation.islands.tolist(), strict=True):
            self.costs[term] = self.design.island_cost(self.study, allocation, term)
            done = self.allocation.count(term) if self.allocation else 0
            spent += (wanted - done) * self.costs[term]
        increments = {} if allocation.populations else term_stats
        study = study_of(self.problem, self.plan, increments, self.design.goal)
        estimate = ratio_estimate(study, allocation, term_stats)
        estimate = pooled(estimate, self.earlier) if self.earlier else estimate
        history = [*self.history, Snapshot(spent, estimate)]
        # All at once, so that an interrupt finds one whole round or the other.
        vars(self).update(
            allocation=allocation, term_stats=term_stats, study=study, history=history, spent=spent
        )

    @property
    def meets_goal(self) -> bool:
        if (budget := self.design.goal.num_particles) is None:
            return self.precise_enough() and _final(self, 0) is None
        return self.allocation is not None and (
            self.allocation.particles >= SPENT * budget or _final(self, 0) is None
        )


def _final(run: Run, spare_rounds: int) -> tuple[Allocation, Array] | None:
    """The allocation that should meet the goal, and its tolerances; None if it is met."""
    aim, budget = run.tolerances, run.design.goal.num_particles
    if budget is not None:
        if run.allocation is not None and run.allocation.particles >= SPENT * budget:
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
    for _ in range(MAX_ROUNDS):  # the model expects success and the islands disagree: ask for more
        if run.adds_to(final):
            return final, aim
        aim = aim * TIGHTER
        final = run.propose(aim, aim)
    return None


def _within(run: Run, final: Allocation, aim: Array, limit: float) -> Allocation:
    """The most precise allocation that adds no more than `limit` to the cost, or the least."""
    limit += run.allocation.cost if run.allocation else 0.0
    if final.cost <= limit:
        return final
    scale = threshold(lambda s: s > 1 and run.propose(s * aim, aim).cost <= limit, span=32, steps=9)
    while not run.adds_to(allocation := run.propose(scale * aim, aim)) and scale > 1:
        scale = max(scale / LOOSER, 1.0)
    return allocation


def _next_allocation(run: Run, final: Allocation, aim: Array, affordable: float) -> Allocation:
    """A step toward `final`, a few times the work so far, that costs no more than `affordable`."""
    plan, goal = run.plan, run.design.goal
    costs = plan.probe_costs(run.problem)
    pilot = sum(stats.islands * costs[index] for index, stats in plan.probes.items())
    growth = 1.0 if run.history and run.moves > LONG_RUN_MOVES else GROWTH
    limit = max(FIRST_ROUND, GROWTH * pilot / 2, growth * run.spent)
    if goal.num_particles is not None and goal.max_time is None:
        limit = math.inf  # one round from the pilot's figures alone keeps F unbiased
    return _within(run, final, aim, min(limit, affordable))


def _before_a_new_level(run: Run, allocation: Allocation, runner: Runner, limit: TimeLimit) -> None:
    """A black box's solve cannot be stopped, so none is begun that there is no time for."""
    problem = run.problem
    term = max(filter(allocation.count, allocation.terms), key=lambda own: problem.cost(own.top))
    if not problem.is_black_box or problem.seconds(term.top):
        return
    seconds = seconds_at(problem, term.top)
    needed = seconds * math.ceil(allocation.count(term) / runner.at_once)
    if run.history and time.monotonic() + needed > limit.soft:
        raise OutOfTime
    if not run.plan.reference.few_solves:  # whose solves announce their own levels
        announce(runner, term.top)


def _take_probes(run: Run) -> None:
    """Make the pilot's probes the first round, if their solves are dear or there are no others."""
    study, start = run.study, run.plan.config.start
    islands = np.zeros(len(study.lattice), np.int64)
    for index, stats in run.plan.probes.items():
        islands[study.lattice.rows[index]] = stats.islands
    excluded, probed = run.propose(run.tolerances, run.tolerances).excluded, islands > 0
    allocation = over_increments(study, islands, probed.astype(float), probed, excluded & ~probed)
    run.record(allocation, {increment(k, start): own for k, own in run.plan.probes.items()})


def _rounds(run: Run, sampler: IslandSampler, limit: TimeLimit, reserve: float) -> None:
    runner, checkpoint = sampler.runner, sampler.checkpoint
    speed, spare, chain = runner.progress.speed, SPARE_ROUNDS, sampler.label
    problem, plan = run.problem, run.plan
    calls = max(len(problem.at(problem.start).program.calls), 1) * (1 + bool(plan.extrapolation))
    if plan.reference.few_solves and run.design.extends_probes:
        _take_probes(run)
        spare = 0
    for number in range(MAX_ROUNDS):
        if (plan.doubts.stopped or plan.doubts.uncorrected) and run.history:
            return
        name, draws = f"round-{number:03d}-{chain}", speed.seconds(reserve) or 0.0
        stored = checkpoint.load(name)
        if stored is None and (target := _final(run, spare)) is None:
            return
        if run.history and run.design.goal.num_particles is None and run.precise_enough():
            spare = max(spare - 1, 0)
        if (allocation := stored) is None:
            assert target is not None
            each = problem.cost(plan.config.start) / calls
            affordable = round_budget(runner, limit, reserve, each, bool(run.history))
            allocation = _next_allocation(run, *target, affordable)
            _before_a_new_level(run, allocation, runner, limit)
            done = run.allocation.cost if run.allocation else 0.0
            whole = min(target[0].cost, allocation.cost + each * problem.model.ledger.left)
            runner.progress.expect(whole - done, bool(run.history), allocation.cost - done)
            checkpoint.save(name, allocation)
        runner.crew.deadline = limit.for_rounds(draws) if run.history else limit.hard
        run.execute(allocation, sampler)
        chain = digest(chain, allocation.terms, allocation.islands.tolist())


def run_rounds(run: Run, sampler: IslandSampler, limit: TimeLimit, reserve: float = 0.0) -> None:
    """Replay the rounds that the checkpoint holds, then go on until the goal is met.

    A limit or Ctrl-C ends it at the last whole round, or else at the pilot's probes. `reserve` is
    the cost of the draws, for which time is kept.
    """
    try:
        _rounds(run, sampler, limit, reserve)
    except STOPS as error:
        if not (run.history or run.design.extends_probes):
            raise
        if not run.history:
            _take_probes(run)
        run.cut_short = stop_named(error)
