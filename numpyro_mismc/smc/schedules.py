"""Tune a schedule for tempered islands: temper once, adaptively, and freeze what that did."""

import math

import numpy as np

from ..arrays import Rng
from ..model.problem import Problem
from .islands import Schedule
from .kernels.base import Kernel
from .sample import Sample
from .target import CoupledTarget, Particles, concatenate
from .tempering import CAREFUL, QUICK, tempered

PER_LATENT = 16  # particles, that estimate a covariance well enough to precondition by
FEWEST_PARTICLES, MOST_PARTICLES = 512, 1024  # fewer miss modes, and the tails of a funnel
BLACK_BOX_PARTICLES = 128  # the fewest, where a solve may be dear: enough for an acceptance rate
ALIVE = 1 / 8  # of the particles, that must have a positive likelihood to start from
MOST_SWEEPS = 64  # of draws, in search of those
MOST_TOGETHER = 4  # islands that fill a compiled chunk; more would leave workers idle
SMALLEST_ISLAND, RAREST = 16, 1e-3  # particles; and the least such share that islands grow for


def particles_to_tune(problem: Problem, size: int) -> int:
    fewest = BLACK_BOX_PARTICLES if problem.is_black_box else FEWEST_PARTICLES
    return int(np.clip(PER_LATENT * size, fewest, MOST_PARTICLES))


def living_draws(
    target: CoupledTarget, count: int, rng: Rng, sweeps: int = MOST_SWEEPS
) -> Particles:
    """Draws from the target's mixture, more of them while few have a positive likelihood."""
    parts, alive = list[Particles](), 0
    while alive < ALIVE * count and len(parts) < sweeps:
        parts.append(target.sample(count, rng))
        alive += np.isfinite(parts[-1].log_likelihood).sum()
    return concatenate(parts)


def tuned_schedule(
    kernel: Kernel, target: CoupledTarget, rng: Rng, recycle: bool = True
) -> tuple[Schedule, Sample]:
    """Also the particles that tuned it. With no likelihood anywhere it has no stages.

    Without `recycle` only the last states count, with no twins, as in the paper.
    """
    # A black box's adjoint is left alone, unless the kernel calls for it.
    wanted = kernel.needs_gradient or not target.problem.is_black_box
    from_prior = not target.config.mixture.components
    gradients = from_prior and wanted and target.finest.differentiation is not None
    count = particles_to_tune(target.problem, 0 if gradients else target.block)
    draws = living_draws(target, count, rng)
    if not (alive := np.isfinite(draws.log_likelihood).mean()):
        return Schedule(kernel), Sample(draws, np.zeros(len(draws.z)), -math.inf)
    stages, pace = [], CAREFUL if from_prior else QUICK
    for last in tempered(kernel, target, draws, count, rng, 0.0, gradients, pace):
        stages.append(last.stage)
    size = max(SMALLEST_ISLAND, 2 * len(stages), 2 / max(alive, RAREST))  # Z's variance adds up
    size = 2 ** math.ceil(math.log2(size))
    together = int(np.clip(target.finest.chunk // size, 1, MOST_TOGETHER))
    schedule = Schedule(kernel, tuple(stages), size, recycle, antithetic=recycle, together=together)
    return schedule, Sample(last.particles, np.ones(count), last.log_evidence)
