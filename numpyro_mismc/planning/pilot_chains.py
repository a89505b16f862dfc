"""Chains that follow the posterior of a changing emulator, only as far as it can be trusted."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import NORMAL_IQR, TINY, Array, Rng, distinct_rows, finite, shifted
from ..emulator.design import farthest_first
from ..emulator.training import cloud_of
from ..execution.runner import Runner
from ..model.opened import Emulators
from ..references.chains.moves import CHAINS
from ..references.emulation.emulated import Emulated, Points
from ..references.population import StandIn, alive_draws
from ..smc.annealing import (
    NEGLIGIBLE,
    Annealer,
    Positions,
    allowed_lag,
    from_prior,
    hotter,
    kernel_for,
)
from ..smc.target import CoupledTarget
from ..smc.weights import from_log

POPULATION = 2 * CHAINS
# The error of tempered log L that is trusted: enough to move on, and too little to lose a mode.
# From twice as much the chains wait for solves before they move at all.
TRUSTED = 2.0
# A wide posterior can be too rough to learn, where a narrower one is smooth. So while the chains
# wait, the error that lets them move on grows as this power of the solves, up to twice as much.
IMPATIENCE = 1 / 2
LARGEST_ERROR = 2.5  # times that, which one point counts for at most
LAST_STAGES = 3  # at the final temperature, to reach the floor of each basin
MOST_STAGES = 12  # between two batches of solves
DISTINCT = 1.7  # states of one chain in a stage's two moves, of which some are refused
BLIND_STAGES = 4  # each halves the variance at most, so the slopes of one batch serve the next
SETTLED = 0.8  # of the flattened posterior's power, from which the chains have arrived
FLATTEST, LEAST_FLAT = 0.3, 0.9  # powers of the likelihood
NEIGHBOURS = 8  # whose offsets show a cloud's shape within its modes
APART = 4.0  # standard deviations in one direction, beyond the usual gap between a cloud's points
BEYOND_NOISE = 8.0  # times the median miss, which is over five standard deviations
COPIES = 8  # chains that start from a good solve which lies that far apart


def flat_power(tempered: Array) -> float:
    """The power of L whose weights to the posterior have an effective share of a half.

    `tempered` is a sample of tempered log L. That has the variance d / 2 under a Gaussian in d
    dimensions, whatever the temperature.
    """
    low, high = np.quantile(tempered[np.isfinite(tempered)], [0.25, 0.75])
    variance = max(((high - low) / NORMAL_IQR) ** 2, TINY)
    return float(np.clip(1 - np.sqrt(1 - 0.5 ** (1 / variance)), FLATTEST, LEAST_FLAT))


def abreast(positions: Positions) -> Positions:
    """With equal likelihoods, so that the next stage keeps every chain that has any."""
    alive = np.isfinite(positions.log_likelihood)
    return positions._replace(log_likelihood=np.where(alive, 0.0, -np.inf))


def joined(target: CoupledTarget, stage: Positions, z: Array) -> Positions:
    """With more chains at these points, and with this target's likelihoods."""
    temperature, old, _, step_sizes = stage
    step_sizes = np.vstack([step_sizes, np.full((len(z), 1), np.median(step_sizes))])
    z = np.concatenate([old, z])
    return Positions(temperature, z, target.evaluate(z).log_likelihood, step_sizes)


def caught_up(target: CoupledTarget, stage: Positions, rng: Rng) -> Positions:
    """Let chains that have just joined reach the floor of their mode before any is dropped."""
    kernel = kernel_for(target, stage.z)
    stage = stage._replace(step_sizes=np.full_like(stage.step_sizes, kernel.tuning.first))
    annealer = Annealer(kernel, stage, rng)
    for _ in range(LAST_STAGES):
        stage = annealer.stage(target, abreast(stage), stage.temperature)
    return stage


def descended(target: CoupledTarget, stage: Positions, z: Array, rng: Rng) -> Array:
    """Where as many chains end that begin at z instead; none if hardly any has a likelihood."""
    z = np.resize(z, stage.z.shape)
    first = stage._replace(z=z, log_likelihood=target.evaluate(z).log_likelihood)
    alive = np.isfinite(first.log_likelihood).sum() >= COPIES
    return caught_up(target, first, rng).z if alive else z[:0]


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


def first_positions(target: CoupledTarget, rng: Rng) -> Positions | None:
    """The prior's draws that lie farthest apart, since a mode may lie in its tail.

    None if hardly any has a positive likelihood.
    """
    draws = alive_draws(target, COPIES * POPULATION, rng)
    if len(z := draws.z[np.isfinite(draws.log_likelihood)]) < COPIES:
        return None
    scaled = (z - z.mean(axis=0)) / (z.std(axis=0) + TINY)
    z = z[np.resize(farthest_first(scaled, scaled[:1], POPULATION), POPULATION)]
    return from_prior(kernel_for(target, z), target.evaluate(z), POPULATION)


class PilotChains:
    """`trail` holds their positions at each temperature. It is empty if none has any likelihood."""

    def __init__(self, local: Runner, emulated: Emulated, rng: Rng, trail: list[Positions]) -> None:
        self._local, self.rng, self.trail, self._traced = local, rng, trail, local.problem
        self.contradicted, self.cloud = False, trail[-1].z if trail else np.zeros(0)
        self.hides_a_mode = False
        self._last_trusted = 1  # the count of solves when the emulator was last trusted
        self._annealer: Annealer | None = None
        self.take_up(emulated)

    def on(self, emulators: Emulators) -> Runner:
        fresh = self._local.problem.with_emulators
        self._traced = self._traced.with_settings(emulators) or fresh(emulators, self.emulated.base)
        return self._local.on(self._traced)

    @property
    def annealer(self) -> Annealer:
        if self._annealer is None:
            kernel = kernel_for(self.target, self.trail[-1].z)
            self._annealer = Annealer(kernel, self.trail[-1], self.rng, POPULATION)
        return self._annealer

    @property
    def temperature(self) -> float:
        return self.trail[-1].temperature

    @property
    def final(self) -> float:
        """They stop at a flattened posterior, so that the emulator learns the tails too."""
        return flat_power(self.temperature * self.trail[-1].log_likelihood)

    @property
    def arrived(self) -> bool:
        return self.temperature >= SETTLED * self.final

    @property
    def aim(self) -> float:
        """The temperature that the emulator must be fit for."""
        return self.temperature if self.arrived else hotter(self.trail[-1], self.final)

    @property
    def trusted(self) -> float:
        """With many latents, half the spread of tempered log L over the chains is trusted too."""
        tempered = self.temperature * self.trail[-1].log_likelihood
        low, high = np.quantile(tempered[np.isfinite(tempered)], [0.16, 0.84])
        return max(TRUSTED, (high - low) / 4)

    def errors(self, points: Points) -> tuple[Array, Array]:
        """Layer x point: shares of the mean squared error of tempered log L. And by direction, that
        of the levels not yet learned, if they add half as much as the last. Both are in units of
        what is trusted.
        """
        emulated, aim, own = self.emulated, self.aim, points.values.logs
        weights = from_log(finite((aim - self.temperature) * own + points.log_chance))
        weights, scale = weights / max(weights.sum(), TINY), aim / self.trusted

        def squared(change: Array) -> Array:
            return weights * np.minimum(np.abs(scale * change), LARGEST_ERROR) ** 2

        shares, beyond = [], np.full(len(emulated.top), np.inf)
        for unit in np.diag(emulated.weights(emulated.top)):
            simulated = emulated.simulated(points, unit, self.rng, read=True)
            shares.append(np.mean([squared(finite(v.logs - own)) for v in simulated], axis=0))
        for axis in np.flatnonzero(np.subtract(emulated.top, emulated.base)).tolist():
            last = finite(
                own
                - emulated.weighted(points, emulated.weights(shifted(emulated.top, axis, -1))).logs
            )
            beyond[axis] = squared((last - np.median(last)) / 2).sum()
        return np.array(shares), beyond

    def power_for_noise(self) -> float:
        """The power of L that is as wide as L would be, with the emulator's errors as added noise.

        Errors of v times the data's variance lower the mean log L by v / 2, and widen L by 1 + v.
        """
        points, weights = self.emulated.at(self.cloud), self.emulated.weights(self.emulated.top)
        simulated = self.emulated.simulated(points, weights, self.rng, read=True)
        drops = np.array([points.values.logs - own.logs for own in simulated])
        drop = drops[np.isfinite(drops)].sum() / max(np.isfinite(drops).sum(), 1)
        return min(self.temperature, 1 / (1 + 2 * max(drop, 0.0)))

    def error(self, axes: list[int]) -> float:
        """The root of all those `errors` at the chains, with the unlearned levels of these axes."""
        shares, beyond = self.errors(self.emulated.at(self.trail[-1].z))
        return math.sqrt(shares.sum() + beyond[axes].sum())

    def _stage(self, temperature: float, learns: bool = True) -> None:
        new = self.annealer.stage(self.target, self.trail[-1], temperature, learns)
        self.trail = [*(own for own in self.trail if own.temperature < temperature), new]

    def least_height(self) -> float:
        """The tempered log density from which a point is as good as the chains."""
        heights = self.target.evaluate(self.trail[-1].z).log_density(self.temperature)
        return np.quantile(finite(heights), 0.75) - allowed_lag(self.target.size)

    def apart(self, points: Points, cloud: Array) -> Array:
        """Which points lie away from a cloud, in some call's inputs."""
        here, there = map(self.emulated.scaled_inputs, (self.emulated.at(cloud), points))
        ports = (port for _, port in self.emulated.calls)
        rows = zip(ports, here, there, strict=True)
        by_row = [(a[k :: p.rows], b[k :: p.rows]) for p, a, b in rows for k in range(p.rows)]
        return np.any([apart_from(*own) for own in by_row], axis=0)

    def strays(self, solved: Points, truth: Array) -> tuple[Array, bool, bool]:
        """Of the solves that are as good as the chains: those that lie apart from them; whether
        the emulator makes any much worse than its true log L; and whether that hides a mode.
        """
        emulated, temperature = self.target.evaluate(solved.z), self.temperature
        good = solved.values.prior.sum(axis=1) + temperature * truth > self.least_height()
        gain = temperature * finite(truth - emulated.log_likelihood)
        strays = good & self.apart(solved, self.cloud)
        # Beside a wall, any error at all can make a likelihood zero.
        wrong = good & (gain > 2 * self.trusted) & (strays | np.isfinite(emulated.log_likelihood))
        # A noisy solver's good luck also makes strays. Their misses, as distances from the best
        # fit, are like those of the other solves.
        both = finite(np.array([emulated.log_likelihood, truth]))
        misses = np.subtract(*np.sqrt(both.max() - both))
        usual = np.median(np.abs(misses[good & ~strays])) if (good & ~strays).any() else 0.0
        hidden = wrong & strays & (misses > BEYOND_NOISE * usual)
        hidden &= not self.emulated.problem.model.stochastic  # whose good solves are all lucky ones
        return solved.z[strays], bool(wrong.any()), bool(hidden.any())

    def other_basins(self, solved: Array) -> Array:
        """Points in those that the chains have left, or that hold a solve, if they have mass."""
        least = self.least_height() - self.temperature * NEGLIGIBLE

        def worth_keeping(z: Array) -> Array:
            points = self.emulated.at(z)
            heights = points.values.prior.sum(axis=1) + self.temperature * points.log_likelihood
            return z[(heights > least) & self.apart(points, self.cloud)]

        z = worth_keeping(np.vstack([solved, *(own.z for own in self.trail)]))
        if len(z := z[farthest_first(z, self.cloud, POPULATION)]):
            z = descended(self.target, self.trail[-1], z, self.rng)
        return worth_keeping(z) if len(z) else z

    def _join(self, z: Array) -> None:
        """The next stage drops those that lag, and brings back the usual number."""
        self.trail[-1] = joined(self.target, self.trail[-1], z)

    def adopt_strays(self, solved: Points, truth: Array) -> None:
        """Start a few chains from each of the `strays`."""
        strays, self.contradicted, self.hides_a_mode = self.strays(solved, truth)
        self._join(np.tile(self.rng.permutation(strays), (COPIES, 1))[: POPULATION // 4])

    def take_up(self, emulated: Emulated) -> None:
        """Chains whose likelihood it makes zero, all but a few, begin again from the prior."""
        self.emulated = emulated
        self.target = StandIn().target(self.on(emulated.emulators()))
        if self.trail:
            self._join(self.trail[-1].z[:0])
        if not self.trail or np.isfinite(self.trail[-1].log_likelihood).sum() < COPIES:
            first, self._annealer = first_positions(self.target, self.rng), None
            self.trail, self.cloud = ([first], first.z) if first else ([], self.cloud)

    def follow(self, solved: Points, truth: Array, axes: list[int]) -> None:
        """`truth` is the true log L of the points `solved` so far. `axes` may yet be refined."""
        self.contradicted = False
        if self.temperature:
            self.adopt_strays(solved, truth)
        error = self.error(axes)
        if self.temperature and error < 2:
            # Each mode has moved a little, and its chains must catch up before any is dropped.
            self.trail[-1] = abreast(self.trail[-1])
            self._stage(self.temperature)
            error = self.error(axes)
        for _ in range(MOST_STAGES):
            if error < 1 or not self.temperature:
                self._last_trusted = len(truth)
            allowed = min((len(truth) / self._last_trusted) ** IMPATIENCE, 2)
            if self.temperature and (error > allowed or self.contradicted):
                break
            if self.arrived and not self.annealer.climbing:
                break
            self._stage(self.temperature if self.annealer.climbing else self.aim)
            error = self.error(axes)

    def press_on(self) -> None:
        """A few stages whatever the error, which for a linear emulator never becomes small."""
        if self.temperature:
            self.trail[-1] = abreast(self.trail[-1])
            self._stage(self.temperature)
        for _ in range(BLIND_STAGES):
            if not self.arrived:
                self._stage(self.aim)

    def gather(self, count: int, learns: bool = True) -> Points:
        """At least this many distinct points, if the chains move at all; they become the cloud."""
        parts, each = [], POPULATION * (1 if learns else DISTINCT)
        for _ in range(math.ceil(count / each)):
            self._stage(self.temperature, learns)
            parts += [own.z for own in self.annealer.states[-1 if learns else 0 :]]
        z = np.concatenate(parts)
        self.cloud = z[np.sort(distinct_rows(z))]
        return self.emulated.at(self.cloud)
