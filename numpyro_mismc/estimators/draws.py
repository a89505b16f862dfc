"""True posterior draws, at a level whose bias is small beside the posterior's spread.

The multi-index estimator is a signed measure and cannot be resampled.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Level, stream
from ..errors import MISMCError
from ..execution.runner import Runner, Task
from ..limits import MAX_DRAW_BYTES
from ..model.problem import Problem
from ..options import Kernel
from ..planning.surface import Surface
from ..smc.adaptive import temper
from ..smc.kernels import move
from ..smc.target import CoupledTarget, Frame, concatenate, single

BIAS_SHARE = 0.1  # of a posterior standard deviation
MAX_EXTRA_MOVES = 100
MAX_COST_GROWTH = 2**10  # over the start level
DRAW_BYTES = 2**26
SOLVES_PER_DRAW = 10  # roughly, for time estimates


class Draws(NamedTuple):
    level: Level
    z: Array  # chain x draw x coordinate
    sites: dict[str, Array]  # chain x draw x ...


def chain_count(draws: int) -> int:
    return next(chains for chains in (4, 5, 3, 2, 1) if draws % chains == 0)


def draw_level(surface: Surface) -> Level:
    limits = np.where(surface.sd > 0, BIAS_SHARE * surface.sd, np.inf)
    limits[0] = np.inf  # draws do not carry the evidence
    affordable = surface.allowed & (surface.level_cost <= MAX_COST_GROWTH * surface.level_cost[0])
    if not all(rates.decays for rates in surface.rates):
        return surface.lattice.start
    return surface.coarsest_level(limits, affordable)


def check_size(problem: Problem, level: Level, draws: int) -> None:
    sites = problem.at(level).structure.sites.values()
    size = 8 * draws * sum(site.size for site in sites)
    if size > MAX_DRAW_BYTES:
        raise MISMCError(
            f"{draws:,} draws at {problem.describe(level)} take {size / 2**30:.1f} GiB, and the "
            f"limit is {MAX_DRAW_BYTES / 2**30:.0f} GiB. Lower `draws`."
        )


def _chain(
    problem: Problem,
    frame: Frame,
    kernel: Kernel,
    level: Level,
    count: int,
    share: float,
    rng: np.random.Generator,
) -> tuple[Array, dict[str, Array]]:
    """One independent adaptive SMC run, moved until no two of its particles are the same."""
    target = CoupledTarget(problem, frame._replace(cuts=()), single(level))
    population = max(count, 32)
    if not problem.has_data:
        z = target.draw(count, rng)
    else:
        first = max(
            min(math.ceil(population / max(share, 0.25)), DRAW_BYTES // 8 // target.size),
            population,
        )
        parts = [target.evaluate(target.draw(first, rng))]
        while (
            sum(np.isfinite(part.log_likelihood).sum() for part in parts) < 16 and len(parts) < 256
        ):
            parts.append(target.evaluate(target.draw(first, rng)))
        particles, _, stages, _ = temper(kernel, target, concatenate(parts), population, rng)
        for _ in range(MAX_EXTRA_MOVES):
            if len(np.unique(particles.z[:, :4].sum(axis=1))) == population:
                break
            particles = move(kernel, target, particles, stages[-1], rng).particles
        z = particles.z[rng.permutation(population)[:count]]
    z = target.at_corner(z, level)
    return z, problem.sites(level, z)


def posterior_draws(runner: Runner, surface: Surface, draws: int, seed: int) -> Draws:
    plan, chains, level = surface.plan, chain_count(draws), draw_level(surface)
    while level != plan.frame.start:  # a level that is too large to store gives way to a coarser
        try:
            check_size(runner.problem, level, draws)
            break
        except MISMCError:
            level = tuple(max(v - 1, low) for v, low in zip(level, plan.frame.start, strict=True))
    share = plan.probes[plan.frame.start].effective_share
    shared = (runner.share(plan.frame), plan.base.kernel, level, draws // chains, share)
    results = runner.gather(
        [Task(_chain, (*shared, stream(seed, "draws", k))) for k in range(chains)]
    )
    sites = {name: np.stack([values[name] for _, values in results]) for name in results[0][1]}
    return Draws(level, np.stack([z for z, _ in results]), sites)
