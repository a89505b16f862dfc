"""Begin the population on the coarsest level that works, and move it to a better stand-in.

It resumes from the last temperature at which the two agree. So the cheap level does the early work,
and a region that it goes on to suppress is still populated when the finer level takes over.
"""

import math

import numpy as np

from ..arrays import Array, Level, shifted
from ..errors import MISMCError, OptionError
from ..model.nesting import check_nested
from ..model.problem import Problem
from ..model.solver import COMPARED
from ..references.context import Context
from ..references.forecast import forecast
from ..references.population import (
    NEAR,
    SEARCH_COST,
    Population,
    StandIn,
    needs_chains,
    plain,
    prior_population,
)
from ..smc.annealing import Positions, allowed_lag, wander, without_stragglers
from ..smc.kernels.hmc import HMC
from ..smc.metric import FEW_LATENTS
from ..smc.target import concatenate
from ..smc.weights import effective_size, from_log
from .limits import StartLimits

AGREEMENT = 0.3  # effective share of the weights from one level's stage to another's
REVIVAL = 2.0  # gain in tempered log L that marks a point as suppressed by the coarser level
SETTLING_MOVES = 4  # on a near stand-in, before it is judged
DEAD_LEVELS = 6  # tried before giving up on a likelihood that is zero everywhere
BLAMED = 32  # draws whose sites are looked at, to name the one at fault


def _prepare(
    context: Context, stand_in: StandIn, old: Population | None, limits: StartLimits
) -> None:
    """Forecast the time left, and let the other cores compile the levels that will judge it."""
    runner, problem, level = context.runner, context.problem, stand_in.level
    chains = bool(old and isinstance(old.kernel, HMC))
    chains = chains or (needs_chains(problem, level) and not (old and old.integrated))
    forecast(context, level, chains)
    if chains and problem.at(level).differentiation is not None:
        runner.corrected(stand_in.correction).prepare_with(Problem.prepare_gradient, level)
    elif stand_in.correction is None:
        runner.prepare({level: math.inf})
    runner.prepare(dict.fromkeys(limits.steps(stand_in.start).values(), COMPARED))


def _nothing_alive(context: Context, population: Population) -> MISMCError:
    solver, z = context.problem.at(population.stand_in.level), population.states.z
    failed = {name: np.sum(~np.isfinite(own)) for name, own in solver.factors(z[:BLAMED]).items()}
    sites = [name for name, count in failed.items() if count == max(failed.values())]
    return MISMCError(
        f"The log likelihood of site {', '.join(map(repr, sites))} is NaN or infinite for all "
        f"{len(z)} prior draws at {solver.label}.{solver.last_failures()} Check the solver and the "
        "data, or move the prior to where the model works. If only fine levels fail, set `finest`."
    )


def _first_alive(context: Context, first: Level, limits: StartLimits) -> Population:
    """Draws from the prior on this level, or on finer ones while the likelihood is zero."""
    level, dead = first, list[Population]()
    while limits.allows(level) or not dead:
        population = prior_population(context, plain(level))
        if np.isfinite(population.states.log_likelihood).any():
            return population
        dead.append(population)
        dear = (
            len(dead) > 2 and len(population.states.z) * context.problem.cost(level) > SEARCH_COST
        )
        higher = tuple(np.minimum(np.add(level, 1), limits.cap).astype(int).tolist())
        if higher == level or dear or len(dead) == DEAD_LEVELS:
            break
        level = higher
    raise _nothing_alive(context, dead[0])


def first_population(context: Context, limits: StartLimits) -> Population:
    problem, rng, kernel = context.problem, context.stream("nesting"), context.settings.kernel
    if kernel and kernel.needs_gradient and problem.at(problem.start).differentiation is None:
        raise OptionError(
            f"kernel={kernel.name!r} needs gradients, and the likelihood has none: it calls a "
            "black box without `vjp`, or a while loop. Use 'auto', 'pcn' or 'rwm'."
        )
    _prepare(context, plain(problem.start), None, limits)
    # The guard asks these if the start stays, and the search for a higher one does otherwise.
    second = (shifted(fine, axis) for axis, fine in limits.steps(problem.start).items())
    context.runner.prepare(dict.fromkeys(filter(limits.allows, second), COMPARED))
    for fine in problem.refinements(problem.start).values():
        check_nested(problem, problem.start, fine, rng, {fine: COMPARED})
    return _first_alive(context, problem.start, limits)


def suppressed(
    stage: Positions, rows: Array, finer: Array, temperature: float, margin: float = 1.0
) -> bool:
    """Whether a finer level puts some of these points well up, and among the better half."""
    gain = temperature * (finer - stage.log_likelihood[rows])
    alive = stage.log_likelihood[np.isfinite(stage.log_likelihood)]
    usual = max(np.median(gain[np.isfinite(gain)]), 0.0) if np.isfinite(gain).any() else 0.0
    # With many latents there are chains, and none is dropped for lagging by less than this.
    size = stage.z.shape[1]
    least = max(REVIVAL, allowed_lag(size) * (size > FEW_LATENTS))
    return bool(((gain > margin * least + min(usual, REVIVAL)) & (finer > np.median(alive))).any())


def with_next_temperatures(trail: list[Positions]) -> list[tuple[Positions, float]]:
    return list(zip(trail, [*(stage.temperature for stage in trail[1:]), 1.0], strict=True))


def _settled(context: Context, population: Population, better: StandIn) -> Population:
    _, (*trail, last), _, kernel, geometry, _ = population
    assert kernel is not None
    assert geometry is not None
    target, rng = better.target(context.runner), context.stream("settling")
    last, states = wander(kernel, target, last, geometry, SETTLING_MOVES, rng)
    latest = without_stragglers(concatenate(states[-2:]))
    return Population(better, [*trail, last], latest, kernel, geometry)


def move_to(
    context: Context, population: Population, better: StandIn, limits: StartLimits
) -> Population:
    """Chains go straight to a near stand-in. Their trail stays, for the guard to judge."""
    _prepare(context, better, population, limits)
    level, states = population.stand_in.level, population.states
    local = better.level == level and better.has_trend  # which tells nothing of the earlier stages
    if population.kernel and (local or better.gap(context.runner, level, states) < NEAR):
        return _settled(context, population, better)
    return resumed(context, population, better, limits)


def resumed(
    context: Context, population: Population, better: StandIn, limits: StartLimits
) -> Population:
    """Back to the first stage whose successor the better stand-in would have changed."""
    old, rng, moved = population.stand_in, context.stream("moving"), None
    workload = COMPARED if population.kernel else math.inf  # particles go on with this program
    for stage, temperature in with_next_temperatures(population.trail):
        states = better.lift(context.runner, stage.z, old.level, rng, workload)
        if not np.isfinite(finer := states.log_likelihood).any():
            break
        trail = [*(moved.trail if moved else ()), stage._replace(z=states.z, log_likelihood=finer)]
        moved = Population(better, trail, states, population.kernel)
        alive = np.isfinite(stage.log_likelihood)
        weights = from_log(temperature * (finer - stage.log_likelihood)[alive])
        apart = effective_size(weights) < AGREEMENT * alive.sum()
        if apart or suppressed(stage, np.arange(len(finer)), finer, temperature):
            break
    return moved or _first_alive(context, better.start, limits)
