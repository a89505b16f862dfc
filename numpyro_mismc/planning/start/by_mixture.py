"""Raise the start level under a mixture, while that is needed or saves work.

Keeping a level costs (sqrt(V0 C0) + sqrt(V1 C1))^2, with the variances and costs of that level and
of the increment above it. Dropping it costs V0 times the finer level's cost.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import binom

from ...arrays import HUGE, Array, Level, Rng, Workload, likelihood_ratio, shifted
from ...execution.runner import Runner
from ...model.leapfrog import DENSE_SIZE
from ...model.nesting import check_nested
from ...model.problem import Problem
from ...model.programs import COMPILE_COST
from ...references.mixtures import fitting
from ...references.mixtures.em import MAX_RANK
from ...references.mixtures.fitting import SWEEP_COST, NoLikelihood, ReferenceFit, ReferenceFitter
from ...smc.island_stats import Groups
from ...smc.islands import resample
from ...smc.reference import PRIOR
from ...smc.target import CoupledTarget, TargetConfig, increment, mirror_level, single
from ..costs import particle_cost
from ..goal import Goal, Settings
from .limits import StartLimits

COMPARED, BLACK_BOX_COMPARED = 128, 32  # particles solved at the next level, for a rough variance
UNSAFE = 0.3  # mean square of (L_fine - L_coarse) / L_coarse, from which the weights get heavy
ROUGHNESS = 2.0  # increments have heavier tails than a small sample shows, and gain less from Sobol
SOBOL_SAVING = 0.2  # with few latents, n^0.8 Sobol points are taken to match n independent ones
UNSEEN_BIAS, BIAS_DECAY = 0.15, 4  # of `tol`, where levels stop; and its usual fall with each
REFIT_SWEEPS = 4  # of the pilot's particles, that a mixture takes at a new level
PROBED_DEPTH = 3  # levels, up to which rising only adds compilations: the pilot's own probes
PLAUSIBLE = 5.0  # nats of log L below the log evidence, for a point that may carry some of it
DEAD_LEVELS = 6  # tried before giving up on a likelihood that is zero everywhere
DEAD_DRAWS, DEAD_GROWTH = 256, 4  # if these many are affordable, or the cost has grown this little
POLISH_WORK = 0.03  # of the run that the goal asks for, which goes into a better reference
POLISHED = 0.8  # effective share, past which that would gain less than it costs


class Step(NamedTuple):
    """What one more level in one direction changes."""

    gap: float  # root mean square of the change in log L
    needed: bool  # the posteriors are too far apart for the increment to bridge
    cheaper: bool


def _saving(
    here: ReferenceFit, fine: CoupledTarget, difference: Array, twins: int, settings: Settings
) -> float:
    """The cost saved by starting at the finer level, given a sample of the increment to it."""
    problem, level = fine.problem, fine.term.top
    groups = Groups(problem.quantities)
    variance = groups.mean(np.append(1.0, here.moments()[1]))
    tolerances = settings.goal.tolerances(groups.names, np.sqrt(variance))
    aimed, variance[0] = np.isfinite(tolerances), 1 - here.share
    square, shift = groups.mean_square(difference).mean(0), groups.mean_square(difference.mean(0))
    # A steady shift costs variance only through the spread of the weights.
    v0, v1 = (
        own[aimed] @ tolerances[aimed] ** -2 for own in (variance, square - here.share * shift)
    )
    terms = single(here.level), single(level), increment(level, here.level)
    cheap, dear, both = (particle_cost(problem, here.reference, term) for term in terms)
    dear += here.reference.cost * (fine.size / fine.block - 1)  # it would cover the new latents
    kept = (np.sqrt(v0 * cheap) + np.sqrt(ROUGHNESS * max(v1, 0.0) * twins * both)) ** 2
    saving = (kept - v0 * dear) / max(here.share, fitting.HOPELESS_SHARE)
    if settings.method.allows_sobol and fine.size <= MAX_RANK:
        saving *= v0**-SOBOL_SAVING
    # Dropping the level also drops a face of the lattice, whose levels each need compiling.
    bias = np.nanmax(np.sqrt(shift) / tolerances) / UNSEEN_BIAS
    depth, axes = np.log(bias + 1) / np.log(BIAS_DECAY) + 1, len(level)
    compilations = (
        binom(depth + axes - 1, axes - 1) - axes - 0.5 if depth > PROBED_DEPTH else -axes - 1
    )
    saving += compilations * COMPILE_COST * (not problem.is_black_box)
    return saving - REFIT_SWEEPS * len(here.sample.weights) * dear


def _assess(runner: Runner, here: ReferenceFit, fine: Level, settings: Settings, rng: Rng) -> Step:
    problem, width = runner.problem, 1 + runner.problem.quantities.size
    config = TargetConfig(here.level, PRIOR, np.nan_to_num(here.moments()[0]), 0.0)
    target = CoupledTarget(problem, config, single(fine), partial(runner.solve, workload=COMPARED))
    count = BLACK_BOX_COMPARED if problem.is_black_box else COMPARED
    coarse = here.sample.particles.take(resample(here.sample.weights[None], count, rng))
    before = coarse.difference[:, :width] - np.append(0.0, config.centre)

    def increments(z: Array) -> tuple[Array, Array]:
        lifted = target.evaluate(z)
        ratio = likelihood_ratio(change := lifted.log_likelihood - coarse.log_likelihood)
        return change, (ratio[:, None] * lifted.difference[:, :width] - before) / ratio.mean()

    z, twins = target.extend(coarse.z, here.level, rng), 1
    change, difference = increments(z)
    needed = not np.mean(difference[:, 0] ** 2) < UNSAFE or _revives(here, target, rng)
    if here.reference.components and mirror_level(problem, increment(fine, here.level)):
        twins, difference = 2, (difference + increments(target.mirrored(z, here.level))[1]) / 2
    gap = float(np.sqrt(np.mean(np.clip(change, -HUGE, HUGE) ** 2)))
    return Step(gap, needed, bool(_saving(here, target, difference, twins, settings) > 0))


def level_needed(runner: Runner, here: ReferenceFit, settings: Settings, rng: Rng) -> Level:
    """One step up in each direction where weights could not reach the next level."""
    level = here.level
    for axis, fine in StartLimits(runner.problem, settings.method).steps(level).items():
        level = shifted(level, axis, int(_assess(runner, here, fine, settings, rng).needed))
    return level


def _revives(here: ReferenceFit, fine: CoupledTarget, rng: Rng) -> bool:
    """Whether the finer level works, and fits the data, where this one fails.

    No reference fitted here could know of such a region, as with a time step past its limit of
    stability for part of the prior.
    """
    if not len(here.dead):
        return False
    revived = fine.evaluate(fine.extend(here.dead, here.level, rng)).log_likelihood
    return bool((revived > here.sample.log_evidence - PLAUSIBLE).any())


def compile_candidate(runner: Runner, level: Level) -> Workload:
    """Start compiling a level, and the refinements that it is compared with."""
    finer = runner.problem.refinements(level).values()
    runner.prepare(workload := {level: math.inf} | dict.fromkeys(finer, COMPARED))
    return workload


def particles_needed(problem: Problem, here: ReferenceFit, goal: Goal) -> float:
    groups = Groups(problem.quantities)
    sd = np.sqrt(groups.mean(np.append(1.0, here.moments()[1])))
    independent = np.nanmax(sd / goal.tolerances(groups.names, sd)) ** 2
    return goal.num_particles or float(independent) / max(here.share, fitting.ONE_STEP_SHARE)


def polished(fitter: ReferenceFitter, here: ReferenceFit, goal: Goal) -> ReferenceFit:
    spare = max(
        POLISH_WORK * particles_needed(fitter.problem, here, goal), SWEEP_COST / fitter.cost
    )
    return fitter.polish(here, int(spare)) if here.share < POLISHED else here


class MixtureSearch:
    """If a trial of a mixture raises `Stalled`, `fitter.level` is where it did."""

    def __init__(self, runner: Runner, settings: Settings, first: Level, rng: Rng) -> None:
        self.runner, self.settings, self.rng = runner, settings, rng
        self.limits = StartLimits(runner.problem, settings.method)
        self.fitted = settings.method.reference == "fitted"
        self.fitter = self._fitter_at(first)

    def _fitter_at(self, level: Level) -> ReferenceFitter:
        return ReferenceFitter(self.runner, level, self.rng, self.settings.method.allows_chains)

    def _first_living(self) -> ReferenceFit:
        """Try the first level, and then finer ones while the likelihood is zero everywhere."""
        problem, failures = self.runner.problem, []
        dearest = max(fitting.SEARCH_COST / DEAD_DRAWS, DEAD_GROWTH * problem.cost(problem.start))
        while True:
            try:
                return self.fitter.fit(self.fitted)
            except NoLikelihood as error:
                failures.append(error)
            level = self.fitter.level
            higher = tuple(np.minimum(np.add(level, 1), self.limits.cap).astype(int).tolist())
            if higher == level or problem.cost(level) > dearest or len(failures) == DEAD_LEVELS:
                raise failures[0]
            self.fitter = self._fitter_at(higher)

    def run(self) -> ReferenceFit:
        """Fit the first level, then rise in every direction where that pays."""
        runner, problem, here = self.runner, self.runner.problem, self._first_living()
        while True:  # each pass raises the level, which `limits` bounds
            level, close = here.level, not here.misses_mass
            for axis, fine in self.limits.steps(here.level).items():
                step = _assess(runner, here, fine, self.settings, self.rng)
                if step.needed or step.cheaper:
                    close &= not step.needed
                    self.limits.record(here.level, axis, step.gap)
                    level = shifted(level, axis)
            if level == here.level:
                return polished(self.fitter, here, self.settings.goal) if self.fitted else here
            check_nested(problem, here.level, level, self.rng, compile_candidate(runner, level))
            fitter = self.fitter = self._fitter_at(level)
            # Starting afresh can find modes that the coarser level lacked, unless the two agree.
            close &= problem.at(level).layout == problem.at(here.level).layout
            close &= fitter.size <= DENSE_SIZE
            here = fitter.fit(self.fitted, here.reference if close else PRIOR)
