"""Find the posterior at one level, and fit a reference to it.

Particles are tempered from a first guess: the prior, or with many latents a Laplace fit. A mixture
is fitted to them, its own draws join the sample, and it is fitted again while that raises the
effective share of its weights. A trial gives up as soon as that share is bound to stay poor.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Level, Rng
from ...errors import MISMCError
from ...execution.runner import Runner
from ...model.leapfrog import DENSE_SIZE
from ...smc.adaptive import (
    ALIVE,
    MOST_PARTICLES,
    PER_LATENT,
    Stalled,
    Tempered,
    living_draws,
    temper,
)
from ...smc.gaussian import Gaussian, effective_size, fit_gaussian, from_log
from ...smc.islands import resample
from ...smc.kernels.base import Kernel
from ...smc.kernels.langevin import Langevin
from ...smc.kernels.pcn import PCN
from ...smc.reference import PRIOR, Reference, mixture
from ...smc.target import CoupledTarget, Particles, single, unscaled
from ..chains.warmup import Warmup
from .em import GOOD_ENOUGH, MAX_RANK, fit_mixture, mismatch, pooled
from .laplace import informed_directions, laplace_modes, recentred
from .survey import UNSURVEYED, Search

SWEEP_COST = 4e7  # aimed for in one evaluation of all pilot particles: about 10 ms
FEWEST, BLACK_BOX_FEWEST, MOST = 512, 128, 2048  # particles; fewer miss modes, and more slow EM
FEW = 64  # particles that tell a hopeless guess from a fair one; twice as many tell how fair
SEARCH_COST, SEARCH_SWEEPS = 2e9, 64  # spent at most on looking for a positive likelihood
PARTICLE_BYTES, MAX_POLISH = 2**27, 2**14  # of one sample, in memory and in particles
INFORMED = 0.05  # mean squared gradient of log L, from which data bear on a direction
SHRUNK = 0.05  # change in log sd from the prior's, likewise
SPARE_DIRECTIONS = 4  # kept beside the informed ones, for Sobol points to cover
CHEAP_CLIMB = 1e5  # cost of a solve, up to which Laplace's method gets more origins
REFITS = 4  # of a mixture; half as many where chains have given it a good start
WORTH_REFITTING = 1.1  # gain in the effective share
MANY_COMPONENTS, TWISTED_SHARE = 8, 0.4  # more than these, with a share still under this
OVERSTATED = 3  # factor of its own draws' share over the other samples', where it misses mass
# Effective shares of a reference's draws:
PRIOR_WILL_DO = 0.95  # no fit could gain on it
SAFE_SHARE = 0.3  # the weights are a sample that can be trusted
POOR_SHARE = 0.3  # below it a mixture is likely to miss some tail altogether, and chains are safer
FITTING_SHARE = 0.2  # the weights are good enough to fit a first mixture to
ONE_STEP_SHARE = 0.08  # weighting needs no tempering
WEAK_DATA = 0.05  # of the prior itself
HOPELESS_SHARE = 0.05  # of a first guess, below which chains are the quicker way
TRIAL_PATIENCE = 20  # iterations in each of the four climbs of a first Laplace fit
TRIAL_MOVES = 40  # of all particles, that an attempt at a mixture may spend on tempering


class NoLikelihood(MISMCError):
    """No draw has a positive likelihood at this level."""


class ReferenceFit(NamedTuple):
    level: Level
    reference: Reference
    share: float  # effective share of the reference's draws
    sample: Tempered
    kernel: Kernel  # what "auto" stands for
    dead: Array  # some draws whose likelihood is zero
    misses_mass: bool = False  # other samples show mass that the reference's own draws do not
    warmup: Warmup | None = None  # chains, if they are the reference
    search: Search = UNSURVEYED

    @property
    def poor_fit(self) -> bool:
        """Whether even many components fit badly, as on a thin ridge that twists."""
        many = len(self.reference.components) > MANY_COMPONENTS
        return self.misses_mass or (many and self.share < TWISTED_SHARE)

    def quantities(self) -> tuple[Array, Array]:
        """The particles' quantities, and their weights."""
        alive = self.sample.weights > 0
        psi = self.sample.particles.difference[alive]
        return psi[:, 1 : (psi.shape[1] + 1) // 2], self.sample.weights[alive]

    def moments(self) -> tuple[Array, Array]:
        """Posterior means and variances of the quantities."""
        values, weights = self.quantities()
        mean = np.average(values, axis=0, weights=weights)
        return mean, np.average((values - mean) ** 2, axis=0, weights=weights)


class ReferenceFitter:
    """The adaptive part of the pilot. Its particles enter no estimate.

    With `trial`, it raises `Stalled` as soon as it is clear that no mixture will weight well.
    """

    def __init__(self, runner: Runner, level: Level, rng: Rng, trial: bool = False) -> None:
        self.runner, self.problem, self.level, self.rng = runner, runner.problem, level, rng
        self.size, self.cost = self.problem.at(level).layout.size, self.problem.cost(level)
        fewest = BLACK_BOX_FEWEST if self.problem.is_black_box else FEWEST
        count = max(SWEEP_COST / self.cost, fewest, min(PER_LATENT * self.size, MOST_PARTICLES))
        self.count = 2 ** round(np.log2(max(min(count, MOST, PARTICLE_BYTES / 8 / self.size), FEW)))
        many = self.size > MAX_RANK and self.problem.has_data
        self.gradients = many and self.problem.at(level).differentiation is not None
        self._moves_left, self._prior_share = TRIAL_MOVES if trial else np.inf, 0.0
        self._samples: list[Tempered] = []

    @property
    def kernel(self) -> Kernel:
        return Langevin() if self.gradients else PCN()

    def target(self, reference: Reference) -> CoupledTarget:
        config = unscaled(self.problem, self.level, reference)
        return CoupledTarget(self.problem, config, single(self.level), self.runner.solve)

    def draw(
        self, target: CoupledTarget, count: int | None = None, power: float | None = None
    ) -> Particles:
        """Draws from the reference, more of them while few have a positive likelihood."""
        count = count or self.count
        affordable = min(SEARCH_COST / self.cost, PARTICLE_BYTES / self.size) / count
        sweeps = int(np.clip(affordable, 2, SEARCH_SWEEPS))
        draws = living_draws(lambda: target.sample(count, self.rng, power), ALIVE * count, sweeps)
        if not np.isfinite(draws.log_likelihood).any():
            raise NoLikelihood(self._blame(draws.z[: FEW // 2], len(draws.z)))
        return draws

    def _blame(self, z: Array, draws: int) -> str:
        solver = self.problem.at(self.level)
        failed = {name: ~np.isfinite(values) for name, values in solver.factors(z).items()}
        worst = max((rows.sum() for rows in failed.values()), default=0)
        sites = [name for name, rows in failed.items() if rows.sum() == worst]
        raised = solver.last_failures()
        return (
            f"The log likelihood of site {', '.join(map(repr, sites))} is NaN or infinite for all "
            f"{draws} prior draws at {solver.label}.{raised} Check the solver and the data, or "
            "move the prior to where the model works. If only fine levels fail, set `finest`."
        )

    def _tried(self, reference: Reference, count: int | None = None) -> ReferenceFit:
        """The reference with one step of weighting. The sample is usable if the share is."""
        particles = self.draw(self.target(reference), count)
        weights = from_log(particles.log_ratio)
        log_evidence = float(particles.log_ratio.max() + np.log(weights.mean()))
        sample = Tempered(particles, weights, (), log_evidence)
        share = effective_size(weights) / len(weights)
        return ReferenceFit(self.level, reference, share, sample, self.kernel, particles.z[:0])

    def _tempered(self, trial: ReferenceFit, least: float) -> ReferenceFit:
        """The same reference, with a sample that can be trusted."""
        if trial.share >= least:
            return trial
        target, count = self.target(trial.reference), self.count
        if self.size > DENSE_SIZE:  # no covariance is wanted from them
            count = min(count, 2 * FEW)
        particles, moves = trial.sample.particles, self._moves_left
        if self.gradients and trial.share < HOPELESS_SHARE and moves < np.inf:
            raise Stalled
        sample = temper(self.kernel, target, particles, count, self.rng, False, moves)
        self._moves_left -= sum(stage.moves for stage in sample.stages)
        return trial._replace(sample=sample)

    def accepted(self, found: ReferenceFit) -> ReferenceFit:
        poor = found.share < (POOR_SHARE if self.size <= DENSE_SIZE else ONE_STEP_SHARE)
        if self._moves_left < np.inf and (poor or found.poor_fit):
            raise Stalled
        return found

    def fitted_to(self, chains: ReferenceFit) -> ReferenceFit:
        """A mixture fitted to the states of chains, and judged on them as well as on its draws."""
        self._moves_left = 0
        assert chains.warmup is not None
        modes = chains.warmup.chains.modes
        first = mixture([m.metric.gaussian() for m in modes], np.array([m.mass for m in modes]))
        self._samples.append(chains.sample)
        tried = self._tried(first)._replace(dead=chains.dead)
        tried = tried._replace(share=min(tried.share, np.exp(-mismatch(first, chains.sample))))
        tried = self._tempered(tried, ONE_STEP_SHARE)
        return self.accepted(self._refine(tried, self.count, REFITS // 2))

    def _laplace(self, prior: ReferenceFit) -> ReferenceFit:
        target, draws = self.target(PRIOR), prior.sample.particles
        best = draws.z[np.argsort(-draws.log_likelihood)[: 2 if self.cost < CHEAP_CLIMB else 1]]
        count = min(self.count, FEW if self.problem.is_black_box else 4 * FEW)
        origins = np.concatenate([best, -best])  # to reach both of two modes that differ in sign
        if self._moves_left < np.inf and self.size <= DENSE_SIZE:
            (first,), _ = laplace_modes(target, best[:1], self.rng, TRIAL_PATIENCE)
            first = recentred(target, first, min(count, FEW), self.rng)
            if self._tried(mixture([first], np.ones(1)), count).share < HOPELESS_SHARE:
                raise Stalled
            origins[0] = first.mean
        modes, masses = laplace_modes(target, origins, self.rng)
        moved = [recentred(target, mode, count, self.rng) for mode in modes]
        trial = self._tried(mixture(moved, masses))
        if trial.share < ONE_STEP_SHARE:
            return max(trial, self._tried(mixture(modes, masses)), key=lambda t: t.share)
        return trial

    def _refitted(self, trial: ReferenceFit) -> Reference | None:
        sample, base = pooled(self._samples), trial.reference.main
        if self.gradients:
            points = sample.particles.z[resample(sample.weights[None], 4 * FEW, self.rng)]
            values, vectors = informed_directions(self.target(PRIOR), points)
            if (rank := int((values > INFORMED).sum())) <= MAX_RANK:
                kept = vectors[:, : rank + SPARE_DIRECTIONS]
                rest = Gaussian(np.zeros(self.size), kept, np.ones(kept.shape[1]))
                return fit_mixture(sample, rest, rank, self.rng)
        if base is None or self.size <= MAX_RANK or trial.share < ONE_STEP_SHARE:
            base = fit_gaussian(sample.particles.z, sample.weights) or base
        if base is None:
            return None
        shrunk = int((np.abs(np.log(base.scale)) > SHRUNK).sum())
        rank = self.size if self.size <= MAX_RANK else shrunk
        return fit_mixture(sample, base, min(rank, MAX_RANK), self.rng)

    def _refine(self, first: ReferenceFit, count: int, rounds: int) -> ReferenceFit:
        """Refit on all samples so far, and judge every reference on all of them too."""
        trials, shares = [first], [first.share]
        self._samples.append(first.sample)
        for attempt in range(rounds):
            best = trials[int(np.argmax(shares))]
            good = max(shares) > GOOD_ENOUGH and len(best.reference.components) in (1, 2)
            if good or (reference := self._refitted(best)) is None:
                break
            trials.append(self._tempered(self._tried(reference, count), ONE_STEP_SHARE))
            self._samples.append(trials[-1].sample)
            everything = pooled(self._samples)
            shares = [min(t.share, np.exp(-mismatch(t.reference, everything))) for t in trials]
            gained = shares[-1] >= WORTH_REFITTING * max(shares[:-1])
            if attempt and not gained and max(shares) > SAFE_SHARE:
                break
        best = trials[int(np.argmax(shares))]
        misses_mass = max(shares) < min(best.share / OVERSTATED, ONE_STEP_SHARE)
        return best._replace(share=max(shares), misses_mass=misses_mass)

    def polish(self, best: ReferenceFit, count: int) -> ReferenceFit:
        """Refit on larger samples, which reach the tails that make a long run's weights heavy."""
        row = 8 * (self.size + 2 * self.problem.quantities.size)
        count = int(min(count, MAX_POLISH, PARTICLE_BYTES / row))
        if count >= 2 * self.count and self.size <= DENSE_SIZE and best.reference.components:
            first = self._tempered(self._tried(best.reference, count), ONE_STEP_SHARE)
            best = self._refine(first, count, REFITS - 1)
        if best.reference.components and best.share < GOOD_ENOUGH and self._prior_share > WEAK_DATA:
            # The prior then bounds the weights tightly, in the tails that a rough fit misses.
            return best._replace(reference=best.reference.with_more_prior(), misses_mass=False)
        self.accepted(best)
        # Tempering from a reference that misses mass would miss it too.
        return best._replace(reference=PRIOR, share=0.0) if best.misses_mass else best

    def fit(self, fitted: bool, guess: Reference = PRIOR) -> ReferenceFit:
        """Temper from `guess`, and with `fitted` improve the reference while that pays.

        Any `guess` but the prior was fitted to a like posterior, and is kept if it still works.
        """
        if self.gradients:
            self.runner.prepare_gradient(self.level)
        laplace = self.gradients and not guess.components
        # With many latents and no gradient, a short tempering helps only where data are weak.
        unguided = self._moves_left < np.inf and MAX_RANK < self.size <= DENSE_SIZE
        unguided &= not self.gradients and not guess.components
        quick = (laplace and fitted) or unguided
        best = self._tried(guess, min(self.count, 2 * FEW) if quick else None)
        if unguided and best.share < HOPELESS_SHARE:
            raise Stalled
        self._prior_share = 0.0 if guess.components else best.share
        draws = best.sample.particles
        dead = draws.z[np.isneginf(draws.log_likelihood)][: self.count // 4]
        if not fitted or best.share > (SAFE_SHARE if guess.components else PRIOR_WILL_DO):
            return self._tempered(best, SAFE_SHARE)._replace(dead=dead)
        return self.accepted(self._improved(best, laplace))._replace(dead=dead)

    def _improved(self, best: ReferenceFit, laplace: bool) -> ReferenceFit:
        if laplace:
            best = self._laplace(best)
        if self.size > DENSE_SIZE:
            return self._tempered(best, ONE_STEP_SHARE / 2)
        return self._refine(self._tempered(best, FITTING_SHARE), self.count, REFITS)
