"""SMC that chooses its temperatures and tunes its kernel as it goes.

Adaptation biases the evidence, so this serves the pilot and the posterior draws only.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..arrays import Array
from ..errors import MISMCError
from ..limits import MAX_STAGES
from ..model.leapfrog import DENSE_SIZE
from ..options import Kernel
from .gaussian import Gaussian, effective_size, fit_gaussian, from_log, standard
from .kernels import BEHAVIOUR, Stage, move
from .metric import Metric
from .sampler import resample
from .target import CoupledTarget, Particles

KEPT_SHARE = 0.5  # of the effective sample, in each stage
MAX_MOVES = 40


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
    return float(np.mean((before * after).sum(0) / np.maximum(spread, 1e-300)))


def _mixed(first: Particles, last: Particles, metric: Gaussian | Metric, moves: int) -> bool:
    if _correlation(first.log_ratio, last.log_ratio) > 0.4:
        return False
    # Chains do not cross between modes, so their positions may never decorrelate.
    return moves >= 12 or _correlation(*(metric.inverse_root(p.z) for p in (first, last))) < 0.4


def tuned_moves(
    kernel: Kernel, target: CoupledTarget, first: Particles, stage: Stage, rng: np.random.Generator
) -> tuple[Particles, Stage]:
    """Move until the particles have forgotten their origin; return the settings that did it."""
    behaviour, particles = BEHAVIOUR[kernel.name], first
    wasted = 0
    for moves in range(1, MAX_MOVES + 1):
        step = move(kernel, target, particles, stage, rng)
        particles = step.particles
        error = step.acceptance - behaviour.acceptance
        settled = True
        if kernel.step_size is None:
            factor = 0.25 if step.acceptance < 0.02 else math.exp(1.5 * error)
            size = min(stage.step_size * factor, behaviour.largest_step_size)
            settled = abs(math.log(size / stage.step_size)) < 0.2
            stage = stage._replace(step_size=size)
        wasted += step.acceptance < 0.02
        if settled and moves >= 2 and _mixed(first, particles, stage.metric, moves):
            break
    return particles, stage._replace(moves=kernel.moves or max(moves - wasted, 2))


def choose_metric(
    target: CoupledTarget, z: Array, weights: Array, fallback: Gaussian | Metric
) -> Gaussian | Metric:
    """The particles' own covariance if they can estimate it, else the reference's."""
    core = target.frame.reference.main
    if target.block <= DENSE_SIZE and (core is None or 16 * target.block < effective_size(weights)):
        return fit_gaussian(z[:, : target.block], weights) or fallback
    return fallback


def first_stage(kernel: Kernel, target: CoupledTarget) -> Stage:
    """Settings to start tuning from."""
    metric = target.frame.reference.main or standard(target.block)
    return Stage(0.0, metric, kernel.step_size or BEHAVIOUR[kernel.name].first_step_size, 0)


def temper(
    kernel: Kernel,
    target: CoupledTarget,
    particles: Particles,
    count: int,
    rng: np.random.Generator,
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


def too_many_stages(target: CoupledTarget, temperature: float) -> MISMCError:
    return MISMCError(
        f"Tempering at {target.finest.label} reached only {temperature:.2g} of the "
        f"likelihood in {MAX_STAGES} stages, the limit. The data lie very far from what the prior "
        "expects: check their units, or widen the prior."
    )
