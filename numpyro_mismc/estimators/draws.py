"""True posterior draws, at a level whose bias is small beside the posterior's spread.

The multi-index estimator is a signed measure and cannot be resampled.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Level, Rng, distinct_rows, stream
from ..errors import MISMCError
from ..execution.progress import Speed
from ..execution.runner import Runner, Task
from ..limits import MAX_DRAW_BYTES
from ..model.problem import Problem
from ..planning.study import ConvergenceStudy
from ..references.chains.sampler import ChainSampler
from ..references.sampler import IslandSampler
from ..smc.adaptive import temper
from ..smc.gaussian import effective_size, from_log
from ..smc.kernels.base import Kernel
from ..smc.priority import highest, pool_of, weight_cut_off
from ..smc.target import CoupledTarget, Solve, TargetConfig, concatenate, single
from .chain_draws import chain_draws
from .rounds import Run

BIAS_SHARE = 0.1  # of a posterior standard deviation
MAX_EXTRA_MOVES = 100
MAX_COST_GROWTH = 2**10  # over the start level
FEWEST_CANDIDATES, MOST_CANDIDATES = 64, 1024  # particles drawn at once
LEAST_ACCEPTANCE = 0.06  # of those, below which tempering is the cheaper way
CUT_OFF = 0.01  # of the weight; 1,000 draws cannot show so small a change of distribution
SOLVES_PER_DRAW = 3  # roughly, for time estimates


class Draws(NamedTuple):
    level: Level
    z: Array  # chain x draw x coordinate
    sites: dict[str, Array]  # chain x draw x ...


def chain_count(draws: int) -> int:
    return next(chains for chains in (4, 5, 3, 2, 1) if draws % chains == 0)


def draw_level(study: ConvergenceStudy) -> Level:
    limits = np.where(study.sd > 0, BIAS_SHARE * study.sd, np.inf)
    limits[0] = np.inf  # draws do not carry the evidence
    affordable = study.costs.allowed & (study.costs.level <= MAX_COST_GROWTH * study.costs.level[0])
    if not all(rates.decays for rates in study.rates):
        return study.lattice.start
    return study.coarsest_level(limits, affordable)


def draw_cost(study: ConvergenceStudy, draws: int) -> float:
    return SOLVES_PER_DRAW * draws * study.costs.level[study.lattice.rows[draw_level(study)]]


def draws_in_time(study: ConvergenceStudy, draws: int, seconds: float, speed: Speed) -> int:
    """All the draws, or as many as are predicted to fit, in a multiple of four."""
    needed = speed.seconds(draw_cost(study, draws)) or 0.0
    return draws if needed <= seconds else 4 * int(max(seconds, 0.0) / needed * draws / 4)


def check_size(problem: Problem, level: Level, draws: int) -> None:
    sites = problem.at(level).structure.sites.values()
    size = 8 * draws * sum(site.size for site in sites)
    if size > MAX_DRAW_BYTES:
        raise MISMCError(
            f"{draws:,} draws at {problem.describe(level)} take {size / 2**30:.1f} GiB, and the "
            f"limit is {MAX_DRAW_BYTES / 2**30:.0f} GiB. Lower `draws`."
        )


def _by_priority(target: CoupledTarget, pool: Array, count: int, rng: Rng) -> Array | None:
    """Independent draws, with new particles only as far as `pool` falls short.

    None if the reference is too far from the posterior for that.
    """
    made = 0
    while len(pool := highest([pool], count + 1)) <= count or weight_cut_off(pool) > CUT_OFF:
        wanted = int(np.clip(max(made, count) / 2, FEWEST_CANDIDATES, MOST_CANDIDATES))
        new = target.evaluate(target.draw(wanted, rng))
        share = effective_size(from_log(new.log_ratio)) / wanted
        if (not made and share < LEAST_ACCEPTANCE) or made * LEAST_ACCEPTANCE > max(count, wanted):
            return None
        pool, made = np.concatenate([pool, pool_of(new.z, new.log_ratio, rng)]), made + wanted
    return pool[rng.permutation(count), 2:]


def _by_tempering(target: CoupledTarget, kernel: Kernel, count: int, rng: Rng) -> Array:
    """Adaptive SMC, moved on until no two particles are the same."""
    candidates = int(np.clip(count, FEWEST_CANDIDATES, MOST_CANDIDATES))
    first = target.evaluate(target.draw(candidates, rng))
    parts, population = [first], max(count, len(first.z))
    while sum(np.isfinite(part.log_likelihood).sum() for part in parts) < 16 and len(parts) < 256:
        parts.append(target.evaluate(target.draw(len(first.z), rng)))
    particles, _, stages, _ = temper(kernel, target, concatenate(parts), population, rng)
    for _ in range(MAX_EXTRA_MOVES):
        if len(distinct_rows(particles.z)) == population:
            break
        particles = kernel.move(target, particles, stages[-1], rng).particles
    return particles.z[rng.permutation(population)[:count]]


def _chain(
    problem: Problem,
    config: TargetConfig,
    kernel: Kernel,
    level: Level,
    count: int,
    pool: Array,
    rng: Rng,
    solve: Solve | None = None,
) -> Array:
    """Chains are independent runs, so R-hat compares something."""
    target = CoupledTarget(problem, config._replace(cdf_points=()), single(level), solve)
    if not problem.has_data:
        return target.at_corner(target.draw(count, rng), level)
    z = _by_priority(target, pool, count, rng)
    return target.at_corner(_by_tempering(target, kernel, count, rng) if z is None else z, level)


def _pools(run: Run, level: Level, chains: int) -> list[Array]:
    """The particles that the pilot and the run solved at this level, dealt out to the chains."""
    probe = run.plan.probes[run.plan.config.start]
    term_stats = [
        run.term_stats.get(single(level)),
        probe if level == run.plan.config.start else None,
    ]
    pools = [stats.pool for stats in term_stats if stats and stats.pool is not None]
    pool = highest([np.zeros((0, 2 + run.problem.at(level).layout.size)), *pools])
    return [pool[k::chains] for k in range(chains)]


def posterior_draws(
    runner: Runner, sampler: IslandSampler, run: Run, draws: int, seed: int
) -> Draws:
    study = run.study
    plan, chains, level = study.plan, chain_count(draws), draw_level(study)
    while level != plan.config.start:  # a level that is too large to store gives way to a coarser
        try:
            check_size(runner.problem, level, draws)
            break
        except MISMCError:
            level = tuple(max(v - 1, low) for v, low in zip(level, plan.config.start, strict=True))
    settings = [
        (plan.base.kernel, level, draws // chains, pool, stream(seed, "draws", k))
        for k, pool in enumerate(_pools(run, level, chains))
    ]
    pieces = min(draws, 32) if runner.problem.is_black_box else chains
    if isinstance(sampler, ChainSampler):
        iact, rng = study.iact[1:].max(initial=1.0), stream(seed, "draws")
        z = chain_draws(runner, sampler, level, draws, iact, rng).reshape(
            chains, draws // chains, -1
        )
    elif runner.problem.is_black_box or runner.journal:  # all workers share each chain's solves
        z = np.stack([_chain(runner.problem, plan.config, *own, runner.solve) for own in settings])
    else:
        z = np.stack(
            runner.gather([Task(_chain, (runner.share(plan.config), *own)) for own in settings])
        )
    rows = np.array_split(z.reshape(draws, -1), pieces)
    parts = runner.gather([Task(Problem.sites, (level, part)) for part in rows])
    sites = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return Draws(
        level, z, {name: v.reshape(z.shape[:2] + v.shape[1:]) for name, v in sites.items()}
    )
