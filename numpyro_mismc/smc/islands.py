"""Islands: independent SMC runs on a frozen schedule, each an unbiased estimate of F_alpha.

An island carries its particles from the reference to the coupled target. Its estimate Z of the
target's normalising constant, times its mean of psi, is unbiased for the mixed difference.
Nothing here adapts. Tuning on the particles that make the estimate would bias it.
"""

from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ..arrays import TINY, Array, Rng, finite, stream
from .effort import Effort
from .island_stats import SLOTS, IslandStats, summarise_islands
from .kernels.base import Kernel, Stage
from .priority import highest, pool_of
from .sobol import sobol_points
from .stepping import one_move
from .target import CoupledTarget, Particles, concatenate, mirror_level
from .tempering import tempering_step

WORTH_KEEPING = 1e6  # cost of a solve, from which its particles are kept to serve as draws too
PIECE_BYTES = 2**22  # of particles handled at once, so that they stay in cache
LARGEST_PIECE_BYTES = 2**25  # where a large reference makes small pieces dear


class Schedule(NamedTuple):
    """How islands run. With no stages, an island is one particle, weighted in one step."""

    kernel: Kernel
    stages: tuple[Stage, ...] = ()
    size: int = 1  # Markov chains in an island
    recycle: bool = True
    quasi_random: bool = False
    populations: tuple[int, ...] = ()  # of multilevel SMC, at each level after the first
    antithetic: bool = False  # see `mirror_level`
    together: int = 1  # islands in a batch, at least, as a few particles cost as much as many

    @property
    def evaluations(self) -> int:
        """Of the target in one island, roughly."""
        return self.size * (1 + self.antithetic + sum(stage.moves for stage in self.stages))

    @property
    def doubled(self) -> bool:
        """Whether twins double an island's cost. After tempering they add little."""
        return self.antithetic and not self.stages

    @property
    def states(self) -> int:
        """Of each chain, held at once."""
        return 1 + max((stage.moves if self.recycle else 1 for stage in self.stages), default=0)


class Batch(NamedTuple):
    """Islands `first` onward of a term; with `scrambles`, those points of each Sobol scramble."""

    first: int
    length: int
    scrambles: tuple[int, int] | None = None  # a range

    @property
    def islands(self) -> int:
        return self.length * (self.scrambles[1] - self.scrambles[0] if self.scrambles else 1)


def paired(
    target: CoupledTarget, z: Array, antithetic: bool, log_divisor: Any, origins: Any = None
) -> tuple[Array, Array, Array, Particles]:
    """The weight, psi and mean square of psi of each row, averaged with its twin's if any."""
    particles = target.evaluate(z, origins=origins)
    weights, psi = np.exp(particles.log_ratio - log_divisor), particles.difference
    second_moment = target.groups.mean_square(psi)
    if antithetic and (level := mirror_level(target.problem, target.term)) is not None:
        twins = target.evaluate(target.mirrored(z, level), origins=origins)
        theirs = np.exp(twins.log_ratio - log_divisor)
        weights = (weights + theirs) / 2
        share = (theirs / np.maximum(2 * weights, TINY))[:, None]
        psi = psi + share * (twins.difference - psi)
        second_moment += share * (target.groups.mean_square(twins.difference) - second_moment)
    return weights, psi, second_moment, particles


def _weigh(
    target: CoupledTarget, schedule: Schedule, slots: Array, points: Array | None, rng: Rng
) -> IslandStats:
    """One step from the reference to the target, with independent draws or Sobol points."""
    mixture, counts = target.config.mixture, np.bincount(slots, minlength=SLOTS)
    origins, scale = None, 1.0
    if points is None:
        z = target.draw(len(slots), rng)
    else:
        rows, origins = mixture.companions(points[:, 0])
        z, slots = target.draw_from(origins, points[rows, 1:], rng), slots[rows]
        scale = mixture.shares.max()
    weights, psi, second_moment, particles = paired(target, z, schedule.antithetic, 0.0, origins)
    stats = summarise_islands(target.groups, slots, weights, psi, second_moment, scale)
    stray = weights[target.strays(particles)]
    stats.stray_squares = scale * float(stray @ stray)
    dear = target.problem.is_black_box or target.problem.cost(target.term.top) >= WORTH_KEEPING
    if dear and len(target.term.levels) == 1:
        stats.pool = highest([pool_of(z, particles.log_ratio, rng)])
    return replace(stats, counts=counts, effort=Effort(len(slots)))


def _mutated(
    target: CoupledTarget,
    schedule: Schedule,
    stage: Stage,
    old: Particles,
    effort: Effort,
    rng: Rng,
    rows: Array,
) -> Particles:
    """Those rows after a stage's moves, island after island."""
    states = [old._replace(gradient=None).take(rows)]  # the gradient was of the last temperature
    for _ in range(stage.moves):
        moved = effort.record(one_move(schedule.kernel, target, states[-1], stage, rng))
        states = [*states, moved] if schedule.recycle else [moved]
    by_island = np.arange(len(states) * len(rows)).reshape(len(states), -1, schedule.size)
    return concatenate(states).take(by_island.swapaxes(0, 1).ravel())


def run_islands(
    target: CoupledTarget, schedule: Schedule, islands: int, effort: Effort, rng: Rng
) -> tuple[Particles, Array, Array]:
    """Algorithm 1 on several islands at once: reweight, resample, mutate.

    Returns the particles, island after island, and each island's Z and lowest effective share.
    With `recycle`, all states of each chain are particles of the next stage (Dau and Chopin's
    waste-free SMC), which leaves F unbiased.
    """
    size = schedule.size
    count = islands * size * (schedule.stages[0].moves + 1 if schedule.recycle else 1)
    particles = target.sample(count, rng)
    effort.solves += count
    log_evidence, lowest, temperature = np.zeros(islands), np.ones(islands), 0.0
    for stage in schedule.stages:
        log_weights = (stage.temperature - temperature) * particles.log_ratio.reshape(islands, -1)
        move = partial(_mutated, target, schedule, stage, particles, effort, rng)
        particles, gain, share = tempering_step(log_weights, size, move, rng, schedule.recycle)
        log_evidence, lowest = log_evidence + gain, np.minimum(lowest, share)
        temperature = stage.temperature
    return particles, np.exp(log_evidence), lowest


def _temper(target: CoupledTarget, schedule: Schedule, slots: Array, rng: Rng) -> IslandStats:
    effort = Effort()
    particles, evidence, lowest = run_islands(target, schedule, len(slots), effort, rng)
    psi, second_moment = particles.difference, target.groups.mean_square(particles.difference)
    if schedule.antithetic and mirror_level(target.problem, target.term) is not None:
        # The mean over a state and its twin, by their densities, is that of a move between them.
        _, psi, second_moment, _ = paired(target, particles.z, True, finite(particles.log_ratio))
    psi, second_moment = (own.reshape(len(slots), -1, own.shape[1]) for own in (psi, second_moment))
    stats = summarise_islands(
        target.groups, slots, evidence, psi.mean(axis=1), second_moment.mean(axis=1)
    )
    return replace(stats, effort=replace(effort, ess=float(lowest.sum())))


def _islands_at_once(target: CoupledTarget, schedule: Schedule) -> int:
    columns = len(target.config.centre) + len(target.config.cdf_points)
    row = 8 * (target.size + (2 + len(target.term.levels)) * columns + 8)
    # A reference with a large basis is read once for each piece, so it wants larger ones.
    room = np.clip(8 * target.config.mixture.cost, PIECE_BYTES, LARGEST_PIECE_BYTES)
    if not schedule.stages:
        return max(2 ** int(np.log2(max(room / row, 1))), target.finest.chunk)
    rows = max(room / row / 2, target.finest.chunk)
    return max(1, int(min(rows, 2 * LARGEST_PIECE_BYTES / row / schedule.states)) // schedule.size)


def run_batch(target: CoupledTarget, schedule: Schedule, batch: Batch, seed: int) -> IslandStats:
    """Run one batch. Its numbers depend on the seed, the term and the batch, and nothing else."""
    rng = stream(seed, target.term, *batch)
    points = None
    if batch.scrambles is None:
        slots = np.arange(batch.first, batch.first + batch.length) % SLOTS
    else:
        slots = np.repeat(np.arange(*batch.scrambles), batch.length)
        core = target.config.mixture.main
        size = target.block if core is None else min(target.block, max(len(core.scale), 8))
        each = (
            sobol_points(seed, target.term, k, size, *batch[:2]) for k in range(*batch.scrambles)
        )
        points = np.concatenate(list(each))
    step = _islands_at_once(target, schedule)

    def run(first: int) -> IslandStats:
        part = slice(first, first + step)
        if schedule.stages:
            return _temper(target, schedule, slots[part], rng)
        return _weigh(target, schedule, slots[part], None if points is None else points[part], rng)

    total = reduce(add, map(run, range(0, len(slots), step)))
    total.effort += target.effort
    return total
