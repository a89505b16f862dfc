"""One run of multilevel SMC (Beskos et al.): a shrinking population carried up the levels."""

from collections import Counter
from dataclasses import asdict, replace

import numpy as np

from ..arrays import Array, Level, stream
from .sampler import Batch, Effort, Schedule, resample, run_islands
from .tally import SLOTS, Groups, Tally, tally_islands
from .target import CoupledTarget, single


def ladder(start: Level, top: Level) -> list[Level]:
    """The levels from `start` to `top`, all directions rising together."""
    steps = max((high - low for low, high in zip(start, top, strict=True)), default=0)
    return [
        tuple(min(low + step, high) for low, high in zip(start, top, strict=True))
        for step in range(steps + 1)
    ]


def _run(
    targets: list[CoupledTarget], schedule: Schedule, effort: Effort, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Equation 5: eta_0(g) + sum_l [eta_l(g G_l) / eta_l(G_l) - eta_l(g)], G_l = L_{l+1} / L_l.

    The evidence is Z_0 x prod_l eta_l(G_l).
    """
    particles, evidence, lowest = run_islands(targets[0], schedule, 1, effort, rng)
    estimate, stage = particles.difference.mean(axis=0), schedule.stages[-1]
    populations = (*schedule.populations, 0)
    for coarse, fine, population in zip(targets, targets[1:], populations, strict=False):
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
                particles = effort.mutate(schedule.kernel, fine, particles, stage, rng)
    return evidence, estimate, lowest


def run_ladders(target: CoupledTarget, schedule: Schedule, batch: Batch, seed: int) -> Tally:
    """Independent runs up to the target's level, each tallied as one island."""
    problem, frame = target.problem, target.frame
    targets = [
        CoupledTarget(problem, frame, single(v)) for v in ladder(frame.start, target.term.top)
    ]
    groups, effort = Groups(problem.quantities), Effort()
    rng = stream(seed, target.term, *batch)
    runs = [_run(targets, schedule, effort, rng) for _ in range(batch.length)]
    evidence, estimates, lowest = (np.array(column) for column in zip(*runs, strict=True))
    slots = np.arange(batch.first, batch.first + batch.length) % SLOTS
    tally = tally_islands(groups, slots, evidence[:, 0], estimates, groups.mean_square(estimates))
    return replace(
        tally,
        ess=float(lowest.sum()),
        attempts=sum((t.solves for t in targets), Counter()),
        failures=sum((t.failures for t in targets), Counter()),
        **asdict(effort),
    )
