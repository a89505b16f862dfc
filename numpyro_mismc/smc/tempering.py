"""Tempering: weight the particles up to a higher power of the likelihood, resample, and move.

`tempering_step` is that one step. The run's islands take it on a frozen schedule, and the pilot
adaptively. Adapting biases the evidence, so no particle of `tempered` enters an estimate.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.optimize import brentq

from ..arrays import TINY, Array, Rng
from ..errors import MISMCError
from ..limits import MAX_STAGES
from ..model.gaussian import Gaussian, diagonal, standard
from .kernels.base import Kernel, Stage
from .metric import FEW_LATENTS, fit_covariance, fit_metric
from .target import CoupledTarget, Particles
from .weights import effective_size, from_log, resample

KEPT_SHARE = 0.5  # of the effective sample in each stage, the usual choice
MAX_MOVES = 40  # in a stage; a kernel that needs more is not worth tempering with
FORGOTTEN = 0.4  # correlation with the first state, under which the moves have done their work
WITHIN_MODE = 12  # moves, after which positions need not decorrelate: no chain crosses modes
STUCK, STUCK_FACTOR = 0.02, 0.25  # an acceptance that says nothing of the step but to shorten it
GAIN, TUNED = 1.5, 0.2  # change in log step for each unit of acceptance, and one that is small
Moved = TypeVar("Moved")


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


def next_temperature(log_ratio: Array, temperature: float) -> float:
    """The highest that keeps KEPT_SHARE of the particles whose likelihood is not zero."""
    alive = log_ratio[np.isfinite(log_ratio)]

    def excess(log_step: float) -> float:
        return effective_size(from_log(math.exp(log_step) * alive)) / len(alive) - KEPT_SHARE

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


def _mixed(first: Particles, last: Particles, metric: Gaussian, moves: int) -> bool:
    if _correlation(first.log_ratio, last.log_ratio) > FORGOTTEN:
        return False
    positions = (metric.inverse_root(particles.z) for particles in (first, last))
    return moves >= WITHIN_MODE or _correlation(*positions) < FORGOTTEN


def _learns_from_gradients(kernel: Kernel, target: CoupledTarget) -> bool:
    """The model's gradient is that of the tempered target only on the way from the prior."""
    return kernel.needs_gradient and not target.config.mixture.components


def _tuned_moves(
    kernel: Kernel, target: CoupledTarget, old: Particles, stage: Stage, rng: Rng, rows: Array
) -> tuple[Particles, Stage]:
    """Move those rows until they have forgotten their origin; return the settings that did it."""
    first, block = old._replace(gradient=None).take(rows), np.s_[:, : target.block]
    if _learns_from_gradients(kernel, target):
        first = target.evaluate(first.z, stage.temperature)
        assert first.gradient is not None
        metric = fit_metric(first.z[block], first.gradient[block])
    elif target.config.mixture.components and target.block > FEW_LATENTS:
        metric = None  # the mixture's own is better than these particles could give
    else:
        metric = fit_covariance(old.z[block], np.bincount(rows, minlength=len(old.z)))
    particles, stage, wasted = first, stage._replace(metric=metric or stage.metric), 0
    for moves in range(1, MAX_MOVES + 1):
        step = kernel.move(target, particles, stage, rng)
        particles, settled = step.particles, True
        if kernel.step_size is None:
            error = step.acceptance - kernel.tuning.acceptance
            factor = STUCK_FACTOR if step.acceptance < STUCK else math.exp(GAIN * error)
            size = min(stage.step_size * factor, kernel.tuning.largest)
            settled = abs(math.log(size / stage.step_size)) < TUNED
            stage = stage._replace(step_size=size)
        wasted += step.acceptance < STUCK
        if settled and moves >= 2 and _mixed(first, particles, stage.metric, moves):
            break
    return particles, stage._replace(moves=kernel.moves or max(moves - wasted, 2))


def tempered(
    kernel: Kernel,
    target: CoupledTarget,
    particles: Particles,
    count: int,
    rng: Rng,
    temperature: float = 0.0,
) -> Iterator[Tempered]:
    """Carry particles from `temperature` to the target, and tune the kernel on the way."""
    prior = standard(target.block)
    if _learns_from_gradients(kernel, target):
        prior = diagonal(prior.mean, prior.spread)
    metric, step_size = target.config.mixture.main or prior, kernel.step_size or kernel.tuning.first
    stage, log_evidence = Stage(temperature, metric, step_size, 0), 0.0
    for _ in range(MAX_STAGES):
        before, logs = stage.temperature, particles.log_ratio
        stage = stage._replace(temperature=next_temperature(logs, before))
        log_weights = np.where(np.isfinite(logs), (stage.temperature - before) * logs, -np.inf)
        move = partial(_tuned_moves, kernel, target, particles, stage, rng)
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
