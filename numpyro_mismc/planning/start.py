"""Choose the start level.

A start that is too coarse has a posterior that misses the fine one, so the increments must
cancel it and their variance explodes. One that is too fine wastes the cheap levels.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import binom

from ..arrays import Array, Demand, Level, shifted, stream
from ..errors import OptionError
from ..execution.runner import Runner
from ..limits import MAX_SOLVE_BYTES
from ..model.problem import Problem
from ..options import SMC, Method
from ..smc.adaptive import DENSE_SIZE
from ..smc.reference import PRIOR
from ..smc.sampler import resample
from ..smc.tally import Groups
from ..smc.target import CoupledTarget, Frame, increment, mirror_level, single
from .costs import COMPILE_COST, particle_cost
from .explore import ONE_STEP_SHARE, SEARCH_COST, SWEEP_COST, Exploration, Explorer, NoLikelihood
from .goal import Goal
from .mixture import MAX_RANK
from .nesting import check_nested

COMPARED = 128  # particles solved at the next level
UNSAFE = 0.3  # mean square of (L_fine - L_coarse) / L_coarse
ROUGHNESS = 2.0  # increments have heavier tails than a small sample shows, and gain less from Sobol
SOBOL_SAVING = 0.2  # with few latents, n^0.8 Sobol points are taken to match n independent ones
DEAD_LEVELS = 6  # tried before giving up on a likelihood that is zero everywhere
PATIENCE = 4  # raises of one direction that bring the levels no closer
MAX_GROWTH = 2**16  # of the cost of a solve


class Step(NamedTuple):
    """What one more level in one direction changes."""

    gap: float  # root mean square of the change in log L
    needed: bool  # the posteriors are too far apart for the increment to bridge
    cheaper: bool


def _assess(
    runner: Runner,
    here: Exploration,
    fine: Level,
    goal: Goal,
    sobol: bool,
    rng: np.random.Generator,
) -> Step:
    """Compare keeping the level, at cost (sqrt(V0 C0) + sqrt(V1 C1))^2, with dropping it."""
    problem = runner.problem
    groups, (mean, variance) = Groups(problem.quantities), here.moments()
    frame = Frame(here.level, PRIOR, np.nan_to_num(mean), 0.0)
    target = CoupledTarget(problem, frame, single(fine), partial(runner.solve, demand=COMPARED))
    count = 32 if problem.is_black_box else COMPARED
    coarse = here.sample.particles.take(resample(here.sample.weights[None], count, rng))
    before = coarse.difference[:, : groups.width] - np.append(0.0, frame.centre)

    def increments(z: Array) -> tuple[Array, Array]:
        lifted = target.evaluate(z)
        change = lifted.log_likelihood - coarse.log_likelihood
        ratio = np.exp(np.minimum(change, 200))
        return change, (
            ratio[:, None] * lifted.difference[:, : groups.width] - before
        ) / ratio.mean()

    z = target.extend(coarse.z, here.level, rng)
    change, difference = increments(z)
    needed = not np.mean(difference[:, 0] ** 2) < UNSAFE or _revives(here, target, rng)
    twins = 1
    if here.reference.components and mirror_level(problem, increment(fine, here.level)):
        twins, difference = 2, (difference + increments(target.mirrored(z, here.level))[1]) / 2
    square = groups.mean_square(difference).mean(axis=0)

    base = groups.mean(np.append(1.0, variance))
    tolerances = goal.tolerances(groups.names, np.sqrt(base))
    aimed = np.isfinite(tolerances)
    # A steady shift costs variance only through the spread of the weights.
    spread = max(square[aimed] @ tolerances[aimed] ** -2, 0.0)
    spread -= (
        here.share * groups.mean_square(difference.mean(axis=0))[aimed] @ tolerances[aimed] ** -2
    )
    base[0] = 1 - here.share
    size = float(base[aimed] @ tolerances[aimed] ** -2)
    cheap, dear, both = (
        particle_cost(problem, here.reference, term)
        for term in (single(here.level), single(fine), increment(fine, here.level))
    )
    dear += here.reference.cost * (target.size / target.block - 1)  # it would cover the new latents
    saving = (
        np.sqrt(size * cheap) + np.sqrt(ROUGHNESS * max(spread, 0.0) * twins * both)
    ) ** 2 - size * dear
    saving /= max(here.share, 0.05)
    if sobol and target.size <= MAX_RANK:
        saving *= size**-SOBOL_SAVING
    # Dropping the level also drops a face of the lattice, whose levels each need compiling.
    shift = np.sqrt(groups.mean_square(difference.mean(axis=0))) / tolerances
    depth, axes = np.log(np.nanmax(shift) / 0.15 + 1) / np.log(4) + 1, len(fine)
    compilations = binom(depth + axes - 1, axes - 1) - axes - 0.5 if depth > 3 else -axes - 1
    saving += (
        compilations * COMPILE_COST * (not problem.is_black_box)
        - 4 * len(here.sample.weights) * dear
    )
    gap = float(np.sqrt(np.mean(np.clip(change, -1e100, 1e100) ** 2)))
    return Step(gap, needed, bool(saving > 0))


def _revives(here: Exploration, fine: CoupledTarget, rng: np.random.Generator) -> bool:
    """Whether the finer level works, and fits the data, where this one fails.

    No reference fitted here could know of such a region, as with a time step past its limit of
    stability for part of the prior.
    """
    if not len(here.dead):
        return False
    revived = fine.evaluate(fine.extend(here.dead, here.level, rng)).log_likelihood
    return bool((revived > here.sample.log_evidence - 5).any())


def given_level(problem: Problem, method: Method) -> Level | None:
    """The level that the user chose for single-level SMC, if any."""
    if not isinstance(method, SMC) or method.level is None:
        return None
    names = [direction.name for direction in problem.directions]
    given = (
        method.level if isinstance(method.level, Mapping) else dict.fromkeys(names, method.level)
    )
    if set(given) != set(names):
        raise OptionError(f"`level` must name the directions {names}, not {list(given)}.")
    level = tuple(int(given[name]) for name in names)
    if not all(a <= b <= c for a, b, c in zip(problem.start, level, problem.finest, strict=True)):
        raise OptionError(
            f"`level` must lie between {problem.named(problem.start)} and "
            f"{problem.named(problem.finest)}, not {problem.named(level)}."
        )
    return level


def _first_living(
    runner: Runner, method: Method, cap: Level, rng: np.random.Generator
) -> tuple[Explorer, Exploration]:
    problem, level = runner.problem, runner.problem.start
    failure = None
    for _ in range(DEAD_LEVELS):
        try:
            explorer = Explorer(runner, level, rng)
            return explorer, explorer.explore(method.reference == "fitted")
        except NoLikelihood as error:
            failure = failure or error
        higher = tuple(min(value + 1, top) for value, top in zip(level, cap, strict=True))
        if higher == level or problem.cost(level) > max(
            SEARCH_COST / 256, 4 * problem.cost(problem.start)
        ):
            break
        level = higher
    assert failure is not None
    raise failure


def _prepare(runner: Runner, level: Level) -> Demand:
    """Start compiling a candidate, and the refinements that it is compared with."""
    demand = {level: math.inf} | dict.fromkeys(runner.problem.refinements(level).values(), COMPARED)
    runner.prepare(demand)
    return demand


def choose_start(runner: Runner, method: Method, goal: Goal, seed: int) -> Exploration:
    """Explore the declared start, then rise in every direction where that pays."""
    problem, rng = runner.problem, stream(seed, "start")
    cap = (given_level(problem, method) or problem.finest) if method.raise_start else problem.start
    fitted = method.reference == "fitted"
    demand = _prepare(runner, problem.start)
    for fine in problem.refinements(problem.start).values():
        check_nested(problem, problem.start, fine, rng, demand)
    explorer, here = _first_living(runner, method, cap, rng)
    dearest = MAX_GROWTH * max(problem.cost(here.level), 1e4)
    gaps: list[list[float]] = [[] for _ in cap]
    while True:
        level, close = here.level, not here.blind
        for axis, fine in problem.refinements(here.level).items():
            history = gaps[axis]
            stalled = len(history) > PATIENCE and min(history[-PATIENCE:]) > 0.5 * max(history)
            if (
                fine[axis] > cap[axis]
                or stalled
                or problem.cost(fine) > dearest
                or problem.at(fine).bytes > MAX_SOLVE_BYTES / 64
            ):
                continue
            step = _assess(runner, here, fine, goal, method.allows_sobol, rng)
            if step.needed or step.cheaper:
                close &= not step.needed
                history.append(step.gap)
                level = shifted(level, axis)
        if level == here.level:
            break
        demand = _prepare(runner, level)
        check_nested(problem, here.level, level, rng, demand)
        explorer = Explorer(runner, level, rng)
        same_latents = problem.at(level).layout == problem.at(here.level).layout
        # Starting afresh can find modes that the coarser levels lacked, so do it while cheap.
        dear = explorer.cost * explorer.count > SEARCH_COST / 50 and not len(here.dead)
        warm = (
            same_latents
            and explorer.size <= DENSE_SIZE
            and (close or (dear and not explorer.gradients))
        )
        here = explorer.explore(fitted, here.reference if warm else PRIOR, settled=warm and close)
    # A few percent of the run that the goal asks for go into the reference.
    spare = max(0.03 * _particles_needed(runner, here, goal), SWEEP_COST / explorer.cost)
    return explorer.polish(here, int(spare)) if fitted and here.share < 0.8 else here


def _particles_needed(runner: Runner, here: Exploration, goal: Goal) -> float:
    groups = Groups(runner.problem.quantities)
    sd = np.sqrt(groups.mean(np.append(1.0, here.moments()[1])))
    independent = np.nanmax(sd / goal.tolerances(groups.names, sd)) ** 2
    return goal.num_particles or float(independent) / max(here.share, ONE_STEP_SHARE)
