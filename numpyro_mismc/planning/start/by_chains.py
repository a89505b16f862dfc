"""Bring chains up the ladder of `rungs`, to the lowest from which weighting reaches the continuum.

Annealing begins at the coarsest level. If a higher rung is needed, annealing resumes there from the
last temperature at which the two agreed. So the cheap level does the early work, and a region that
it goes on to suppress is still populated when the finer level takes over. Chains that are warm
go straight to a rung that is near their own.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import HUGE, Array, Level, Rng, shifted
from ...execution.runner import Runner
from ...references.chains.annealing import Population, anneal, from_prior
from ...references.chains.modes import warm_up
from ...references.chains.moves import CHAINS
from ...references.chains.tuning import Geometry
from ...references.chains.warmup import Warmup, carried_over, with_states
from ...references.mixtures.fitting import ReferenceFitter
from ...smc.gaussian import effective_size, from_log
from ...smc.kernels.base import Kernel
from ...smc.kernels.hmc import HMC
from ...smc.kernels.pcn import PCN
from ...smc.metric import LOW_RANK
from ...smc.target import Particles
from . import rungs
from .correcting import blank, points_to_learn
from .limits import StartLimits
from .rungs import COMPARED, Rung, Sample, lifted

AGREEMENT = 0.3  # effective share of the weights from one level's stage to another's
REVIVAL = 2.0  # gain in tempered log L that marks a chain as held back by the coarser level
GUARD_DEPTH = 2  # levels above the chains' that are asked about those that fell behind
GUARD_SHARE = 0.25  # of each stage's chains, the lowest first
GUARD_SOLVES = 2**14  # at the chains' level, which the guard may cost in each direction
# Attempts to correct one level to another, as multiples of the points that the first needs. That
# one moves the chains, and so changes the second.
CORRECTIONS = (1, 3)
NEAR = 2.5  # sd of the log weights to a rung whose modes and shape are still those of this one
RETUNED = 1.0  # sd of those log weights, from which the chains' Gaussians must be fitted again
MUCH_DEARER = 4.0  # cost ratio from which it pays to warm up on the rung below a near one


class Annealed(NamedTuple):
    rung: Rung
    kernel: Kernel
    trail: list[Population]
    geometry: Geometry


def _population_size(runner: Runner, level: Level) -> int:
    """More chains find more modes."""
    return CHAINS if runner.problem.cost(level) > rungs.DEAR_SOLVE else 2 * CHAINS


def kernel_for(draws: Particles) -> Kernel:
    if draws.gradient is None:
        return PCN()
    alive = draws.gradient[np.isfinite(draws.log_likelihood)]
    # A gradient that is mostly NaN, as from an unguarded jnp.where, is as good as none.
    return HMC() if np.isfinite(alive).all(axis=1).mean() > 1 / 2 else PCN()


def annealed_from_prior(runner: Runner, rung: Rung, rng: Rng) -> Annealed:
    target, count = rung.target(runner), _population_size(runner, rung.level)
    power = None if target.finest.differentiation is None else 1.0
    draws = ReferenceFitter(runner, rung.level, rng).draw(target, count, power)
    kernel = kernel_for(draws)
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

    Each step raises the level, which `limits` bounds, or uses up one of the CORRECTIONS.
    """

    def __init__(
        self,
        runner: Runner,
        limits: StartLimits,
        rng: Rng,
        corrects: bool,
        forecast: Callable[[Level], None],
    ) -> None:
        self.forecast = forecast  # of the time left, if the chains end up on this level
        self.runner, self.limits, self.rng, self.corrects = runner, limits, rng, corrects
        self.corrections: Counter[tuple[Level, Level, bool]] = Counter()

    def _next(self, rung: Rung, sample: Sample, warmup: Warmup | None = None) -> Rung | None:
        """None if this one will do."""
        problem = self.runner.problem
        if not (path := rungs.levels_to_pass(self.runner, rung, sample, self.limits, self.rng)):
            return None
        coarse, fine = [rung.level, *path][-2:]
        if sample.rough and self._worth_staying(rung, Rung(fine, fine), sample):
            return None
        if not (self.corrects and rungs.may_correct(problem, rung.level, fine)):
            return Rung(fine, fine)
        tried = self.corrections[attempt := (coarse, fine, sample.rough)]
        self.corrections[attempt] += 1
        if tried < len(CORRECTIONS):
            if warmup and coarse == rung.level:
                count = CORRECTIONS[tried] * points_to_learn(blank(problem, coarse))
                states = with_states(warmup, rung.target(self.runner), count, self.rng).states
                sample = rungs.latest_of(states, problem.cost(coarse), count)
            if corrected := rungs.corrected_rung(self.runner, rung, path, sample.z):
                return corrected
        return Rung(fine, fine, blank(problem, fine))  # a later correction then compiles nothing

    def _gap(self, rung: Rung, other: Rung, sample: Sample) -> float:
        problem = self.runner.problem
        same_latents = problem.at(rung.level).layout == problem.at(other.level).layout
        return rungs.gap_to(self.runner, other, sample) if same_latents else np.inf

    def _much_dearer(self, rung: Rung, other: Rung) -> bool:
        cost = self.runner.problem.cost
        return cost(other.level) > MUCH_DEARER * cost(rung.level)

    def _worth_staying(self, rung: Rung, other: Rung, sample: Sample) -> bool:
        """Whether to warm up below a near rung: it is dear, or warm chains may learn a trend."""
        problem = self.runner.problem
        learns = self.corrects and rungs.may_correct(problem, rung.level, other.start)
        learns = learns and bool(blank(problem, rung.level).trends)
        return (learns or self._much_dearer(rung, other)) and self._gap(rung, other, sample) < NEAR

    def _compile_ahead(self, rung: Rung, kernel: Kernel) -> None:
        """Let the other cores compile the levels that will judge a rung, beside its gradient."""
        self.forecast(rung.level)
        if isinstance(kernel, HMC):
            self.runner.corrected(rung.correction).prepare_gradient(rung.level, LOW_RANK)
        judges = [*self.limits.steps(rung.start).values(), *_guards(rung, self.limits)]
        self.runner.prepare(dict.fromkeys(judges, COMPARED))

    def _annealed(self, here: Annealed) -> Annealed:
        """Up to a rung that is worth warming up on."""
        runner = self.runner
        while True:
            if higher := self._next(here.rung, rungs.best_of(here.trail[-1])):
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
                sample = rungs.latest_of(warmup.states, runner.problem.cost(rung.start))
                if (higher := self._next(rung, sample, warmup)) is None:
                    chains = warmup.chains._replace(correction=rung.correction)
                    return rung, warmup._replace(chains=chains)
                self._compile_ahead(higher, here.kernel)
                if (gap := self._gap(rung, higher, sample)) >= NEAR:
                    break
                retune = gap > RETUNED and not self._much_dearer(rung, higher)
                rung, warmup = higher, carried_over(warmup, higher.target(runner), retune, rng)
            here = _resumed(runner, here, higher, rng)
