"""Chains that follow the posterior on a changing emulator, only as far as it can be trusted."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from ...arrays import Array, Rng, distinct_rows, finite
from ...emulator.training import cloud_of
from ...execution.runner import Runner
from ...model.opened import CannotEmulate
from ...model.problem import Problem
from ...references.chains.moves import CHAINS
from ...references.population import StandIn
from ...smc.annealing import LAG, Annealer, Positions, from_prior, hotter, kernel_for
from ...smc.kernels.base import Kernel
from ...smc.target import CoupledTarget
from ...smc.weights import from_log
from .emulated import REPLICATES, Emulated, Points
from .needs import flat_power

POPULATION = 2 * CHAINS
PRIOR_CANDIDATES, FEWEST_ALIVE = 8 * POPULATION, 8  # draws, and those with a positive likelihood
# The error of tempered log L that is trusted: enough to move on, and too little to lose a mode.
TRUSTED = 2.0
TRUSTED_PER_SPREAD = 0.5  # or, with many latents, this share of its spread over the chains
LARGEST_ERROR = 2.5  # times that, which one point counts for at most
LOST = 2.0  # times the trusted error, from which the chains wait for solves before they move
CONTRADICTION = 2.0  # times it, by which a solve must beat the emulator to stop the tempering
MOST_STAGES = 12  # between two batches of solves
SETTLED = 0.8  # of the flattened posterior's power, from which the chains have arrived
NEIGHBOURS = 8  # whose offsets show a cloud's shape within its modes
APART = 4.0  # standard deviations in one direction, beyond the usual gap between a cloud's points
COPIES, MOST_STRAYS = 8, POPULATION // 4  # chains that start from each such solve, and from all


def prior_draws(problem: Problem, count: int, rng: Rng) -> Array:
    z = rng.standard_normal((count, problem.at(problem.start).layout.size))
    return problem.draw_prior(problem.start, z, np.zeros(z.shape[1], bool), rng)


def abreast(population: Positions) -> Positions:
    """With equal likelihoods, so that the next stage keeps every chain that has any."""
    alive = np.isfinite(population.log_likelihood)
    return population._replace(log_likelihood=np.where(alive, 0.0, -np.inf))


def farthest_first(z: Array) -> Array:
    """The rows in an order in which each is the farthest from those before it."""
    gaps, order = cdist(z, z, "seuclidean"), [0]
    nearest = gaps[0]
    for _ in z[1:]:
        order.append(int(np.argmax(nearest)))
        nearest = np.minimum(nearest, gaps[order[-1]])
    return z[order]


def apart_from(cloud: Array, points: Array) -> Array:
    """Which points are too far from the cloud to be of it, however many modes it has."""
    whiten = cloud_of(cloud).whiten
    for _ in range(2):  # the first neighbours are by a metric that the modes' distances distort
        gaps = cdist(cloud @ whiten, cloud @ whiten, "sqeuclidean")
        near = np.argsort(gaps, axis=1)[:, 1 : NEIGHBOURS + 1]
        whiten = cloud_of(np.concatenate(cloud[near] - cloud[:, None])).whiten
    within, beyond = (cdist(own @ whiten, cloud @ whiten, "sqeuclidean") for own in (cloud, points))
    usual = np.quantile(np.sort(within, axis=1)[:, min(2, len(cloud) - 1)], 0.95)
    return beyond.min(axis=1) > usual * (1 + APART**2 / cloud.shape[1])


class Followers:
    def __init__(self, local: Runner, emulated: Emulated, rng: Rng) -> None:
        self.runner, self.emulated, self.rng = local, emulated, rng
        self.runner, self.target = self.on(emulated)
        self.kernel, self.population = self.from_prior(self.target)
        self.annealer = Annealer(self.kernel, self.population, rng, POPULATION)
        self.cloud, self.contradicted = self.population.z, False

    def on(self, emulated: Emulated) -> tuple[Runner, CoupledTarget]:
        runner = self.runner.on(self.runner.problem.with_emulators(emulated.emulators()))
        return runner, StandIn().target(runner)

    def from_prior(self, target: CoupledTarget) -> tuple[Kernel, Positions]:
        """The draws that lie farthest apart, since a mode may lie in the prior's tail."""
        z = farthest_first(prior_draws(self.emulated.problem, PRIOR_CANDIDATES, self.rng))
        draws = target.evaluate(z, None if target.finest.differentiation is None else 1.0)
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

    def _error(self, may_deepen: bool) -> float:
        shares, beyond = self.errors(self.emulated.at(self.population.z))
        return math.sqrt(shares.sum() + beyond * may_deepen)

    def _stage(self, temperature: float) -> None:
        self.population = self.annealer.stage(self.target, self.population, temperature)

    def least_height(self) -> float:
        """The tempered log density from which a point is as good as the chains."""
        heights = self.target.evaluate(self.population.z).log_density(self.temperature)
        return np.quantile(finite(heights), 0.75) - LAG * math.sqrt(self.target.size / 2 + 2)

    def apart(self, points: Points, cloud: Array) -> Array:
        """Which points lie away from a cloud, in some call's inputs."""
        known = self.emulated.at(cloud)
        here, there = (self.emulated.scaled_inputs(own.inputs) for own in (known, points))
        return np.any(list(map(apart_from, here, there)), axis=0)

    def strays(self, solved: Points, truth: Array) -> tuple[Array, bool]:
        """Of the solves that are as good as the chains: those that lie apart from them, and
        whether the emulator makes any much worse than its true log L.
        """
        emulated, temperature = self.target.evaluate(solved.z), self.temperature
        good = emulated.log_prior + temperature * truth > self.least_height()
        gain = temperature * finite(truth - emulated.log_likelihood)
        contradicted = good & (gain > CONTRADICTION * self.trusted)
        return solved.z[good & self.apart(solved, self.cloud)], bool(contradicted.any())

    def _join(self, z: Array) -> None:
        """Add chains. The next stage drops those that lag, and brings back the usual number."""
        temperature, old, _, step_sizes = self.population
        step_sizes = np.vstack([step_sizes, np.full((len(z), 1), np.median(step_sizes))])
        z = np.concatenate([old, z])
        values = self.target.evaluate(z).log_likelihood
        if not np.isfinite(values).any():
            raise CannotEmulate("it lost the region where the likelihood is positive")
        self.population = Positions(temperature, z, values, step_sizes)

    def take_up(self, emulated: Emulated) -> None:
        self.emulated, (self.runner, self.target) = emulated, self.on(emulated)
        self._join(self.cloud[:0])

    def follow(self, emulated: Emulated, solved: Points, truth: Array, may_deepen: bool) -> None:
        """Take up a new emulator. `truth` is the true log L of the points `solved` so far."""
        self.take_up(emulated)
        if self.temperature:
            strays, self.contradicted = self.strays(solved, truth)
            self._join(np.tile(self.rng.permutation(strays), (COPIES, 1))[:MOST_STRAYS])
        error = self._error(may_deepen)
        if self.temperature and error < LOST:
            # Each mode has moved a little, and its chains must catch up before any is dropped.
            self.population = abreast(self.population)
            self._stage(self.temperature)
            error = self._error(may_deepen)
        for _ in range(MOST_STAGES):
            if self.temperature and (error > 1 or self.contradicted):
                break
            if self.arrived and not self.annealer.climbing:
                break
            self._stage(self.temperature if self.annealer.climbing else self.aim)
            error = self._error(may_deepen)

    def gather(self, count: int) -> Points:
        """At least this many distinct points, if the chains move at all; they become the cloud."""
        parts = []
        for _ in range(math.ceil(count / POPULATION)):
            self._stage(self.temperature)
            parts.append(self.population.z)
        z = np.concatenate(parts)
        self.cloud = z[np.sort(distinct_rows(z))]
        return self.emulated.at(self.cloud)
