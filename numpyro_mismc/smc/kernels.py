"""Markov kernels that leave reference^(1 - t) x target^t invariant.

Each moves all the particles once. `metric` is the Gaussian that preconditions the move.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..options import Kernel
from .gaussian import Gaussian
from .nuts import nuts_transition
from .target import CoupledTarget, Particles


class Stage(NamedTuple):
    """One temperature, and the kernel's settings there."""

    temperature: float
    metric: Gaussian
    step_size: float
    moves: int


class Move(NamedTuple):
    particles: Particles
    acceptance: float
    divergences: int = 0
    solves: float = 1.0  # per particle, a gradient counted as several


GRADIENT_SOLVES = 3.0
Step = Callable[[Kernel, CoupledTarget, Particles, Stage, np.random.Generator], Move]


def _metropolis(
    old: Particles,
    new: Particles,
    correction: Array | float,
    stage: Stage,
    rng: np.random.Generator,
) -> Move:
    log_ratio = new.log_density(stage.temperature) - old.log_density(stage.temperature) + correction
    accept = np.log(rng.random(len(log_ratio))) < log_ratio  # False for NaN
    return Move(old.updated(accept, new), float(accept.mean()))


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
        return (1 - math.sqrt(1 - s * s)) * metric.root(gradient)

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
        float(np.nan_to_num(acceptance).mean()),
        int(diverged[alive].sum()),
        1 + GRADIENT_SOLVES * (1 + float(steps.mean())),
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
}


def move(
    kernel: Kernel, target: CoupledTarget, old: Particles, stage: Stage, rng: np.random.Generator
) -> Move:
    return BEHAVIOUR[kernel.name].step(kernel, target, old, stage, rng)
