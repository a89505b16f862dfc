"""One run of multilevel SMC (Beskos et al.): a shrinking population carried up the levels."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, Level, Rng, stream
from .effort import Effort
from .island_stats import SLOTS, IslandStats, summarise_islands
from .islands import Batch, Schedule, run_islands
from .stepping import one_move
from .target import CoupledTarget, single
from .weights import resample


def diagonal_levels(start: Level, top: Level) -> list[Level]:
    """The levels from `start` to `top`, all directions rising together."""
    steps = max((high - low for low, high in zip(start, top, strict=True)), default=0)
    return [
        tuple(min(low + step, high) for low, high in zip(start, top, strict=True))
        for step in range(steps + 1)
    ]


def _run(
    targets: list[CoupledTarget], schedule: Schedule, effort: Effort, rng: Rng
) -> tuple[Array, Array, Array]:
    """Equation 5: eta_0(g) + sum_l [eta_l(g G_l) / eta_l(G_l) - eta_l(g)], G_l = L_{l+1} / L_l.

    The evidence is Z_0 x prod_l eta_l(G_l).
    """
    particles, evidence, lowest = run_islands(targets[0], schedule, 1, effort, rng)
    estimate, stage = particles.difference.mean(axis=0), schedule.stages[-1]
    for coarse, fine, population in zip(targets, targets[1:], schedule.populations, strict=False):
        level = coarse.term.top
        lifted = fine.evaluate(fine.extend(coarse.at_corner(particles.z, level), level, rng))
        effort.solves += len(lifted.z)
        ratio = np.exp(lifted.log_likelihood - particles.log_likelihood)
        if not ratio.sum() > 0:
            return np.zeros(1), np.zeros_like(estimate), lowest
        evidence = evidence * ratio.mean()
        estimate = estimate + ratio @ lifted.difference / ratio.sum()
        estimate -= particles.difference.mean(axis=0)
        if population:
            particles = lifted.take(resample(ratio[None], population, rng))
            for _ in range(stage.moves):
                particles = effort.record(one_move(schedule.kernel, fine, particles, stage, rng))
    return evidence, estimate, lowest


def run_multilevel(
    target: CoupledTarget, schedule: Schedule, batch: Batch, seed: int
) -> IslandStats:
    """Independent runs up to the target's level, each tallied as one island."""
    problem, config = target.problem, target.config
    levels, groups, effort = diagonal_levels(config.start, target.term.top), target.groups, Effort()
    targets = [CoupledTarget(problem, config, single(level)) for level in levels]
    rng = stream(seed, target.term, *batch)
    runs = [_run(targets, schedule, effort, rng) for _ in range(batch.length)]
    evidence, estimates, lowest = (np.array(column) for column in zip(*runs, strict=True))
    slots = np.arange(batch.first, batch.first + batch.length) % SLOTS
    stats = summarise_islands(
        groups, slots, evidence[:, 0], estimates, groups.mean_square(estimates)
    )
    return replace(
        stats, effort=sum((t.effort for t in targets), effort + Effort(ess=lowest.sum()))
    )
