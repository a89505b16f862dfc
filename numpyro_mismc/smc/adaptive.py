"""SMC that chooses its temperatures and tunes its kernel as it goes.

Adaptation biases the evidence, so this serves the pilot and the posterior draws only.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..arrays import TINY, Array, Rng
from ..errors import MISMCError
from ..limits import MAX_STAGES
from ..model.leapfrog import DENSE_SIZE
from .gaussian import Gaussian, effective_size, fit_gaussian, from_log, standard
from .islands import Schedule, resample
from .kernels.base import Kernel, Stage
from .metric import Metric
from .target import CoupledTarget, Particles, concatenate

KEPT_SHARE = 0.5  # of the effective sample in each stage, the usual choice
MAX_MOVES = 40  # in a stage; a kernel that needs more is not worth tempering with
FORGOTTEN = 0.4  # correlation with the first state, under which the moves have done their work
WITHIN_MODE = 12  # moves, after which positions need not decorrelate: no chain crosses modes
STUCK, STUCK_FACTOR = 0.02, 0.25  # an acceptance that says nothing of the step but to shorten it
GAIN, TUNED = 1.5, 0.2  # change in log step for each unit of acceptance, and one that is small
PER_LATENT = 16  # particles, that estimate a covariance well enough to precondition by
FEWEST_PARTICLES, MOST_PARTICLES = 128, 1024  # that tune a schedule: enough for an acceptance rate
ALIVE = 1 / 8  # of the particles, that must have a positive likelihood to start from
SMALLEST_ISLAND, RAREST = 16, 1e-3  # particles; and the least such share that islands grow for


class Stalled(Exception):
    """Tempering used up the moves that it was allowed."""


class Tempered(NamedTuple):
    """Weighted particles on the target, and the way there."""

    particles: Particles
    weights: Array
    stages: tuple[Stage, ...]
    log_evidence: float


def next_temperature(log_ratio: Array, temperature: float) -> float:
    """The highest that keeps KEPT_SHARE of the particles whose likelihood is not zero."""
    alive = log_ratio[np.isfinite(log_ratio)]

    def excess(log_step: float) -> float:
        return effective_size(from_log(math.exp(log_step) * alive)) / len(alive) - KEPT_SHARE

    highest = math.log(1 - temperature)
    if excess(highest) >= 0:
        return 1.0
    return temperature + math.exp(brentq(excess, -720, highest, xtol=1e-2))


def _correlation(before: Array, after: Array) -> float:
    """Mean over columns; a constant column counts as uncorrelated."""
    before, after = before - before.mean(0), after - after.mean(0)
    spread = np.sqrt((before**2).sum(0) * (after**2).sum(0))
    return float(np.mean((before * after).sum(0) / np.maximum(spread, TINY)))


def _mixed(first: Particles, last: Particles, metric: Gaussian | Metric, moves: int) -> bool:
    if _correlation(first.log_ratio, last.log_ratio) > FORGOTTEN:
        return False
    positions = (metric.inverse_root(particles.z) for particles in (first, last))
    return moves >= WITHIN_MODE or _correlation(*positions) < FORGOTTEN


def tuned_moves(
    kernel: Kernel, target: CoupledTarget, first: Particles, stage: Stage, rng: Rng
) -> tuple[Particles, Stage]:
    """Move until the particles have forgotten their origin; return the settings that did it."""
    particles, wasted = first, 0
    for moves in range(1, MAX_MOVES + 1):
        step = kernel.move(target, particles, stage, rng)
        particles = step.particles
        error = step.acceptance - kernel.tuning.acceptance
        settled = True
        if kernel.step_size is None:
            factor = STUCK_FACTOR if step.acceptance < STUCK else math.exp(GAIN * error)
            size = min(stage.step_size * factor, kernel.tuning.largest)
            settled = abs(math.log(size / stage.step_size)) < TUNED
            stage = stage._replace(step_size=size)
        wasted += step.acceptance < STUCK
        if settled and moves >= 2 and _mixed(first, particles, stage.metric, moves):
            break
    return particles, stage._replace(moves=kernel.moves or max(moves - wasted, 2))


def choose_metric(
    target: CoupledTarget, z: Array, weights: Array, fallback: Gaussian | Metric
) -> Gaussian | Metric:
    """The particles' own covariance if they can estimate it, else the reference's."""
    core = target.config.reference.main
    if target.block <= DENSE_SIZE and (
        core is None or PER_LATENT * target.block < effective_size(weights)
    ):
        return fit_gaussian(z[:, : target.block], weights) or fallback
    return fallback


def first_stage(kernel: Kernel, target: CoupledTarget) -> Stage:
    """Settings to start tuning from."""
    metric = target.config.reference.main or standard(target.block)
    return Stage(0.0, metric, kernel.step_size or kernel.tuning.first, 0)


def temper(
    kernel: Kernel,
    target: CoupledTarget,
    particles: Particles,
    count: int,
    rng: Rng,
    final_moves: bool = True,
    most_moves: float = math.inf,
) -> Tempered:
    """Carry evaluated draws from the reference to the target, `count` particles at a time.

    Without `final_moves` the last stage stops at its weights, and is not among the `stages`.
    """
    stage, log_evidence = first_stage(kernel, target), 0.0
    stages: list[Stage] = []
    for _ in range(MAX_STAGES):
        temperature = next_temperature(particles.log_ratio, stage.temperature)
        log_weights = (temperature - stage.temperature) * particles.log_ratio
        weights = from_log(log_weights)
        log_evidence += float(log_weights.max() + np.log(weights.mean()))
        if temperature == 1 and not final_moves:
            return Tempered(particles, weights, tuple(stages), log_evidence)
        metric = choose_metric(target, particles.z, weights, stage.metric)
        particles = particles._replace(gradient=None).take(resample(weights[None], count, rng))
        stage = stage._replace(temperature=temperature, metric=metric)
        particles, stage = tuned_moves(kernel, target, particles, stage, rng)
        stages.append(stage)
        if sum(stage.moves for stage in stages) > most_moves:
            raise Stalled
        if temperature == 1:
            return Tempered(particles, np.ones(count), tuple(stages), log_evidence)
    raise too_many_stages(target, stage.temperature)


def living_draws(draw: Callable[[], Particles], least: float, sweeps: int) -> Particles:
    """Sweeps of draws, until `least` of them have a positive likelihood."""
    parts = [draw()]
    while sum(np.isfinite(p.log_likelihood).sum() for p in parts) < least and len(parts) < sweeps:
        parts.append(draw())
    return parts[0] if len(parts) == 1 else concatenate(parts)


def tuned_schedule(kernel: Kernel, target: CoupledTarget, rng: Rng) -> Schedule:
    """Temper once, and freeze the stages. With no likelihood anywhere there are none."""
    count = FEWEST_PARTICLES
    if target.block <= DENSE_SIZE:
        count = int(np.clip(PER_LATENT * target.block, FEWEST_PARTICLES, MOST_PARTICLES))
    for draws in count * np.array([1, 8, 64]):  # more, while few have a positive likelihood
        particles = target.sample(draws, rng)
        if (alive := np.isfinite(particles.log_likelihood).mean()) * draws >= ALIVE * count:
            break
    stages = temper(kernel, target, particles, count, rng).stages if alive else ()
    size = max(SMALLEST_ISLAND, 2 * len(stages), 2 / max(alive, RAREST))  # Z's variance adds up
    return Schedule(kernel, stages, 2 ** math.ceil(math.log2(size)) if stages else 1)


def too_many_stages(target: CoupledTarget, temperature: float) -> MISMCError:
    return MISMCError(
        f"Tempering at {target.finest.label} reached only {temperature:.2g} of the "
        f"likelihood in {MAX_STAGES} stages, the limit. The data lie very far from what the prior "
        "expects: check their units, or widen the prior."
    )
