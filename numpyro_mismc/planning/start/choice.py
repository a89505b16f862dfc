"""Choose the start level and its reference: a mixture if a short trial finds one, or else chains.

A start that is too coarse has a posterior that misses the fine one, so the increments must
cancel it and their variance explodes. One that is too fine wastes the cheap levels.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from ...arrays import Level, Rng, stream
from ...execution.runner import Runner
from ...model.leapfrog import DENSE_SIZE
from ...model.nesting import check_nested
from ...model.programs import COMPILE_COST
from ...references.chains.modes import TRIAL_WINDOW
from ...references.chains.warmup import Warmup, better_bridge, equilibrated, under_kernel
from ...references.mixtures.em import mismatch
from ...references.mixtures.fitting import ONE_STEP_SHARE, POOR_SHARE, ReferenceFit, ReferenceFitter
from ...smc.adaptive import Stalled, Tempered
from ...smc.islands import resample
from ...smc.reference import PRIOR
from ..costs import forecast
from ..goal import Goal, Settings
from .by_chains import RungSearch
from .by_mixture import MixtureSearch, compile_candidate, level_needed, particles_needed, polished
from .controlling import with_control
from .limits import StartLimits
from .rungs import Rung, at_start
from .surveying import surveyed

LONG_CHAINS = 2 * COMPILE_COST  # a run from which it pays to look for a mixture again
NEARLY_GAUSSIAN = 0.3  # overlap, of at most 0.5, from which a mixture may weight well
TIGHT = 1e5  # effective draws, from which chains take far longer than any more of the pilot
KNOWN_TO_HIDE = 32  # times the usual cost of a survey, once a coarser level has hidden some mass
RETRIALS = 3  # one trial in three can fail where a mixture would do


def _mixture_after_all(
    runner: Runner, settings: Settings, chains: ReferenceFit, rung: Rung, rng: Rng
) -> ReferenceFit | None:
    """For a long run, one fitted to the chains' states, or from a new trial that covers those."""
    problem, level, warmup = runner.problem, chains.level, chains.warmup
    assert warmup is not None
    needed, layout = particles_needed(problem, chains, settings.goal), problem.at(level).layout
    long = warmup.iact * needed * warmup.chains.cost(problem.cost(rung.level)) > LONG_CHAINS
    bent = any(mode.proposal.rescaling for mode in warmup.chains.modes)
    gaussian = warmup.overlap > NEARLY_GAUSSIAN and not bent and layout.size <= DENSE_SIZE
    if gaussian and (long or settings.method.quasi_random):
        fitter = ReferenceFitter(runner, level, rng, trial=True)
        with suppress(Stalled):
            return polished(fitter, fitter.fitted_to(chains), settings.goal)
    for _ in range(RETRIALS if needed > TIGHT else 0):
        with suppress(Stalled):
            found = MixtureSearch(runner, settings, level, rng).run()
            same = problem.at(found.level).layout == layout
            if same and np.exp(-mismatch(found.reference, chains.sample)) > ONE_STEP_SHARE:
                return found
    return None


def _by_chains(runner: Runner, settings: Settings, first: Level, rng: Rng) -> ReferenceFit:
    kernel, long_run = settings.kernel, settings.goal.typical_draws > TIGHT
    limits = StartLimits(runner.problem, settings.method, long_run)
    # A named kernel may differentiate the model itself, and so cannot run on a corrected level.
    foretell = partial(_forecast, runner, goal=settings.goal, by_chains=True)
    rung, warmup = RungSearch(runner, limits, rng, kernel is None, foretell).run(first)
    mixture = _mixture_after_all(runner, settings, _as_reference(rung, warmup), rung, rng)
    return mixture or ready_chains(runner, settings, rung, warmup, rng)


def _as_reference(rung: Rung, warmup: Warmup) -> ReferenceFit:
    states, kernel = warmup.states._replace(gradient=None), warmup.chains.kernel
    sample = Tempered(states, np.ones(len(states.z)), (), warmup.log_evidence)
    return ReferenceFit(rung.start, PRIOR, 1.0, sample, kernel, warmup.dead, warmup=warmup)


def ready_chains(
    runner: Runner, settings: Settings, rung: Rung, warmup: Warmup, rng: Rng
) -> ReferenceFit:
    """Warm chains as the reference, with their control variates and their bridge."""
    found, target = _as_reference(rung, warmup), rung.target(runner)
    if settings.kernel is not None:
        warmup = under_kernel(warmup, settings.kernel, target, rng)
    warmup = better_bridge(with_control(warmup, target, settings.goal, rng), target, rng)
    states = at_start(runner, rung, found.sample.particles)
    alive = np.isfinite(states.log_likelihood).astype(float)
    return found._replace(warmup=warmup, sample=Tempered(states, alive, (), warmup.log_evidence))


def _forecast(runner: Runner, level: Level, goal: Goal, by_chains: bool) -> None:
    whole, first = (forecast(runner.problem, level, n, by_chains) for n in (goal.typical_draws, 0))
    runner.progress.expect(whole, runner.problem.is_black_box, first)


def _searched(runner: Runner, settings: Settings, lowest: Level) -> ReferenceFit:
    problem, rng = runner.problem, stream(settings.seed, "start")
    workload = compile_candidate(runner, problem.start)
    for fine in problem.refinements(problem.start).values():
        check_nested(problem, problem.start, fine, rng, workload)
    _forecast(runner, lowest, settings.goal, by_chains=False)
    search = MixtureSearch(runner, settings, lowest, rng)
    try:
        return search.run()
    except Stalled:
        _forecast(runner, search.fitter.level, settings.goal, by_chains=True)
        return _by_chains(runner, settings, search.fitter.level, rng)


def _with_jumps(
    runner: Runner, settings: Settings, found: ReferenceFit, mixture: ReferenceFit, rng: Rng
) -> ReferenceFit:
    """The chains of `found`, dealt out anew by a mixture that is too rough to weight by."""
    assert found.warmup is not None
    old, sample = found.warmup.chains, mixture.sample
    z = sample.particles.z[rng.permutation(resample(sample.weights[None], len(old.z), rng))]
    rung = Rung(old.level(found.level), found.level, old.correction)
    chains = old._replace(z=z, jumps=mixture.reference, control=None, proposals=1)
    warmup = equilibrated(chains, rung.target(runner), rng, last=TRIAL_WINDOW)
    return ready_chains(runner, settings._replace(kernel=None), rung, warmup, rng)


def choose_start(runner: Runner, settings: Settings, lowest: Level) -> ReferenceFit:
    """Search, and let surveys check that. New mass may call for a finer level and a new search."""
    rng, effort = stream(settings.seed, "survey"), 1
    while True:
        found = _searched(runner, settings, lowest)
        if settings.method.reference == "prior":
            return found
        best, search = surveyed(runner, found, effort, rng)
        if best is found:
            return found._replace(search=search)
        lowest, effort = level_needed(runner, best, settings, rng), KNOWN_TO_HIDE
        if lowest == found.level:
            break
    if found.warmup and (best.share < POOR_SHARE or best.poor_fit):
        best = _with_jumps(runner, settings, found, best, rng)
    return best._replace(search=search)
