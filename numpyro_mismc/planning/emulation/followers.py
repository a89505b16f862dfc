"""Chains that follow the posterior on a changing emulator, only as far as it can be trusted."""

import math

import numpy as np

from ...arrays import Array, Rng, distinct_rows, finite
from ...emulator.training import cloud_of
from ...execution.runner import Runner
from ...model.opened import CannotEmulate
from ...model.problem import Problem
from ...references.chains.annealing import LAG, Annealer, Population, anneal, from_prior, hotter
from ...references.chains.moves import CHAINS
from ...smc.gaussian import from_log
from ...smc.kernels.base import Kernel
from ...smc.target import CoupledTarget
from ..start.by_chains import kernel_for
from ..start.rungs import Rung
from .emulated import REPLICATES, Emulated, Points
from .needs import flat_power

POPULATION = 2 * CHAINS
PRIOR_CANDIDATES, FEWEST_ALIVE = 4 * POPULATION, 8  # draws, and those with a positive likelihood
# The error of tempered log L that is trusted: enough to move on, and too little to lose a mode.
TRUSTED = 2.0
TRUSTED_PER_SPREAD = 0.5  # or, with many latents, this share of its spread over the chains
LARGEST_ERROR = 2.5  # times that, which one point counts for at most
LOST = 2.0  # times the trusted error, from which the chains wait for solves before they move
CONTRADICTION = 2.0  # times it, by which a solve must beat the emulator to stop the tempering
MOST_STAGES = 12  # between two batches of solves
SETTLED = 0.8  # of the flattened posterior's power, from which the chains have arrived
REMOTE = 2.0  # remoteness from which a good solve shows a region that the chains have left
MOST_SEEDS = POPULATION // 8  # such solves that become chains


def prior_draws(problem: Problem, count: int, rng: Rng) -> Array:
    z = rng.standard_normal((count, problem.at(problem.start).layout.size))
    return problem.draw_prior(problem.start, z, np.zeros(z.shape[1], bool), rng)


class Followers:
    def __init__(self, local: Runner, emulated: Emulated, rng: Rng) -> None:
        self.runner, self.rng = local, rng
        self._use(emulated)
        self.kernel, self.population = self._from_prior()
        self.annealer = Annealer(self.kernel, self.population, rng, POPULATION)
        self.cloud, self.contradicted = self.population.z, False

    def _use(self, emulated: Emulated) -> None:
        problem = self.runner.problem.with_stand_in(emulated.stand_in())
        self.emulated, self.runner = emulated, self.runner.on(problem)
        self.target: CoupledTarget = Rung((), ()).target(self.runner)

    def _from_prior(self) -> tuple[Kernel, Population]:
        z = prior_draws(self.emulated.problem, PRIOR_CANDIDATES, self.rng)
        draws = self.target.evaluate(z, None if self.target.finest.differentiation is None else 1.0)
        if np.isfinite(draws.log_likelihood).sum() < FEWEST_ALIVE:
            raise CannotEmulate("the likelihood is zero on nearly all of the prior")
        return (kernel := kernel_for(draws)), from_prior(kernel, draws, POPULATION)

    @property
    def temperature(self) -> float:
        return self.population.temperature

    @property
    def arrived(self) -> bool:
        """They stop at a flattened posterior, so that the emulator learns the tails too."""
        return self.temperature >= SETTLED * self._final()

    def _final(self) -> float:
        return flat_power(self.temperature * self.population.log_likelihood)

    @property
    def aim(self) -> float:
        """The temperature that the emulator must be fit for."""
        return self.temperature if self.arrived else hotter(self.population, self._final())

    @property
    def trusted(self) -> float:
        tempered = self.temperature * self.population.log_likelihood
        low, high = np.quantile(tempered[np.isfinite(tempered)], [0.16, 0.84])
        return max(TRUSTED, TRUSTED_PER_SPREAD * (high - low) / 2)

    def errors(self, points: Points) -> tuple[Array, float]:
        """Level x point: shares of the mean squared error of tempered log L. And that of stopping
        at the finest level so far. Both are in units of what is trusted.
        """
        emulated, aim, own = self.emulated, self.aim, points.values.log_likelihood
        weights = from_log(finite((aim - self.temperature) * own + points.log_chance))
        weights, scale = weights / weights.sum(), aim / self.trusted

        def squared(change: Array) -> Array:
            return weights * np.minimum(np.abs(scale * change), LARGEST_ERROR) ** 2

        shares = [
            sum(
                squared(finite(s.log_likelihood - own))
                for s in emulated.simulated(points, k, self.rng)
            )
            for k in range(len(emulated.depths))
        ]
        beyond = finite(emulated.shifted(points, emulated.remainder).log_likelihood - own)
        return np.array(shares) / REPLICATES, float(squared(beyond - np.median(beyond)).sum())

    def _error(self) -> float:
        shares, beyond = self.errors(self.emulated.at(self.population.z))
        return math.sqrt(shares.sum() + beyond * self._may_deepen)

    def _stage(self, temperature: float) -> None:
        self.population = self.annealer.stage(self.target, self.population, temperature)

    def _join(self, z: Array, step_sizes: Array | None = None) -> None:
        """Add chains. The next stage drops those that lag, and brings back the usual number."""
        old = self.population
        steps = (
            np.full((len(z), 1), np.median(old.step_sizes)) if step_sizes is None else step_sizes
        )
        z = np.concatenate([old.z, z])
        values = self.target.evaluate(z).log_likelihood
        self.population = Population(old.temperature, z, values, np.r_[old.step_sizes, steps])

    def _hear(self, solved: Points, truth: Array) -> None:
        """Solves that are as good as the chains must be among them, and so in the emulator."""
        z, temperature = self.population.z, self.temperature
        both = self.target.evaluate(np.concatenate([z, solved.z]))
        heights = both.log_prior + temperature * np.append(both.log_likelihood[: len(z)], truth)
        least = np.quantile(heights[: len(z)], 0.75) - LAG * math.sqrt(z.shape[1] / 2 + 2)
        good = heights[len(z) :] > least
        gain = temperature * finite(truth - both.log_likelihood[len(z) :])
        self.contradicted = bool((good & (gain > CONTRADICTION * self.trusted)).any())
        here, there = (
            self.emulated.scaled_inputs(p.inputs) for p in (self.emulated.at(self.cloud), solved)
        )
        remoteness = np.max(
            [cloud_of(a).remoteness(b) for a, b in zip(here, there, strict=True)], 0
        )
        rows = np.flatnonzero(good & (remoteness > REMOTE) & np.isfinite(gain))
        self._join(solved.z[rows[np.argsort(-heights[len(z) :][rows])[:MOST_SEEDS]]])

    def follow(self, emulated: Emulated, solved: Points, truth: Array, may_deepen: bool) -> None:
        """Take up a new emulator. `truth` is the true log L of the points `solved` so far."""
        self._use(emulated)
        self._may_deepen = may_deepen
        self._join(self.population.z[:0])
        if self.temperature:
            self._hear(solved, truth)
        error = self._error()
        if self.temperature and error < LOST:
            self._stage(self.temperature)
            error = self._error()
        for _ in range(MOST_STAGES):
            if self.temperature and (error > 1 or self.contradicted):
                break
            if self.arrived and not self.annealer.climbing:
                break
            self._stage(self.temperature if self.annealer.climbing else self.aim)
            error = self._error()

    def gather(self, count: int) -> Points:
        """At least this many distinct points, if the chains move at all; they become the cloud."""
        parts = []
        for _ in range(math.ceil(count / POPULATION)):
            self._stage(self.temperature)
            parts.append(self.population.z)
        z = np.concatenate(parts)
        self.cloud = z[np.sort(distinct_rows(z))]
        return self.emulated.at(self.cloud)

    def search_again(self) -> None:
        """Add chains that have come from the prior on the present emulator alone."""
        first = self._from_prior()[1]
        last = anneal(self.kernel, self.target, first, self.rng, None, self.temperature)[0][-1]
        self._join(last.z, last.step_sizes)
