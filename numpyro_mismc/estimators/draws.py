"""True posterior draws, at a level whose bias is small beside the posterior's spread.

The multi-index estimator is a signed measure and cannot be resampled.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Level, stream
from ..errors import MISMCError
from ..execution.batches import Workshop
from ..execution.chain_batches import ChainWorkshop
from ..execution.progress import Speed
from ..execution.runner import Runner, Task
from ..limits import MAX_DRAW_BYTES
from ..model.problem import Problem
from ..options import Kernel
from ..planning.surface import Surface
from ..smc.adaptive import temper
from ..smc.kernels import move
from ..smc.target import CoupledTarget, Frame, Particles, Solve, concatenate, single
from .chain_draws import chain_draws

BIAS_SHARE = 0.1  # of a posterior standard deviation
MAX_EXTRA_MOVES = 100
MAX_COST_GROWTH = 2**10  # over the start level
FEWEST_CANDIDATES = 64  # whose largest weight is the envelope
LEAST_ACCEPTANCE = 0.06
SOLVES_PER_DRAW, CHAIN_SOLVES_PER_DRAW = 6, 3  # roughly, for time estimates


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


def draw_cost(surface: Surface, draws: int) -> float:
    solves = CHAIN_SOLVES_PER_DRAW if surface.plan.chains else SOLVES_PER_DRAW
    return solves * draws * surface.level_cost[surface.lattice.rows[draw_level(surface)]]


def draws_in_time(surface: Surface, draws: int, seconds: float, speed: Speed) -> int:
    """All the draws, or as many as are predicted to fit, in a multiple of four."""
    needed = speed.seconds(draw_cost(surface, draws)) or 0.0
    return draws if needed <= seconds else 4 * int(max(seconds, 0.0) / needed * draws / 4)


def check_size(problem: Problem, level: Level, draws: int) -> None:
    sites = problem.at(level).structure.sites.values()
    size = 8 * draws * sum(site.size for site in sites)
    if size > MAX_DRAW_BYTES:
        raise MISMCError(
            f"{draws:,} draws at {problem.describe(level)} take {size / 2**30:.1f} GiB, and the "
            f"limit is {MAX_DRAW_BYTES / 2**30:.0f} GiB. Lower `draws`."
        )


def _by_rejection(
    target: CoupledTarget, first: Particles, count: int, rng: np.random.Generator
) -> Array | None:
    """Independent draws if the reference is close enough, with the largest weight so far as the
    envelope. The mass above that is about one particle's.
    """
    envelope, particles = first.log_ratio.max(), first
    acceptance = np.exp(first.log_ratio - envelope).mean()
    if not acceptance > LEAST_ACCEPTANCE:
        return None
    kept: list[Array] = []
    while True:
        kept.append(
            particles.z[np.log(rng.random(len(particles.z))) < particles.log_ratio - envelope]
        )
        if (missing := count - sum(map(len, kept))) <= 0:
            return np.concatenate(kept)[:count]
        wanted = int((missing + 2 * missing**0.5) / acceptance)
        particles = target.evaluate(target.draw(min(wanted, len(first.z)), rng))


def _by_tempering(
    target: CoupledTarget, kernel: Kernel, first: Particles, count: int, rng: np.random.Generator
) -> Array:
    """Adaptive SMC, moved on until no two particles are the same."""
    parts, population = [first], max(count, len(first.z))
    while sum(np.isfinite(part.log_likelihood).sum() for part in parts) < 16 and len(parts) < 256:
        parts.append(target.evaluate(target.draw(len(first.z), rng)))
    particles, _, stages, _ = temper(kernel, target, concatenate(parts), population, rng)
    for _ in range(MAX_EXTRA_MOVES):
        if len(np.unique(particles.z[:, :4].sum(axis=1))) == population:
            break
        particles = move(kernel, target, particles, stages[-1], rng).particles
    return particles.z[rng.permutation(population)[:count]]


def _chain(
    problem: Problem,
    frame: Frame,
    kernel: Kernel,
    level: Level,
    count: int,
    rng: np.random.Generator,
    solve: Solve | None = None,
) -> Array:
    """Chains are independent runs, so R-hat compares something."""
    target = CoupledTarget(problem, frame._replace(cuts=()), single(level), solve)
    if not problem.has_data:
        return target.at_corner(target.draw(count, rng), level)
    first = target.evaluate(target.draw(int(np.clip(count, FEWEST_CANDIDATES, 1024)), rng))
    z = _by_rejection(target, first, count, rng)
    return target.at_corner(
        _by_tempering(target, kernel, first, count, rng) if z is None else z, level
    )


def posterior_draws(
    runner: Runner, workshop: Workshop, surface: Surface, draws: int, seed: int
) -> Draws:
    plan, chains, level = surface.plan, chain_count(draws), draw_level(surface)
    while level != plan.frame.start:  # a level that is too large to store gives way to a coarser
        try:
            check_size(runner.problem, level, draws)
            break
        except MISMCError:
            level = tuple(max(v - 1, low) for v, low in zip(level, plan.frame.start, strict=True))
    settings = [
        (plan.base.kernel, level, draws // chains, stream(seed, "draws", k)) for k in range(chains)
    ]
    pieces = min(draws, 32) if runner.problem.is_black_box else chains
    if isinstance(workshop, ChainWorkshop):
        memory, rng = surface.memory[1:].max(initial=1.0), stream(seed, "draws")
        z = chain_draws(runner, workshop, level, draws, memory, rng).reshape(
            chains, draws // chains, -1
        )
    elif runner.problem.is_black_box or runner.journal:  # all workers share each chain's solves
        z = np.stack([_chain(runner.problem, plan.frame, *own, runner.solve) for own in settings])
    else:
        z = np.stack(
            runner.gather([Task(_chain, (runner.share(plan.frame), *own)) for own in settings])
        )
    rows = np.array_split(z.reshape(draws, -1), pieces)
    parts = runner.gather([Task(Problem.sites, (level, part)) for part in rows])
    sites = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return Draws(
        level, z, {name: v.reshape(z.shape[:2] + v.shape[1:]) for name, v in sites.items()}
    )
