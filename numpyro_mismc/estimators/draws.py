"""True posterior draws, at a level whose bias is small beside the posterior's spread.

The multi-index estimator is a signed measure and cannot be resampled.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array, Level, Rng, stream
from ..errors import MISMCError
from ..execution.progress import Speed
from ..limits import MAX_DRAW_BYTES
from ..model.problem import Problem
from ..planning.study import ConvergenceStudy
from ..references.sampler import BIAS_SHARE, SOLVES_PER_DRAW, IslandSampler, Sites
from ..smc.priority import chosen, pool_of
from ..smc.target import CoupledTarget, single
from .rounds import Run

MAX_COST_GROWTH = 2**10  # over the start level
SPREAD_SHARE = 0.025  # of a site's sd, that one finer level may change; 1,000 draws show no less
MOST_CANDIDATES = 32  # for each draw; past that, more of the weight is cut off
ORDER = 1e-9  # for each earlier candidate, which keeps a chain's states in the order of its moves


class Draws(NamedTuple):
    level: Level
    chains: int
    z: Array  # a row for each draw, chain after chain
    sites: Sites


def chain_count(draws: int) -> int:
    return next(chains for chains in (4, 5, 3, 2, 1) if draws % chains == 0)


def _spread_settles(study: ConvergenceStudy) -> Array:
    """The level past which no increment should change a site's sd by over SPREAD_SHARE.

    The study follows means, which a level can have right while its posterior is too narrow.
    """
    total = np.sum([own.mean for own in study.stats.values()], axis=0)

    def log_sd(columns: Array) -> Array:
        return np.log(np.maximum(study.groups.mean_variance(columns), TINY))[study.sd > 0] / 2

    levels, whole = [start := np.array(study.lattice.start)], log_sd(total)
    halvings = np.fmax([own.variance_rate / 2 for own in study.rates], 1.0)  # for each level
    for level in set(study.stats) - {study.lattice.start}:
        own = study.stats[level]
        noise = np.linalg.norm([log_sd(total + row) - whole for row in own.deviations()], axis=0)
        change = np.abs(whole - log_sd(total - own.mean))
        if (excess := change[change > 2 * noise].max(initial=0.0) / SPREAD_SHARE) > 1:
            levels.append(level + (level > start) * (np.log2(excess) // halvings).astype(int))
    return np.max(levels, axis=0)


def draw_level(study: ConvergenceStudy) -> Level:
    limits = np.where(study.sd > 0, BIAS_SHARE * study.sd, np.inf)
    limits[0] = np.inf  # draws do not carry the evidence
    affordable = study.costs.allowed & (study.costs.level <= MAX_COST_GROWTH * study.costs.level[0])
    if not all(rates.decays for rates in study.rates):
        return study.lattice.start
    needed = np.minimum(_spread_settles(study), np.array(study.lattice.levels)[affordable].max(0))
    settled = affordable & (study.lattice.levels >= needed).all(axis=1)
    return study.coarsest_level(limits, settled if settled.any() else affordable)


def draw_cost(study: ConvergenceStudy, draws: int) -> float:
    if study.plan.reference.few_solves:  # they seldom take any
        return 0.0
    return SOLVES_PER_DRAW * draws * study.costs.level[study.lattice.rows[draw_level(study)]]


def draws_in_time(study: ConvergenceStudy, draws: int, seconds: float, speed: Speed) -> int:
    """All the draws, or as many as are predicted to fit, in a multiple of four."""
    needed = speed.seconds(draw_cost(study, draws)) or 0.0
    return draws if needed <= seconds else 4 * int(max(seconds, 0.0) / needed * draws / 4)


def check_size(problem: Problem, level: Level, draws: int) -> None:
    size = 8 * draws * sum(site.size for site in problem.at(level).structure.sites.values())
    if size > MAX_DRAW_BYTES:
        raise MISMCError(
            f"{draws:,} draws at {problem.describe(level)} take {size / 2**30:.1f} GiB, and the "
            f"limit is {MAX_DRAW_BYTES / 2**30:.0f} GiB. Lower `draws`."
        )


def _solved_already(run: Run, level: Level, rng: Rng) -> Array:
    """The pool of a dear solver's particles from the pilot and the run, with a unit for each."""
    probe = run.plan.probes[level] if level == run.plan.config.start else None
    own = run.term_stats.get(single(level))
    term_stats = [own] if own is probe else [own, probe]  # a run cut short may be just its probes
    pools = [stats.pool for stats in term_stats if stats and stats.pool is not None]
    pool = np.concatenate([np.zeros((0, 2 + run.problem.at(level).layout.size)), *pools])
    z = CoupledTarget(run.problem, run.plan.config, single(level)).at_corner(pool[:, 2:], level)
    return np.column_stack([pool[:, :2], rng.random(len(pool)), z])


def _points(sampler: IslandSampler, run: Run, level: Level, draws: int) -> Array:
    """Unit after unit, so that any few blocks of them are nearly independent runs."""
    rng, schedule, made = stream(run.design.seed, "draws"), run.plan.schedule(level), 0

    def more(count: int) -> Array:
        nonlocal made
        z, log_weights, units = sampler.candidates(level, schedule, count, rng)
        places, made = units + ORDER * (made + np.arange(len(z))), made + len(z)
        return pool_of(np.column_stack([places, z]), log_weights, rng)

    pool = chosen(more, _solved_already(run, level, rng), draws, MOST_CANDIDATES)
    return pool[np.argsort(pool[:, 2]), 3:]


def posterior_draws(sampler: IslandSampler, run: Run, draws: int) -> Draws | None:
    """Fewer, or None, if hardly any candidate has a positive likelihood."""
    problem, start = run.problem, run.plan.config.start
    chains, level = chain_count(draws), draw_level(run.study)
    while level != start:
        with suppress(MISMCError):  # a level that is too large, or fails, gives way to a coarser
            check_size(problem, level, draws)
            break
        level = tuple(max(value - 1, low) for value, low in zip(level, start, strict=True))
    z = _points(sampler, run, level := sampler.level_to_draw(level, draws), draws)
    z = z[: len(z) // chains * chains]
    return Draws(level, chains, z, sampler.sites(level, z)) if len(z) else None
