"""Carry a population of chains from the prior to the posterior, by tempering the likelihood.

This only has to find the modes: bridge sampling weighs them afterwards. So it goes much faster than
an SMC sampler that must estimate the evidence, and it resamples only the chains that have fallen
far behind. Resampling all of them at every stage would lose modes by chance.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import NORMAL_IQR, Array, Rng, finite
from ..limits import MAX_STAGES
from ..model.gaussian import Gaussian, diagonal
from .geometry import Geometry, hypers_for, points_to_refit, refitted, steps_needed, with_gradients
from .kernels.base import Kernel, Stage
from .kernels.hmc import HMC
from .kernels.pcn import PCN
from .stepping import adapted, gradient_power, kernel_step
from .target import CoupledTarget, Particles, concatenate
from .tempering import next_temperature, tempering_step, too_many_stages

GROWTH = 1.6  # of the temperature in a stage, at least; one good move absorbs as much
MOVES = 2  # in a stage
MOST_STEPS = 24  # in one move; a chain need not cross the whole target to keep up with it
STEP_GAIN = 1.0  # each chain adapts its own step, as they may be in regions of very different scale
LAG = 2.0  # standard deviations of log L, behind the upper quartile, from which a chain may be lost
SHORT_STEP = 0.15  # below which the target must be far from Gaussian, and rescaling is tried
MOST_WAITS = 20  # stages spent at one temperature for the chains to catch up
NEGLIGIBLE = 10.0  # log mass below the heaviest mode's
FAR_OUT = 3.0  # times the quartiles' range, beyond them: Tukey's fence
# With so few latents a gradient gains too little to pay at this cost of a solve, or to risk on an
# adaptive solver: a trajectory that diverges can make that so stiff that it never returns.
WALKABLE, DEAR_GRADIENT = 4, 1e6
CLIMBING = 0.4  # rise of the median log L in one move, over the quartiles' range, that shows that


class Positions(NamedTuple):
    """Where the particles or the chains are at the end of one stage."""

    temperature: float
    z: Array
    log_likelihood: Array
    step_sizes: Array  # a column


def kernel_for(target: CoupledTarget, z: Array) -> Kernel:
    """For chains that begin at these points."""
    solver = target.finest
    walks = target.size <= WALKABLE and (solver.opaque or solver.cost > DEAR_GRADIENT)
    if walks or solver.differentiation is None:
        return PCN()
    draws = target.evaluate(z, 1.0)
    assert draws.gradient is not None
    alive = draws.gradient[np.isfinite(draws.log_likelihood)]
    # A gradient that is mostly NaN, as from an unguarded jnp.where, is as good as none.
    return HMC() if np.isfinite(alive).all(axis=1).mean() > 1 / 2 else PCN()


def _spread_of(z: Array) -> Gaussian:
    """From the quartiles, which a vague prior's tails cannot upset."""
    low, middle, high = np.quantile(z, [0.25, 0.5, 0.75], axis=0)
    return diagonal(middle, np.where(high > low, (high - low) / NORMAL_IQR, 1.0))


def allowed_lag(size: int) -> float:
    """In `size` dimensions, tempered log L varies by up to sqrt(size / 2) within one mode."""
    return LAG * math.sqrt(size / 2 + 2)


def survivors(log_likelihood: Array, size: int, before: float, after: float) -> Array:
    """Log weights to resample by: those of SMC, but equal for all chains that keep up."""
    alive = log_likelihood[np.isfinite(log_likelihood)]
    behind = after * (log_likelihood - np.quantile(alive, 0.75)) + allowed_lag(size)
    return (1 - min(before / after, 1 / GROWTH)) * np.minimum(behind, 0.0)


def without_stragglers(states: Particles) -> Particles:
    """A neighbour takes the place of each state so low that no width would give it any mass.

    Chains are not weighted, so one that is left in a coarse level's spurious mode would otherwise
    count as a percent of the posterior. Width is allowed a nat for each latent, or more where the
    heights themselves spread widely, as they do along a funnel.
    """
    heights = finite(states.log_density(1.0))
    low, high = np.quantile(heights, [0.25, 0.75])
    least = min(high - states.z.shape[1] - NEGLIGIBLE, low - FAR_OUT * (high - low))
    sound = np.flatnonzero(heights >= least)
    following = np.searchsorted(sound, np.arange(len(heights)))
    return states.take(sound[np.minimum(following, len(sound) - 1)])


def from_prior(kernel: Kernel, draws: Particles, count: int) -> Positions:
    """`count` of the draws. Those whose likelihood is zero are kept for finer levels to judge."""
    rows = np.argsort(np.isneginf(draws.log_likelihood), kind="stable")[:count]
    step_sizes = np.full((count, 1), kernel.tuning.first)
    return Positions(0.0, draws.z[rows], draws.log_likelihood[rows], step_sizes)


class Annealer:
    """Takes a population through one stage at a time, and learns its geometry on the way."""

    def __init__(
        self, kernel: Kernel, first: Positions, rng: Rng, count: int | None = None
    ) -> None:
        self.kernel, self.rng, self.count = kernel, rng, count or len(first.z)
        self.geometry = Geometry(_spread_of(first.z[np.isfinite(first.log_likelihood)]))
        self.climbing = False  # whether the chains had yet to catch up with the last stage
        self.states: list[Particles] = []  # after each move of the last stage
        self._recent: list[Particles] = []

    def stage(
        self, target: CoupledTarget, last: Positions, temperature: float, learns: bool = True
    ) -> Positions:
        """With many latents, most of the time of a stage that `learns` goes to its geometry."""
        log_weights = survivors(last.log_likelihood, target.size, last.temperature, temperature)
        move = partial(self._moved, target, last, temperature, learns)
        return tempering_step(log_weights[None], self.count, move, self.rng)[0]

    def _moved(
        self, target: CoupledTarget, last: Positions, temperature: float, learns: bool, rows: Array
    ) -> Positions:
        kernel, recent, rng = self.kernel, self._recent, self.rng
        here = target.evaluate(last.z[rows], gradient_power(kernel, temperature))
        step_sizes, states = last.step_sizes[rows], []
        if not recent and here.gradient is not None:
            self.geometry = refitted(target, here, self.geometry, [])
        width, (metric, rescaling) = self.geometry.width(here.z), self.geometry
        for _ in range(MOVES):
            steps = steps_needed(kernel, np.median(step_sizes), width, target.size, MOST_STEPS)
            stage = Stage(temperature, metric, step_sizes, steps, rescaling)
            step = kernel_step(kernel, target, here, stage, rng)
            step_sizes = adapted(kernel, step_sizes, step.chances[:, None], STEP_GAIN)
            states.append(here := step.particles)
        if learns:
            self._learn(target, concatenate(states), temperature, np.median(step_sizes))
        if len(self.geometry.rescaling) > len(rescaling):
            step_sizes = np.maximum(step_sizes, SHORT_STEP)
        self.climbing, self.states = _still_climbing(states, temperature), states
        return Positions(temperature, here.z, here.log_likelihood, step_sizes)

    def _learn(
        self, target: CoupledTarget, states: Particles, temperature: float, step_size: float
    ) -> None:
        recent, (metric, rescaling) = self._recent, self.geometry
        recent.append(with_gradients(target, states, metric, temperature))
        bent = bool(rescaling or step_size < SHORT_STEP)
        hypers = hypers_for(self.kernel, target, True) if bent else []
        while sum(len(part.z) for part in recent[1:]) > points_to_refit(target.size, bool(hypers)):
            del recent[0]
        self.geometry = refitted(target, concatenate(recent), self.geometry, hypers, temperature)


def hotter(last: Positions, highest: float = 1.0) -> float:
    """The temperature of the next stage."""
    before = last.temperature
    return min(max(next_temperature(last.log_likelihood, before), GROWTH * before), highest)


def anneal(
    kernel: Kernel, target: CoupledTarget, first: Positions, rng: Rng, count: int | None = None
) -> tuple[list[Positions], Geometry, Particles]:
    """The chains after each stage; and the geometry and the states of the last."""
    trail, waits, annealer = [first], 0, Annealer(kernel, first, rng, count)
    for _ in range(MAX_STAGES):
        temperature = trail[-1].temperature
        if not waits and temperature < 1:
            temperature = hotter(trail[-1])
        trail.append(annealer.stage(target, trail[-1], temperature))
        waits = (waits + 1) % MOST_WAITS if annealer.climbing else 0
        if temperature == 1 and not waits:
            return trail, annealer.geometry, without_stragglers(concatenate(annealer.states))
    raise too_many_stages(target, trail[-1].temperature)


def wander(
    kernel: Kernel, target: CoupledTarget, last: Positions, shape: Geometry, moves: int, rng: Rng
) -> tuple[Positions, list[Particles]]:
    """Move annealed chains on the posterior, with no resampling. Returns their states too."""
    here, states = target.evaluate(last.z, gradient_power(kernel)), []
    step_sizes, (metric, rescaling) = last.step_sizes, shape
    for _ in range(moves):
        steps = steps_needed(kernel, np.median(step_sizes), 1.0, target.size, MOST_STEPS)
        stage = Stage(1.0, metric, step_sizes, steps, rescaling)
        step = kernel_step(kernel, target, here, stage, rng)
        step_sizes = adapted(kernel, step_sizes, step.chances[:, None], STEP_GAIN / 2)
        states.append(here := step.particles)
    return Positions(1.0, here.z, here.log_likelihood, step_sizes), states


def _still_climbing(states: list[Particles], temperature: float) -> bool:
    """Whether the last move raised log L by a good part of its spread over the chains."""
    before, after = (temperature * part.log_likelihood for part in states[-2:])
    low, middle, high = np.quantile(after, [0.25, 0.5, 0.75])
    return bool(middle - np.median(before) > CLIMBING * max(high - low, 1.0))
