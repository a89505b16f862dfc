"""Freeze the emulator, sample it, and correct it in rounds until the goal is met.

If fresh solves show the emulator to be far worse than it seemed, they are learned from instead, and
the run begins again on the mended one.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ...arrays import Array, Rng, digest, stream
from ...execution.runner import OutOfTime, Runner
from ...model.opened import CannotEmulate
from ...planning.emulation.emulated import Emulated, Sample, weighted
from ...planning.emulation.learning import (
    BATCH_STEP,
    HOPELESS,
    Learner,
    fewest_correcting,
)
from ...planning.emulation.needs import EMULATOR_SHARE, Needs, cheapest_counts, needs_of
from ...planning.emulation.solves import Batch, Solves
from ...planning.goal import Goal, Settings
from ...planning.pilot import Pilot
from ...planning.start.choice import ready_chains
from ...planning.start.rungs import Rung
from ...references.chains.annealing import anneal
from ...references.chains.modes import warm_up
from ...references.chains.warmup import Warmup
from ...references.mixtures.em import MAX_RANK, fit_mixture
from ...references.sampler import IslandSampler
from ...smc.adaptive import Tempered
from ...smc.gaussian import fit_gaussian
from ...smc.island_stats import IslandStats
from ..allocation import HEADROOM
from ..designs import design_for
from ..rounds import Run, Snapshot, run_rounds
from ..timing import TimeLimit
from .correction import (
    POOL_PER_SOLVE,
    Compared,
    Corrected,
    compared,
    corrected,
    drawn,
    pools,
    term_stats,
)

EVIDENCE_SHARE = 0.6  # of its `tol`, for the emulator's own: the correction adds little to it
GROWTH = 3  # of a term's solves in one round, at most
LEAST_BUDGET = 0.25  # of tol^2, that the correction is given whatever the other errors take
THAW = 2.0  # times the solves that were learned from, which a correction must need to be dropped
MOST_THAWS = 3
HELD_OUT = 256  # points of each level that are kept to be shown
SNAPSHOT_GROWTH = 1.25  # of the cost, between the estimates that `history` keeps


@dataclass
class EmulatedRun:
    """The state after the last finished round."""

    settings: Settings
    solves: Solves
    emulated: Emulated
    learned: list[int]  # the solves that each level learned from
    batches: list[Batch]  # those solves
    warmup: Warmup
    base: Run  # on the emulator alone
    sampler: IslandSampler  # of that run
    pool: Sample = field(init=False)
    needs: Needs = field(init=False)
    latest: Corrected = field(init=False)
    terms: list[IslandStats] = field(default_factory=list)
    held_out: dict[int, list[Compared]] = field(default_factory=dict)
    history: list[Snapshot] = field(default_factory=list)
    cut_short: Literal["", "max_time", "interrupt"] = ""

    @property
    def costs(self) -> Array:
        """Of one point of each level's term."""
        levels = range(len(self.emulated.depths))
        return np.array([self.solves.ladder.cost(self.emulated.needs(level)) for level in levels])

    @property
    def counts(self) -> Array:
        return np.array([own.islands for own in self.terms] or [0] * len(self.learned))

    @property
    def tolerances(self) -> Array:
        return self.as_a_run().tolerances

    def as_a_run(self) -> Run:
        """The run on the emulator, but with the corrected estimates and the user's own goal."""
        changes = {"design": design_for(self.settings), "cut_short": self.cut_short}
        run = replace(self.base, history=self.history, **changes)  # type: ignore[arg-type]
        run.study = self.base.study
        return run

    def wanted(self) -> Array:
        """The solves of each term that should meet the goal; those so far, if it is met."""
        base, counts, squared = self.base, self.counts, self.tolerances**2
        variances, own = self.needs.variances, base.by_group(base.estimate.mcse) ** 2
        if self.history:
            variances, own = self.latest.variances, self.latest.emulator_variance
        budget = np.fmax(
            squared - own - base.by_group(self.needs.bias) ** 2, LEAST_BUDGET * squared
        )
        if self.history and not ((variances / counts[:, None]).sum(axis=0) > budget).any():
            return counts
        wanted = cheapest_counts(np.nan_to_num(variances), self.costs, HEADROOM * budget)
        wanted = BATCH_STEP * np.ceil(np.minimum(wanted, 2.0**50) / BATCH_STEP).astype(int)
        return np.maximum.reduce([wanted, counts, fewest_correcting(len(counts))])

    def execute(self, new: Array, rng: Rng) -> list[Batch]:
        """Solve this many more points of each term, from the present pool."""
        emulated, pool, config = self.emulated, self.pool, self.base.plan.config
        rows = {k: drawn(self.needs.chances[k], int(n), rng) for k, n in enumerate(new) if n}
        batches = self.solves.solve(
            [(pool.points.z[r], emulated.needs(k)) for k, r in rows.items()]
        )
        terms, held_out = dict(enumerate(self.terms)), dict(self.held_out)
        for (level, own), batch in zip(rows.items(), batches, strict=True):
            sides = compared(emulated, level, pool.points.take(own), batch)
            stats = term_stats(config, pool, own, self.needs.chances[level], sides)
            if self.counts[level] < HELD_OUT:
                held_out[level] = [*held_out.get(level, []), sides]
            terms[level] = terms[level] + stats if level in terms else stats
        self.include(list(terms.values()), held_out)
        return batches

    def include(self, terms: list[IslandStats], held_out: dict[int, list[Compared]]) -> None:
        """Estimate anew, from the run on the emulator and these terms."""
        base = self.base
        latest = corrected(base.estimate, base.plan.config, self.pool, terms, *self.needs[2:])
        spent = sum(
            n * self.solves.ladder.cost([k]) for k, n in sorted(self.solves.attempts.items())
        )
        kept = self.history[:-1] + self.history[-1:] * self._worth_keeping()
        history = [*kept, Snapshot(spent, latest.estimate)]
        # All at once, so that an interrupt finds one whole round or the other.
        vars(self).update(terms=terms, held_out=held_out, latest=latest, history=history)

    def _worth_keeping(self) -> bool:
        costs = [0.0, *(own.cost for own in self.history)]
        return len(costs) < 3 or costs[-1] > SNAPSHOT_GROWTH * costs[-2]


def _emulator_goal(goal: Goal, sample: Sample) -> Goal:
    tolerances = EMULATOR_SHARE * goal.tolerances(sample.groups.names, sample.sd)
    tolerances[0] *= EVIDENCE_SHARE / EMULATOR_SHARE
    named = zip(sample.groups.names, tolerances.tolist(), strict=True)
    return replace(goal, tol={name: value for name, value in named if value < np.inf})


def _with_finer_jumps(learner: Learner, warmup: Warmup, rng: Rng) -> Warmup:
    """With few latents, a mixture fitted to a flattened posterior, for the chains to jump by.

    A chain seldom walks into the thin end of a curved ridge, and then stays long. So a short run
    misses that mass, and its error bar does not show it.
    """
    followers, target = learner.followers, learner.followers.target
    if target.size > MAX_RANK:
        return warmup
    pool = next(pools(followers.runner, learner.emulated, warmup, rng))
    rows, z = pool.weights > 0, pool.points.z
    sample = Tempered(target.evaluate(z[rows]), pool.weights[rows], (), warmup.log_evidence)
    if (whole := fit_gaussian(z[rows], pool.weights[rows])) is None:
        return warmup
    jumps = fit_mixture(sample, whole, target.size, rng)
    return warmup._replace(chains=warmup.chains._replace(jumps=jumps))


def _frozen(learner: Learner, limit: TimeLimit, attempt: int) -> EmulatedRun:
    """The usual pilot and run on the emulator, from the chains that followed its learning.

    A mixture would also draw where the emulator has not learned, and no correction goes there.
    """
    followers, emulated, settings = learner.followers, learner.emulated, learner.settings
    runner, target = followers.runner, followers.target
    rng = stream(settings.seed, "frozen", attempt)
    trail, geometry = anneal(followers.kernel, target, followers.population, rng)
    warmup = warm_up(followers.kernel, target, trail[-1], geometry, rng)
    warmup = _with_finer_jumps(learner, warmup, rng)
    states = emulated.at(warmup.states.z[-HELD_OUT:])
    goal = _emulator_goal(settings.goal, weighted(emulated.problem, states, 0 * states.log_chance))
    own = settings._replace(goal=goal)
    found = ready_chains(runner, own, Rung((), ()), warmup, rng)
    plan = Pilot(runner, own, found=found).finish()
    base = Run(runner.problem, plan, design_for(own))
    sampler = plan.sampler(runner, int(digest(settings.seed, "run", attempt), 16))
    run_rounds(base, sampler, limit.for_emulator())
    if base.cut_short == "interrupt":
        raise KeyboardInterrupt
    runner.deadline = limit.hard
    learned = [learner.count(level) for level in range(len(emulated.depths))]
    return EmulatedRun(
        settings, learner.solves, emulated, learned, learner.batches, warmup, base, sampler
    )


def _correct(run: EmulatedRun, learner: Learner, limit: TimeLimit, attempt: int) -> list[Batch]:
    """Rounds until the goal is met. Returns their solves if it is cheaper to learn from them."""
    runner, rng = run.solves.runner, stream(run.settings.seed, "correction", attempt)
    room = [attempt < MOST_THAWS and learner.has_room(k) for k in range(len(run.learned))]
    most = np.where(room, THAW * np.array(run.learned), np.inf)
    most, batches = np.maximum(most, GROWTH * fewest_correcting(len(most))), list[Batch]()
    for pool in pools(run.sampler.runner, run.emulated, run.warmup, rng):
        run.pool, run.needs = pool, needs_of(run.emulated, pool, run.tolerances, rng)
        wanted, counts = run.wanted(), run.counts
        step = np.minimum(GROWTH * counts + run.learned, len(run.pool.weights) // POOL_PER_SOLVE)
        new = np.minimum(wanted - counts, np.maximum(step, fewest_correcting(len(step))))
        runner.progress.expect((wanted - counts) @ run.costs, True, new @ run.costs)
        if run.history and limit.seconds < np.inf:
            affordable = limit.next_round(0.0) / (
                runner.progress.speed.seconds(new @ run.costs) or 1
            )
            if not (new := (new * min(affordable, 1.0)).astype(int)).any():
                raise OutOfTime
            runner.deadline = limit.soft
        batches += run.execute(new, rng)
        batches = batches if any(room) and (run.counts <= GROWTH * most).all() else []
        unsound = not run.latest.variances[:, 0].sum() < HOPELESS
        if batches and (unsound or (run.wanted() - run.counts > most).any()):
            return batches
        if unsound:
            raise CannotEmulate("fresh solves kept showing it to be far from the truth")
        if (run.wanted() == run.counts).all():
            break
    return []


def _with_time_left(run: EmulatedRun, limit: TimeLimit) -> EmulatedRun:
    """Go on with a run on the emulator that had to leave time for the correction."""
    if run.base.cut_short:
        run.base.cut_short = ""
        run_rounds(run.base, run.sampler, limit)
        run.cut_short, run.sampler.runner.deadline = run.base.cut_short, limit.hard
        run.include(run.terms, run.held_out)
    return run


def run_emulated(
    solves: Solves, local: Runner, settings: Settings, limit: TimeLimit
) -> EmulatedRun:
    """Raises `CannotEmulate` if that proves not to work. `local` runs the emulator."""
    progress = solves.runner.progress
    progress.phase("pilot")
    learner = Learner(solves, local, settings, stream(settings.seed, "learning"))
    learner.learn()
    runs: list[EmulatedRun] = []
    try:
        while True:
            progress.phase("sampling the emulator")
            runs.append(run := _frozen(learner, limit, len(runs)))
            progress.phase("sampling")
            if not (more := _correct(run, learner, limit, len(runs) - 1)):
                return _with_time_left(run, limit)
            progress.phase("pilot")
            learner.relearn(more)
    except (OutOfTime, KeyboardInterrupt) as error:
        if not (answered := [run for run in runs if run.history]):
            raise
        answered[-1].cut_short = "max_time" if isinstance(error, OutOfTime) else "interrupt"
        return answered[-1]
