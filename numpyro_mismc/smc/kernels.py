"""Markov kernels that leave reference^(1 - t) x target^t invariant.

Each moves all the particles once. `metric` is the Gaussian that preconditions the move.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..model.leapfrog import Trajectory
from ..model.rescaling import Rescaling, straightened
from ..options import Kernel
from .gaussian import Gaussian
from .metric import Metric
from .nuts import nuts_transition
from .target import CoupledTarget, Particles


class Stage(NamedTuple):
    """One temperature, and the kernel's settings there."""

    temperature: float
    metric: Gaussian | Metric
    step_size: Any  # a number, or a column with one for each particle
    moves: int  # for "hmc", the most leapfrog steps in its one move
    rescaling: Rescaling = ()  # for "hmc": the coordinates that the metric is in


class Move(NamedTuple):
    particles: Particles
    chances: Array  # of acceptance, for each particle
    divergences: int = 0
    solves: float = 1.0  # per particle, a gradient counted as several
    travel: Array | None = None  # particle x (position, jump, d jump / d log time) x coordinate
    scores: Array | None = None  # what the step size is tuned by, if not the chances

    @property
    def acceptance(self) -> float:
        return float(self.chances.mean())


GRADIENT_SOLVES = 3.0
NUTS_STEPS = 6  # in a typical trajectory under a fitted metric
# What a trajectory that fails outright costs the tuning, in units of acceptance. Such failures mark
# a narrow region where chains stick, which a good mean acceptance can hide.
UNSTABLE = 4.0
DIVERGENCE = 1000.0  # error in the energy, as in Stan
Step = Callable[[Kernel, CoupledTarget, Particles, Stage, np.random.Generator], Move]


def _metropolis(
    old: Particles,
    new: Particles,
    correction: Array | float,
    stage: Stage,
    rng: np.random.Generator,
) -> Move:
    log_ratio = new.log_density(stage.temperature) - old.log_density(stage.temperature) + correction
    chances = np.nan_to_num(np.exp(np.minimum(log_ratio, 0.0)))
    return Move(old.updated(rng.random(len(chances)) < chances, new), chances)


def _half_square(v: Array) -> Array:
    return 0.5 * np.einsum("ij,ij->i", v, v)


def random_walk(
    kernel: Kernel, target: CoupledTarget, old: Particles, stage: Stage, rng: np.random.Generator
) -> Move:
    jump = stage.metric.root(rng.standard_normal(old.z.shape))
    new = target.evaluate(old.z + stage.step_size / math.sqrt(target.size) * jump)
    return _metropolis(old, new, 0.0, stage, rng)


def crank_nicolson(
    kernel: Kernel, target: CoupledTarget, old: Particles, stage: Stage, rng: np.random.Generator
) -> Move:
    """w' = sqrt(1 - s^2) w + s xi in the metric's standard coordinates.

    The proposal is reversible for the metric, so directions in which the target agrees with it
    do not lower the acceptance, however many there are. Where the metric is not a full fit, a
    tuned step is halved for half of the particles: long steps alone strand those far out in the
    tails, which makes Z heavy-tailed.
    """
    centre, s = stage.metric.centre(target.size), np.full((len(old.z), 1), stage.step_size)
    if kernel.step_size is None and not stage.metric.complete:
        s /= rng.integers(1, 3, s.shape)
    before = stage.metric.inverse_root(old.z - centre)
    correction = -_half_square(before)
    after = rng.standard_normal(before.shape)
    after *= s  # in place, as these arrays are most of a field's cost
    before *= np.sqrt(1 - s * s)
    after += before
    correction += _half_square(after)
    proposal = stage.metric.root(after)
    proposal += centre
    return _metropolis(old, target.evaluate(proposal), correction, stage, rng)


def langevin(
    kernel: Kernel, target: CoupledTarget, old: Particles, stage: Stage, rng: np.random.Generator
) -> Move:
    """w' = w + (1 - sqrt(1 - s^2)) grad log density + s xi, which is pCN on a Gaussian target.

    The drift uses the finest corner for the maximum and the reference's Gaussian core for the
    reference. The Metropolis step uses the exact density, so it stays exact.
    """
    metric, s, t = stage.metric, stage.step_size, stage.temperature
    core = target.frame.reference.main
    power = t if core is None else 1.0

    def drift(particles: Particles) -> Array:
        assert particles.gradient is not None
        gradient = np.nan_to_num(particles.gradient, posinf=0.0, neginf=0.0)
        if core is not None and t < 1:
            pull = core.inverse_root(core.inverse_root(particles.z - core.centre(target.size)))
            gradient = t * gradient - (1 - t) * pull
        return (1 - np.sqrt(1 - s * s)) * metric.whiten_gradient(gradient)

    fresh = old.gradient is None
    if fresh:
        old = target.evaluate(old.z, power)
    noise = rng.standard_normal(old.z.shape)
    jump = drift(old) + s * noise
    new = target.evaluate(old.z + metric.root(jump), power)
    correction = _half_square(noise) - _half_square((jump + drift(new)) / s)
    move = _metropolis(old, new, correction, stage, rng)
    return move._replace(solves=GRADIENT_SOLVES * (1 + fresh))


def no_u_turn(
    kernel: Kernel, target: CoupledTarget, old: Particles, stage: Stage, rng: np.random.Generator
) -> Move:
    step_size = stage.step_size / target.size**0.25
    depth = getattr(kernel, "max_tree_depth")  # noqa: B009
    z, acceptance, diverged, steps = nuts_transition(
        target, old.z, stage.temperature, stage.metric, step_size, depth, rng
    )
    alive = np.isfinite(old.log_likelihood)
    return Move(
        old.updated(alive, target.evaluate(z)),
        np.nan_to_num(acceptance),
        int(diverged[alive].sum()),
        1 + GRADIENT_SOLVES * (1 + float(steps.mean())),
    )


def hamiltonian(
    kernel: Kernel, target: CoupledTarget, old: Particles, stage: Stage, rng: np.random.Generator
) -> Move:
    """One leapfrog trajectory for each particle, on the start level tempered from the prior.

    All take the same number of steps, so that none waits for another. That number is random,
    since a fixed one would bring some direction back to where it began.
    """
    metric, noise = stage.metric, rng.standard_normal(old.z.shape)
    assert isinstance(metric, Metric)
    assert old.gradient is not None
    steps = int(rng.integers((stage.moves + 1) // 2, stage.moves + 1))
    step_size = np.full((len(noise), 1), stage.step_size)
    momentum = metric.colour_gradient(noise)
    finite = np.where(np.isfinite(old.gradient), old.gradient, 0.0)
    start, force, before = straightened(stage.rescaling, old.z, finite)
    path = Trajectory(momentum, force, step_size, steps, metric.inverse_mass, stage.rescaling)
    new, momentum = target.integrate(start, stage.temperature, path)
    end, _, after = straightened(stage.rescaling, new.z)
    cooling = _half_square(noise) - _half_square(metric.whiten_gradient(momentum))
    move = _metropolis(old, new, cooling + after - before, stage, rng)
    moved = (move.particles.z != old.z).any(axis=1)[:, None, None]
    sweep = steps * step_size * metric.inverse_mass.velocity(momentum)
    travel = np.where(moved, np.stack([end, end - start, sweep], axis=1), 0.0)
    travel[:, 0] = start
    diverged = ~(cooling > -DIVERGENCE)
    # No shorter step would have saved a sound trajectory that ends where the likelihood is zero.
    walled = np.isneginf(new.log_likelihood) & ~diverged
    return move._replace(
        scores=np.where(walled, 0.85, move.chances - UNSTABLE * (move.chances < 1e-3)),
        divergences=int(diverged.sum()),
        solves=GRADIENT_SOLVES * steps,
        travel=travel,
    )


class Behaviour(NamedTuple):
    step: Step
    acceptance: float  # what tuning aims for
    first_step_size: float
    largest_step_size: float
    needs_gradient: bool


BEHAVIOUR = {
    "rwm": Behaviour(random_walk, 0.3, 2.0, 10.0, False),
    "pcn": Behaviour(crank_nicolson, 0.35, 1.0, 1.0, False),
    "langevin": Behaviour(langevin, 0.6, 0.8, 1.0, True),
    "nuts": Behaviour(no_u_turn, 0.85, 0.7, 2.0, True),
    "hmc": Behaviour(hamiltonian, 0.87, 0.5, 1.6, True),
}


def move(
    kernel: Kernel, target: CoupledTarget, old: Particles, stage: Stage, rng: np.random.Generator
) -> Move:
    return BEHAVIOUR[kernel.name].step(kernel, target, old, stage, rng)
