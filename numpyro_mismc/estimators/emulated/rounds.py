"""Freeze the emulator, sample it, and correct it in rounds until the goal is met.

If fresh solves show the emulator to be far worse than it seemed, they are learned from instead, and
the run begins again on the mended one.
"""

import itertools
from dataclasses import replace

import numpy as np

from ...arrays import TINY, Array, Rng, digest, stream
from ...errors import MISMCError, OutOfSolves
from ...execution.runner import STOPS, OutOfTime, Runner, Stop, stop_named
from ...goal import DEFAULT_TOL, Goal, Settings
from ...model.opened import CannotEmulate
from ...planning.emulation.emulated import Sample, weighted
from ...planning.emulation.learning import TO_IMPROVE, Learner, fewest_correcting
from ...planning.emulation.needs import EMULATOR_SHARE, needs_of
from ...planning.emulation.solves import Batch, Solves
from ...planning.pilot import Options, pilot
from ...planning.plan import Plan
from ...planning.study import study_of
from ...references.chains.moves import advance
from ...references.chains.reference import MarkovChains
from ...references.context import Context
from ...references.mixtures.fitting import clustered
from ...references.population import Population, StandIn, temper
from ...smc.metric import FEW_LATENTS
from ...smc.sample import Sample as Weighted
from ..designs import design_for
from ..rounds import Run, run_rounds
from ..timing import GRACE_SECONDS, TimeLimit
from .correction import POOL_PER_SOLVE, Warm, pools
from .state import EmulatedRun

EVIDENCE_SHARE = 0.6  # of its `tol`, for the emulator's own: the correction adds little to it
GROWTH = 3  # of a term's solves in one round, at most
THAW = 2.0  # times the solves that were learned from, which a correction must need to be dropped
MOST_THAWS = 3
SHOWN_MOVES = 8  # of the chains, whose states show the spread of the emulator's log likelihood
ROUGH_TOL = 5 * DEFAULT_TOL  # for an emulator that will not be corrected
WITHOUT_EMULATOR = 10  # times the solves so far, which a fit with true solves alone needs at least


def _emulator_goal(goal: Goal, sample: Sample) -> Goal:
    tolerances = EMULATOR_SHARE * goal.tolerances(sample.groups.names, sample.sd)
    tolerances[0] *= EVIDENCE_SHARE / EMULATOR_SHARE
    named = zip(sample.groups.names, tolerances.tolist(), strict=True)
    return replace(goal, tol={name: value for name, value in named if value < np.inf})


def _warm(learner: Learner, plan: Plan, rng: Rng) -> Warm:
    """With few latents, the chains also jump by a mixture fitted to a flattened posterior.

    A chain seldom walks into the thin end of a curved ridge, and then stays long. So a short run
    misses that mass, and its error bar does not show it.
    """
    runner, target = learner.followers.runner, learner.followers.target
    assert isinstance(plan.reference, MarkovChains)
    chains, segment = advance(plan.reference.chains, target, SHOWN_MOVES, rng)
    iact = study_of(runner.problem, plan, {}, learner.settings.goal).iact[1:].max(initial=1.0)
    warm = Warm(chains, segment.states.log_likelihood, float(iact))
    if target.size > FEW_LATENTS:
        return warm
    pool = next(pools(runner, learner.emulated, warm, rng))
    jumps = clustered(Weighted(target.evaluate(pool.points.z), pool.weights, np.nan), rng)
    return warm._replace(chains=chains._replace(jumps=jumps))


def _frozen(learner: Learner, limit: TimeLimit, attempt: int, rough: bool = False) -> EmulatedRun:
    """The usual pilot and run on the emulator, from the chains that followed its learning.

    A mixture would also draw where the emulator has not learned, and no correction goes there.
    """
    followers, emulated, settings = learner.followers, learner.emulated, learner.settings
    runner, last = followers.runner, followers.population
    own = settings._replace(seed=int(digest(settings.seed, "frozen", attempt), 16))
    population = Population(StandIn(), [last], followers.target.evaluate(last.z), followers.kernel)
    population = temper(context := Context(runner, own), population)
    states = emulated.at(population.states.z)
    goal = _emulator_goal(settings.goal, weighted(emulated.problem, states, 0 * states.log_chance))
    own = own._replace(goal=replace(goal, tol=ROUGH_TOL) if rough else goal)
    plan = pilot(Context(runner, own), Options(references=[MarkovChains], population=population))
    warm = _warm(learner, plan, context.stream("jumps"))
    plan = plan._replace(reference=MarkovChains(chains=warm.chains))
    base = Run(runner.problem, plan, design_for(own))
    sampler = plan.sampler(runner, int(digest(settings.seed, "run", attempt), 16))
    run_rounds(base, sampler, limit.for_emulator())
    if base.cut_short == "interrupt":
        raise KeyboardInterrupt
    runner.crew.deadline = limit.hard
    learned = [learner.count(level) for level in range(len(emulated.depths))]
    return EmulatedRun(
        settings,
        learner.solves,
        emulated,
        learned,
        learner.trainer.batches,
        warm,
        base,
        sampler,
        search_cut_short=learner.search_cut_short,
    )


def _affordable(run: EmulatedRun, new: Array, limit: TimeLimit) -> Array:
    """As much of a round as the limits allow. The first is of no use without its fewest solves."""
    budget, fewest = run.solves.budget, fewest_correcting(len(new)) * (not run.terms)
    if budget.points_left < max(least := sum(run.by_depth(fewest).values()), 1):
        raise OutOfSolves
    new = fewest + budget.within_cap(new - fewest, run.windows, least)
    if not new.any():
        raise OutOfSolves
    if limit.seconds < np.inf:
        share = min(limit.next_round(0.0) / (budget.seconds(run.by_depth(new)) or TINY), 1.0)
        if not (new := np.maximum(new * share, fewest).astype(int)).any():
            raise OutOfTime
    run.solves.runner.crew.deadline = limit.soft if run.terms else limit.hard - GRACE_SECONDS / 2
    return new


def _correct(run: EmulatedRun, learner: Learner, limit: TimeLimit, attempt: int) -> list[Batch]:
    """Rounds until the goal is met. Returns their solves if it is cheaper to learn from them."""
    budget, rng = run.solves.budget, stream(run.settings.seed, "correction", attempt)
    room = [attempt < MOST_THAWS and learner.has_room(k) for k in range(len(run.learned))]
    most = np.where(room, THAW * np.array(run.learned), np.inf)
    most, batches = np.maximum(most, GROWTH * fewest_correcting(len(most))), list[Batch]()
    for pool in pools(run.sampler.runner, run.emulated, run.warm, rng):
        run.pool, run.needs = pool, needs_of(run.emulated, pool, run.tolerances, rng)
        wanted, counts = run.wanted(), run.counts
        step = np.minimum(GROWTH * counts + run.learned, len(run.pool.weights) // POOL_PER_SOLVE)
        new = np.minimum(wanted - counts, np.maximum(step, fewest_correcting(len(step))))
        budget.expect_to_correct(run.by_depth(wanted - counts))
        batches += run.execute(_affordable(run, new, limit) if new.any() else new, rng)
        batches = batches if any(room) and (run.counts <= GROWTH * most).all() else []
        wanting = (run.wanted() - run.counts > most).any() and budget.share({}) < TO_IMPROVE
        if batches and (wanting or not run.sound):
            return batches
        if not run.sound:
            raise CannotEmulate("fresh solves kept showing it to be far from the truth")
        if (run.wanted() == run.counts).all():
            break
    return []


def _with_time_left(run: EmulatedRun, limit: TimeLimit) -> EmulatedRun:
    """Go on with a run on the emulator that had to leave time for the correction."""
    if run.base.cut_short:
        run.base.cut_short = ""
        run_rounds(run.base, run.sampler, limit)
        run.cut_short, run.sampler.runner.crew.deadline = run.base.cut_short, limit.hard
        run.include(run.terms, run.held_out)
    return run


def _uncorrected(
    learner: Learner, run: EmulatedRun | None, limit: TimeLimit, why: Stop
) -> EmulatedRun:
    """The emulator's own answer. `run` is of an earlier one, if that has been sampled."""
    if run is None or run.emulated is not learner.emulated:
        learner.solves.runner.progress.phase("sampling the uncorrected emulator")
        learner.followers.take_up(learner.emulated)
        run = _frozen(learner, limit, -1, rough=True)
    run.leave_uncorrected(why)
    return run


def run_emulated(
    solves: Solves, local: Runner, settings: Settings, limit: TimeLimit
) -> EmulatedRun:
    """Raises `CannotEmulate` if that proves not to work. `local` runs the emulator."""
    runner, ledger = solves.runner, solves.runner.problem.model.ledger
    runner.progress.phase("pilot")
    learner = Learner(solves, local, settings, stream(settings.seed, "learning"))
    run, answer, more = None, None, list[Batch]()
    try:
        for attempt in itertools.count():
            runner.crew.deadline = limit.for_learning
            learner.relearn(more) if more else learner.learn()
            runner.progress.phase("sampling the emulator")
            run = _frozen(learner, limit, attempt)
            runner.progress.phase("sampling")
            if not (more := _correct(run, learner, limit, attempt)):
                break
            answer = run if run.sound else answer
            runner.progress.phase("pilot")
        assert run is not None
        return _with_time_left(run, limit)
    except CannotEmulate as reason:
        if ledger.left > WITHOUT_EMULATOR * ledger.counts.total():
            raise
        stop: BaseException = OutOfSolves(reason)
    except STOPS as error:
        stop = error
    if answer := run if run and run.sound else answer:
        answer.cut_short = stop_named(stop)
        return answer
    try:
        return _uncorrected(learner, run, limit, stop_named(stop))
    except (CannotEmulate, MISMCError):  # it is too rough even to be sampled
        raise stop from None
