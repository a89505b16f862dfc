"""True posterior draws, at a level whose bias is small beside the posterior's spread.

The multi-index estimator is a signed measure and cannot be resampled.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Level, Rng, distinct_rows, stream
from ..errors import MISMCError
from ..execution.progress import Speed
from ..execution.runner import Task
from ..limits import MAX_DRAW_BYTES
from ..model.problem import Problem
from ..planning.study import ConvergenceStudy
from ..references.chains.sampler import ChainSampler
from ..references.sampler import IslandSampler
from ..smc.adaptive import SMALLEST_ISLAND, living_draws, temper
from ..smc.gaussian import effective_size, from_log
from ..smc.kernels.base import Kernel
from ..smc.priority import highest, pool_of, weight_cut_off
from ..smc.target import CoupledTarget, Solve, TargetConfig, single
from .chain_draws import chain_draws
from .rounds import Run

BIAS_SHARE = 0.1  # of a posterior standard deviation
MAX_EXTRA_MOVES = 100  # that part copies; a kernel that needs more is stuck
MOST_SWEEPS = 256  # of candidates, in search of a positive likelihood
PIECES, BLACK_BOX_PIECES = 4, 32  # tasks that solve the draws, enough to fill the workers
MAX_COST_GROWTH = 2**10  # over the start level
FEWEST_CANDIDATES, MOST_CANDIDATES = 64, 1024  # particles drawn at once
LEAST_ACCEPTANCE = 0.06  # of those, below which tempering is the cheaper way
CUT_OFF = 0.01  # of the weight; 1,000 draws cannot show so small a change of distribution
SOLVES_PER_DRAW = 3  # roughly, for time estimates


class Draws(NamedTuple):
    level: Level
    z: Array  # chain x draw x coordinate
    sites: dict[str, Array]  # chain x draw x ...
    source: str = "solves"  # or "emulator"
    outputs: Array | None = None  # of the black boxes, a row for each draw, if they are known
    prior_level: Level | None = None  # a cheaper one, for the prior's draws
    log_density: Array | None = None  # chain x draw, in z


Source = tuple[TargetConfig, Kernel, Level, int]  # of one chain, and how many draws it makes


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
    size = 8 * draws * sum(site.size for site in problem.at(level).structure.sites.values())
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
        new = target.sample(wanted, rng)
        share = effective_size(from_log(new.log_ratio)) / wanted
        if (not made and share < LEAST_ACCEPTANCE) or made * LEAST_ACCEPTANCE > max(count, wanted):
            return None
        pool, made = np.concatenate([pool, pool_of(new.z, new.log_ratio, rng)]), made + wanted
    return pool[rng.permutation(count), 2:]


def _by_tempering(target: CoupledTarget, kernel: Kernel, count: int, rng: Rng) -> Array:
    """Adaptive SMC, moved on until no two particles are the same."""
    candidates = int(np.clip(count, FEWEST_CANDIDATES, MOST_CANDIDATES))
    population = max(count, candidates)
    first = living_draws(lambda: target.sample(candidates, rng), SMALLEST_ISLAND, MOST_SWEEPS)
    particles, _, stages, _ = temper(kernel, target, first, population, rng)
    for _ in range(MAX_EXTRA_MOVES):
        if len(distinct_rows(particles.z)) == population:
            break
        particles = kernel.move(target, particles, stages[-1], rng).particles
    return particles.z[rng.permutation(population)[:count]]


def _chain(
    problem: Problem, source: Source, pool: Array, rng: Rng, solve: Solve | None = None
) -> Array:
    """Chains are independent runs, so R-hat compares something."""
    config, kernel, level, count = source
    target = CoupledTarget(problem, config, single(level), solve)
    z = _by_priority(target, pool, count, rng) if problem.has_data else target.draw(count, rng)
    return target.at_corner(_by_tempering(target, kernel, count, rng) if z is None else z, level)


def _pools(run: Run, level: Level, chains: int) -> list[Array]:
    """The particles that the pilot and the run solved at this level, dealt out to the chains."""
    probe = run.plan.probes[level] if level == run.plan.config.start else None
    term_stats = run.term_stats.get(single(level)), probe
    pools = [stats.pool for stats in term_stats if stats and stats.pool is not None]
    pool = highest([np.zeros((0, 2 + run.problem.at(level).layout.size)), *pools])
    return [pool[k::chains] for k in range(chains)]


def posterior_draws(sampler: IslandSampler, run: Run, draws: int) -> Draws:
    runner, problem = sampler.runner, run.problem
    start, seed = run.plan.config.start, run.design.seed
    chains, level = chain_count(draws), draw_level(run.study)
    while level != start:
        with suppress(MISMCError):  # a level that is too large, or fails, gives way to a coarser
            check_size(problem, level, draws)
            break
        level = tuple(max(value - 1, low) for value, low in zip(level, start, strict=True))
    source = run.plan.config._replace(cdf_points=()), run.plan.base.kernel, level, draws // chains
    own = [(pool, stream(seed, "draws", k)) for k, pool in enumerate(_pools(run, level, chains))]
    if isinstance(sampler, ChainSampler):
        iact, walls = (
            run.study.iact[1:].max(initial=1.0),
            run.plan.discontinuities.moving[:, 0].any(),
        )
        z = chain_draws(sampler, level, draws, iact, bool(walls), stream(seed, "draws"))
    elif problem.is_black_box or runner.journal:  # all workers share each chain's solves
        z = np.concatenate([_chain(problem, source, *args, runner.solve) for args in own])
    else:
        z = np.concatenate(runner.gather([Task(_chain, (runner.share(source), *a)) for a in own]))
    parts = runner.gather([Task(Problem.sites, (level, part)) for part in in_pieces(problem, z)])
    sites = {name: np.concatenate([part[0][name] for part in parts]) for name in parts[0][0]}
    density = np.concatenate([part[1] for part in parts]).reshape(chains, -1)
    by_chain = {name: v.reshape(chains, draws // chains, *v.shape[1:]) for name, v in sites.items()}
    return Draws(level, z.reshape(chains, draws // chains, -1), by_chain, log_density=density)


def in_pieces(problem: Problem, z: Array) -> list[Array]:
    return np.array_split(z, min(len(z), BLACK_BOX_PIECES if problem.is_black_box else PIECES))
