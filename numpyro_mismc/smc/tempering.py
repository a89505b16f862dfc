"""Tempering: weight the particles up to a higher power of the likelihood, resample, and move.

`tempering_step` is that one step. The run's islands take it on a frozen schedule, and the pilot
adaptively. Adapting biases the evidence, so no particle of `tempered` enters an estimate.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.optimize import brentq

from ..arrays import TINY, Array, Rng, distinct_rows
from ..errors import MISMCError
from ..limits import MAX_STAGES
from ..model.gaussian import Gaussian, diagonal, standard
from ..model.rescaling import candidate_hypers, straightened
from .kernels.base import Kernel, Stage
from .metric import FEW_LATENTS, fit_covariance, fit_metric
from .stepping import one_move
from .straightening import fit_rescaling
from .target import CoupledTarget, Particles
from .weights import effective_size, from_log, resample

MAX_MOVES = 40  # in a stage; a kernel that needs more is not worth tempering with
WITHIN_MODE = 12  # moves, after which positions need not decorrelate: no chain crosses modes
STUCK, STUCK_FACTOR = 0.02, 0.25  # an acceptance that says nothing of the step but to shorten it
GAIN, TUNED = 1.5, 0.2  # change in log step for each unit of acceptance, and one that is small
Moved = TypeVar("Moved")


class Pace(NamedTuple):
    kept_share: float  # of the effective sample in each stage
    forgotten: float  # correlation of log L with its first value, at which the moves are done


QUICK = Pace(0.5, 0.4)  # the usual choice, which is enough to find a posterior
# Over many stages any lag adds up, and the evidence of most islands is then far too low.
CAREFUL = Pace(0.75, 0.15)


def tempering_step(
    log_weights: Array,
    count: int,
    move: Callable[[Array], Moved],
    rng: Rng,
    systematic: bool = True,
) -> tuple[Moved, Array, Array]:
    """Resample `count` particles from each island, which is a row, and `move` those positions.

    Also returns each island's log mean weight, which adds to its log evidence, and its effective
    share. An island whose weights all vanish has no evidence. It carries on, to keep shapes fixed.
    """
    top = log_weights.max(axis=1, keepdims=True)
    weights = np.where(np.isfinite(top), np.exp(log_weights - top), 1.0)
    mean = weights.mean(axis=1)
    moved = move(resample(weights, count, rng, systematic))
    return moved, top[:, 0] + np.log(mean), mean**2 / (weights**2).mean(axis=1)


def next_temperature(
    log_ratio: Array, temperature: float, share: float = QUICK.kept_share
) -> float:
    """The highest that keeps this effective share of the particles whose likelihood is not zero."""
    alive = log_ratio[np.isfinite(log_ratio)]

    def excess(log_step: float) -> float:
        return effective_size(from_log(math.exp(log_step) * alive)) / len(alive) - share

    if temperature == 1 or excess(highest := math.log(1 - temperature)) >= 0:
        return 1.0
    return temperature + math.exp(brentq(excess, -720, highest, xtol=1e-2))


class Tempered(NamedTuple):
    """Equally weighted particles after one stage, and the settings that moved them."""

    particles: Particles
    stage: Stage
    log_evidence: float  # since the first temperature


def _correlation(before: Array, after: Array) -> float:
    """Mean over columns; a constant column counts as uncorrelated."""
    before, after = before - before.mean(0), after - after.mean(0)
    spread = np.sqrt((before**2).sum(0) * (after**2).sum(0))
    return float(np.mean((before * after).sum(0) / np.maximum(spread, TINY)))


def _mixed(first: Particles, last: Particles, metric: Gaussian, moves: int, pace: Pace) -> bool:
    if _correlation(first.log_ratio, last.log_ratio) > pace.forgotten:
        return False
    positions = (metric.inverse_root(particles.z) for particles in (first, last))
    return moves >= WITHIN_MODE or _correlation(*positions) < QUICK.forgotten


def _learned(target: CoupledTarget, first: Particles, stage: Stage) -> Stage | None:
    """With the metric and the rescaling that the particles' gradients show, as chains have."""
    block, start = target.block, target.problem.at(target.config.start)

    def gradient_at(z: Array) -> Array:
        whole = np.hstack([z, first.z[: len(z), block:]])
        return np.asarray(target.evaluate(whole, stage.temperature).gradient)[:, :block]

    z = first.z[distinct_rows(first.z), :block]
    gradients = gradient_at(z)
    rescaling = fit_rescaling(z, gradients, candidate_hypers(start.layout), gradient_at)
    metric = fit_metric(*straightened(rescaling, z, gradients)[:2])
    return metric and stage._replace(metric=metric, rescaling=rescaling)


def _refitted(target: CoupledTarget, first: Particles, stage: Stage, gradients: bool) -> Stage:
    if gradients and (learned := _learned(target, first, stage)):
        return learned
    if target.config.mixture.components and target.block > FEW_LATENTS:
        return stage  # the mixture's own Gaussian is better than these particles could give
    metric = fit_covariance(first.z[:, : target.block], np.ones(len(first.z)))
    return stage._replace(metric=metric, rescaling=()) if metric else stage


def _tuned_moves(
    kernel: Kernel, target: CoupledTarget, first: Particles, stage: Stage, pace: Pace, rng: Rng
) -> tuple[Particles, Stage]:
    """Move until the particles have forgotten their origin; return the settings that did it."""
    particles, wasted = first, 0
    stage = kernel.retuned(stage, lambda trial: one_move(kernel, target, first, trial, rng))
    for moves in range(1, MAX_MOVES + 1):
        step = one_move(kernel, target, particles, stage, rng)
        particles, settled = step.particles, True
        if kernel.step_size is None:
            error = step.acceptance - kernel.tuning.acceptance
            factor = STUCK_FACTOR if step.acceptance < STUCK else math.exp(GAIN * error)
            size = min(stage.step_size * factor, kernel.tuning.largest)
            settled = abs(math.log(size / stage.step_size)) < TUNED
            stage = stage._replace(step_size=size)
        wasted += step.acceptance < STUCK
        if settled and moves >= 2 and _mixed(first, particles, stage.metric, moves, pace):
            break
    return particles, stage._replace(moves=kernel.moves or max(moves - wasted, 2))


def tempered(
    kernel: Kernel,
    target: CoupledTarget,
    particles: Particles,
    count: int,
    rng: Rng,
    temperature: float = 0.0,
    gradients: bool = False,
    pace: Pace = QUICK,
) -> Iterator[Tempered]:
    """Carry particles from `temperature` to the target, and tune the kernel on the way.

    With `gradients`, which are the tempered target's only on the way from the prior, those tune it.
    """
    prior = standard(target.block)
    metric = target.config.mixture.main or (
        diagonal(prior.mean, prior.spread) if gradients else prior
    )
    stage = Stage(temperature, metric, kernel.step_size or kernel.tuning.first, 0)
    log_evidence = 0.0

    def move(rows: Array) -> tuple[Particles, Stage]:
        first = particles._replace(gradient=None).take(rows)
        return _tuned_moves(
            kernel, target, first, _refitted(target, first, stage, gradients), pace, rng
        )

    for _ in range(MAX_STAGES):
        before, logs = stage.temperature, particles.log_ratio
        stage = stage._replace(temperature=next_temperature(logs, before, pace.kept_share))
        log_weights = np.where(np.isfinite(logs), (stage.temperature - before) * logs, -np.inf)
        (particles, stage), gain, _ = tempering_step(log_weights[None], count, move, rng)
        log_evidence += float(gain[0])
        yield Tempered(particles, stage, log_evidence)
        if stage.temperature == 1:
            return
    raise too_many_stages(target, stage.temperature)


def too_many_stages(target: CoupledTarget, temperature: float) -> MISMCError:
    return MISMCError(
        f"Tempering at {target.finest.label} reached only {temperature:.2g} of the "
        f"likelihood in {MAX_STAGES} stages, the limit. The data lie very far from what the prior "
        "expects: check their units, or widen the prior."
    )
