"""Bring chains up the ladder of `rungs`, to the lowest from which weighting reaches the continuum.

Annealing begins at the coarsest level. If a higher rung is needed, annealing resumes there from the
last temperature at which the two agreed. So the cheap level does the early work, and a region that
it goes on to suppress is still populated when the finer level takes over. Chains that are warm
go straight to a rung that is near their own.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import HUGE, Array, Level, Rng, shifted
from ...execution.runner import Runner
from ...references.chains.annealing import Population, anneal, from_prior
from ...references.chains.modes import warm_up
from ...references.chains.moves import CHAINS
from ...references.chains.tuning import Geometry
from ...references.chains.warmup import Warmup, carried_over
from ...references.mixtures.fitting import ReferenceFitter
from ...smc.gaussian import effective_size, from_log
from ...smc.kernels.base import Kernel
from ...smc.kernels.hmc import HMC
from ...smc.kernels.pcn import PCN
from ...smc.metric import LOW_RANK
from . import rungs
from .correcting import blank
from .limits import StartLimits
from .rungs import COMPARED, Rung, Sample, lifted

AGREEMENT = 0.3  # effective share of the weights from one level's stage to another's
REVIVAL = 2.0  # gain in tempered log L that marks a chain as held back by the coarser level
GUARD_DEPTH = 2  # levels above the chains' that are asked about those that fell behind
GUARD_SHARE = 0.25  # of each stage's chains, the lowest first
GUARD_SOLVES = 2**14  # at the chains' level, which the guard may cost in each direction
MOST_CORRECTIONS = 2  # of one level; the first moves the chains, and so changes the second
NEAR = 2.5  # sd of the log weights to a rung whose modes and shape are still those of this one
MUCH_DEARER = 4.0  # cost ratio from which it pays to warm up on the rung below a near one


class Annealed(NamedTuple):
    rung: Rung
    kernel: Kernel
    trail: list[Population]
    geometry: Geometry


def _population_size(runner: Runner, level: Level) -> int:
    """More chains find more modes."""
    return CHAINS if runner.problem.cost(level) > rungs.DEAR_SOLVE else 2 * CHAINS


def annealed_from_prior(runner: Runner, rung: Rung, rng: Rng) -> Annealed:
    target, count = rung.target(runner), _population_size(runner, rung.level)
    kernel: Kernel = PCN()
    power = None if target.finest.differentiation is None else 1.0
    draws = ReferenceFitter(runner, rung.level, rng).draw(target, count, power)
    if draws.gradient is not None:
        alive = draws.gradient[np.isfinite(draws.log_likelihood)]
        # A gradient that is mostly NaN, as from an unguarded jnp.where, is as good as none.
        kernel = HMC() if np.isfinite(alive).all(axis=1).mean() > 1 / 2 else kernel
    return Annealed(rung, kernel, *anneal(kernel, target, from_prior(kernel, draws, count), rng))


def _held_back(stage: Population, rows: Array, finer: Array, temperature: float) -> bool:
    """Whether a finer level puts some of these chains well up, and among the better half."""
    gain = temperature * (finer - stage.log_likelihood[rows])
    alive = stage.log_likelihood[np.isfinite(stage.log_likelihood)]
    usual = max(np.median(gain[np.isfinite(gain)]), 0.0) if np.isfinite(gain).any() else 0.0
    return bool(((gain > REVIVAL + min(usual, REVIVAL)) & (finer > np.median(alive))).any())


def _with_next_temperatures(trail: list[Population]) -> list[tuple[Population, float]]:
    return list(zip(trail, [*(stage.temperature for stage in trail[1:]), 1.0], strict=True))


def _resumed(runner: Runner, here: Annealed, rung: Rung, rng: Rng) -> Annealed:
    """Anneal on another rung, from the first stage whose successor it would have changed."""
    trail, solver = [], runner.corrected(rung.correction)
    for stage, temperature in _with_next_temperatures(here.trail):
        z, finer = lifted(solver, stage.z, here.rung.level, rung.level, rng)
        if not np.isfinite(finer).any():
            break
        trail.append(stage._replace(z=z, log_likelihood=finer))
        alive = np.isfinite(stage.log_likelihood)
        weights = from_log(temperature * (finer - stage.log_likelihood)[alive])
        rows = np.arange(len(z))
        apart = effective_size(weights) < AGREEMENT * alive.sum()
        if apart or _held_back(stage, rows, finer, temperature):
            break
    if not trail:
        return annealed_from_prior(runner, rung, rng)
    count = _population_size(runner, rung.level)
    later, geometry = anneal(here.kernel, rung.target(runner), trail[-1], rng, count)
    return Annealed(rung, here.kernel, trail + later[1:], geometry)


def _guards(rung: Rung, limits: StartLimits) -> Iterator[Level]:
    """In each direction, the level that is asked about the chains that fell behind."""
    level, start, _ = rung
    for axis in limits.steps(level):
        deeper = (shifted(level, axis, depth) for depth in range(GUARD_DEPTH, 0, -1))
        yield next(filter(limits.allows, (tuple(map(max, v, start)) for v in deeper)), start)


def _disputing(runner: Runner, here: Annealed, limits: StartLimits, rng: Rng) -> Level | None:
    """A finer level under which chains that were falling behind would have kept up."""
    problem, level = runner.problem, here.rung.level
    for fine in _guards(here.rung, limits):
        stages = _with_next_temperatures(here.trail)
        affordable = GUARD_SOLVES * problem.cost(level) / problem.cost(fine) / len(stages)
        count = int(np.clip(affordable, 2, GUARD_SHARE * CHAINS))
        rows = [np.argsort(stage.log_likelihood)[:count] for stage, _ in stages]
        z = np.concatenate([stage.z[own] for (stage, _), own in zip(stages, rows, strict=True)])
        finer = lifted(runner, z, level, fine, rng)[1].reshape(len(stages), count)
        for (stage, temperature), own, values in zip(stages, rows, finer, strict=True):
            if _held_back(stage, own, values, temperature):
                return fine
    return None


def _suppresses(runner: Runner, rung: Rung, scouts: Annealed) -> bool:
    """Whether a rung gives some of a finer level's chains far less weight than the rest."""
    last, problem, solver = scouts.trail[-1], runner.problem, runner.corrected(rung.correction)
    shared = problem.at(scouts.rung.level).layout.positions(problem.at(rung.level).layout)
    coarse = solver.solve(rung.level, last.z[:, shared], None, COMPARED).log_likelihood
    gain = np.nan_to_num(last.log_likelihood - coarse, nan=np.inf)
    low, middle = np.quantile(np.minimum(gain, HUGE), [0.16, 0.5])  # one sd apart
    return bool(gain.max() > min(middle + rungs.OUTLYING * (middle - low), 2 * REVIVAL) + REVIVAL)


class RungSearch:
    """Rise until the next levels agree with the rung, on its posterior and on the way there.

    Each step raises the level, which `limits` bounds, or counts toward MOST_CORRECTIONS.
    """

    def __init__(self, runner: Runner, limits: StartLimits, rng: Rng, corrects: bool) -> None:
        self.runner, self.limits, self.rng, self.corrects = runner, limits, rng, corrects
        self.corrections: Counter[Level] = Counter()

    def _next(self, rung: Rung, sample: Sample) -> Rung | None:
        """None if this one will do."""
        problem = self.runner.problem
        if not (path := rungs.levels_to_pass(self.runner, rung, sample, self.limits, self.rng)):
            return None
        coarse, fine = [rung.level, *path][-2:]
        if not (self.corrects and rungs.may_correct(problem, rung.level, fine)):
            return Rung(fine, fine)
        self.corrections[coarse] += 1
        if self.corrections[coarse] <= MOST_CORRECTIONS and (
            corrected := rungs.corrected_rung(self.runner, rung, path, sample.z)
        ):
            return corrected
        return Rung(fine, fine, blank(problem, fine))  # a later correction then compiles nothing

    def _is_near(self, rung: Rung, other: Rung, sample: Sample) -> bool:
        problem = self.runner.problem
        same_latents = problem.at(rung.level).layout == problem.at(other.level).layout
        return same_latents and rungs.gap_to(self.runner, other, sample) < NEAR

    def _compile_ahead(self, rung: Rung, kernel: Kernel) -> None:
        """Let the other cores compile the levels that will judge a rung, beside its gradient."""
        if isinstance(kernel, HMC):
            self.runner.corrected(rung.correction).prepare_gradient(rung.level, LOW_RANK)
        judges = [*self.limits.steps(rung.start).values(), *_guards(rung, self.limits)]
        self.runner.prepare(dict.fromkeys(judges, COMPARED))

    def _annealed(self, here: Annealed) -> Annealed:
        """Up to a rung that is worth warming up on."""
        runner, cost = self.runner, self.runner.problem.cost
        while True:
            sample = rungs.best_of(here.trail[-1])
            if (higher := self._next(here.rung, sample)) and not (
                cost(higher.level) > MUCH_DEARER * cost(here.rung.level)
                and self._is_near(here.rung, higher, sample)
            ):
                self._compile_ahead(higher, here.kernel)
                here = _resumed(runner, here, higher, self.rng)
            elif rival := _disputing(runner, here, self.limits, self.rng):
                scouts = _resumed(runner, here, Rung(rival, rival), self.rng)
                if not _suppresses(runner, here.rung, scouts):
                    return here
                here = scouts
            else:
                return here

    def run(self, first: Level) -> tuple[Rung, Warmup]:
        runner, rng = self.runner, self.rng
        here = annealed_from_prior(runner, Rung(first, first), rng)
        while True:
            here = self._annealed(here)
            rung = here.rung
            warmup = warm_up(here.kernel, rung.target(runner), here.trail[-1], here.geometry, rng)
            while True:
                sample = rungs.latest_of(warmup.states, runner.problem.cost(rung.level))
                if (higher := self._next(rung, sample)) is None:
                    chains = warmup.chains._replace(correction=rung.correction)
                    return rung, warmup._replace(chains=chains)
                self._compile_ahead(higher, here.kernel)
                if not self._is_near(rung, higher, sample):
                    break
                rung, warmup = higher, carried_over(warmup, higher.target(runner), rng)
            here = _resumed(runner, here, higher, rng)
