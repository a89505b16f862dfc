"""Bring chains to the coarsest level from which weighting reaches the finer ones.

Annealing begins at the coarsest level. If a finer one is needed, annealing resumes there from the
last temperature at which the two agreed. So the cheap level does the early work, and a region that
it goes on to suppress is still populated when the finer level takes over.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..arrays import Array, Level, shifted
from ..execution.runner import Runner
from ..options import HMC, PCN, Kernel
from ..references.annealing import Population, anneal, from_prior
from ..references.chains import CHAINS
from ..references.modes import settle
from ..references.settling import Settled
from ..references.tuning import Geometry
from ..smc.gaussian import effective_size, from_log
from ..smc.reference import PRIOR
from ..smc.target import CoupledTarget, Frame, Particles, single
from .ascent import Ascent
from .explore import Explorer
from .nesting import check_nested

CHEAP_SOLVE = 1e4  # cost, up to which a whole run of chains takes less than compiling their level
DEAR_SOLVE = 1e5  # cost, from which annealing uses no more chains than the run does
COMPARED = 1024  # solves expected at a level that is only compared, which makes it a draft
# Weights of relative variance V lengthen the chains by about 4 V, with the finer increments and the
# tails that a small sample misses. So a level that costs c times more pays from V = (c - 1) / 4. It
# is held between these limits, as a small V is not worth a compilation and a large one is unsafe.
VARIANCE_LIMITS = (0.25, 0.6)
DROPPED, MOST_DROPPED = 4.0, 0.005  # a fall in log L, and the share of states that may have it
HOPELESS_GAP = 4.0  # sd of the change in log L, at which a level is passed over untried
LONGEST_LEAP = 3  # levels passed at once
AGREEMENT = 0.3  # effective share of the weights from one level's stage to another's
REVIVAL = 2.0  # gain in tempered log L that marks a chain as held back by the coarser level
GUARD_DEPTH = 2  # levels above the start that are asked about the chains that fell behind
GUARD_SHARE = 0.25  # of each stage's chains, the lowest first
GUARD_SOLVES = 2**14  # at the start level, which the guard may cost in each direction


class Annealed(NamedTuple):
    level: Level
    kernel: Kernel
    trail: list[Population]
    geometry: Geometry


def level_target(runner: Runner, level: Level) -> CoupledTarget:
    """One level alone, tempered from the prior."""
    frame = Frame(level, PRIOR, np.zeros(runner.problem.quantities.size), 0.0)
    return CoupledTarget(runner.problem, frame, single(level), runner.solve, runner.integrate)


def _population_size(runner: Runner, level: Level) -> int:
    """More chains find more modes."""
    return CHAINS if runner.problem.cost(level) > DEAR_SOLVE else 2 * CHAINS


def annealed_from_prior(runner: Runner, level: Level, rng: np.random.Generator) -> Annealed:
    target, count = level_target(runner, level), _population_size(runner, level)
    kernel: Kernel = PCN()
    power = None if runner.problem.at(level).differentiation is None else 1.0
    draws = Explorer(runner, level, rng).draw(target, count, power)
    if draws.gradient is not None:
        alive = draws.gradient[np.isfinite(draws.log_likelihood)]
        # A gradient that is mostly NaN, as from an unguarded jnp.where, is as good as none.
        kernel = HMC() if np.isfinite(alive).all(axis=1).mean() > 0.5 else kernel
    return Annealed(level, kernel, *anneal(kernel, target, from_prior(kernel, draws, count), rng))


def _lifted(
    runner: Runner, z: Array, coarse: Level, fine: Level, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The points in a finer level's coordinates, and their log likelihoods there."""
    frame = Frame(coarse, PRIOR, np.zeros(runner.problem.quantities.size), 0.0)
    solve = partial(runner.solve, demand=COMPARED)
    target = CoupledTarget(runner.problem, frame, single(fine), solve)
    z = target.extend(z, coarse, rng)
    return target.at_corner(z, fine), target.evaluate(z).log_likelihood


def _bulk(change: Array) -> Array:
    """Normal quantiles with the median and the quartiles of `change`."""
    low, middle, high = np.quantile(change, [0.25, 0.5, 0.75])
    return middle + (high - low) / 1.35 * ndtri((np.arange(len(change)) + 0.5) / len(change))


def _too_far(change: Array, cost_ratio: float) -> bool:
    """Whether an increment with these changes in log L costs more than rising does."""
    ratio = np.exp(np.minimum(change, 200.0))
    variance = np.mean((ratio - 1) ** 2) / ratio.mean() ** 2
    # Where the finer level all but drops some states, it has as much mass where no state goes.
    lost = np.mean((change < np.median(change) - DROPPED) & (change > -1e100))
    return lost > MOST_DROPPED or not variance < np.clip((cost_ratio - 1) / 4, *VARIANCE_LIMITS)


def _next_level(
    runner: Runner,
    start: Level,
    states: Population | Particles,
    ascent: Ascent,
    rng: np.random.Generator,
) -> Level:
    """The level to anneal at next, which is `start` if that will do.

    An unsettled population may have chains in modes of no weight, so its best chains count.
    Each level tried costs a compilation, so those that will plainly fail too are passed over. They
    are judged on the present chains, which overstates their gaps.
    """
    problem, level, z, heights = runner.problem, start, states.z, states.log_likelihood
    if isinstance(states, Population):
        best = np.argsort(-heights)[: CHAINS // 2]
        z, heights = z[best], heights[best]
    for _ in range(LONGEST_LEAP):
        steps, higher = ascent.steps(level), level
        runner.prepare(dict.fromkeys(steps.values(), COMPARED))
        for axis, fine in steps.items():
            change = _lifted(runner, z, level, fine, rng)[1] - heights
            change = np.clip(np.nan_to_num(change), -1e100, 1e100)
            change = _bulk(change) if isinstance(states, Population) else change
            rises = _too_far(change, problem.cost(fine) / problem.cost(level))
            if level != start and problem.cost(fine) > CHEAP_SOLVE:
                rises &= change.std() > HOPELESS_GAP
            if rises:
                ascent.record(level, axis, float(np.sqrt(np.mean(change**2))))
                higher = shifted(higher, axis)
        if higher == level:
            return level
        check_nested(problem, level, higher, rng, dict.fromkeys((level, higher), COMPARED))
        (z, heights), level = _lifted(runner, z, level, higher, rng), higher
    return level


def _held_back(stage: Population, rows: Array, finer: Array, temperature: float) -> bool:
    """Whether a finer level puts some of these chains well up, and among the better half."""
    gain = temperature * (finer - stage.log_likelihood[rows])
    alive = stage.log_likelihood[np.isfinite(stage.log_likelihood)]
    usual = max(np.median(gain[np.isfinite(gain)]), 0.0) if np.isfinite(gain).any() else 0.0
    return bool(((gain > REVIVAL + min(usual, REVIVAL)) & (finer > np.median(alive))).any())


def _with_next_temperatures(trail: list[Population]) -> list[tuple[Population, float]]:
    return list(zip(trail, [*(stage.temperature for stage in trail[1:]), 1.0], strict=True))


def _resumed(runner: Runner, here: Annealed, fine: Level, rng: np.random.Generator) -> Annealed:
    """Anneal at a finer level, from the first stage whose successor it would have changed."""
    trail, count = [], _population_size(runner, fine)
    for stage, temperature in _with_next_temperatures(here.trail):
        z, finer = _lifted(runner, stage.z, here.level, fine, rng)
        if not np.isfinite(finer).any():
            break
        trail.append(stage._replace(z=z, log_likelihood=finer))
        alive = np.isfinite(stage.log_likelihood)
        weights = from_log(temperature * (finer - stage.log_likelihood)[alive])
        rows = np.arange(len(z))
        if effective_size(weights) < AGREEMENT * alive.sum() or _held_back(
            stage, rows, finer, temperature
        ):
            break
    if not trail:
        return annealed_from_prior(runner, fine, rng)
    later, geometry = anneal(here.kernel, level_target(runner, fine), trail[-1], rng, count)
    return Annealed(fine, here.kernel, trail + later[1:], geometry)


def _disputing(
    runner: Runner, here: Annealed, ascent: Ascent, rng: np.random.Generator
) -> Level | None:
    """A finer level under which chains that were falling behind would have kept up."""
    problem = runner.problem
    for axis in ascent.steps(here.level):
        deeper = (shifted(here.level, axis, depth) for depth in range(GUARD_DEPTH, 0, -1))
        fine = next(filter(ascent.allows, deeper))
        stages = _with_next_temperatures(here.trail)
        affordable = GUARD_SOLVES * problem.cost(here.level) / problem.cost(fine) / len(stages)
        count = int(np.clip(affordable, 2, GUARD_SHARE * CHAINS))
        rows = [np.argsort(stage.log_likelihood)[:count] for stage, _ in stages]
        z = np.concatenate([stage.z[own] for (stage, _), own in zip(stages, rows, strict=True)])
        finer = _lifted(runner, z, here.level, fine, rng)[1].reshape(len(stages), count)
        for (stage, temperature), own, values in zip(stages, rows, finer, strict=True):
            if _held_back(stage, own, values, temperature):
                return fine
    return None


def _suppresses(runner: Runner, level: Level, scouts: Annealed) -> bool:
    """Whether `level` gives some of a finer level's chains far less weight than the rest."""
    last, problem = scouts.trail[-1], runner.problem
    shared = problem.at(scouts.level).layout.positions(problem.at(level).layout)
    coarse = runner.solve(level, last.z[:, shared], None, COMPARED).log_likelihood
    gain = np.nan_to_num(last.log_likelihood - coarse, nan=np.inf)
    low, middle = np.quantile(np.minimum(gain, 1e100), [0.16, 0.5])
    return bool(gain.max() > min(middle + 4 * (middle - low), 2 * REVIVAL) + REVIVAL)


def climb(
    runner: Runner, first: Level, ascent: Ascent, rng: np.random.Generator
) -> tuple[Level, Settled]:
    """Rise until the next levels agree with this one, on its posterior and on the way there."""
    here = annealed_from_prior(runner, first, rng)
    while True:  # each pass raises the level, which `ascent` bounds
        level = _next_level(runner, here.level, here.trail[-1], ascent, rng)
        if level == here.level and (rival := _disputing(runner, here, ascent, rng)):
            scouts = _resumed(runner, here, rival, rng)
            if _suppresses(runner, level, scouts):
                here = scouts
                continue
        if level == here.level:
            target = level_target(runner, level)
            settled = settle(here.kernel, target, here.trail[-1], here.geometry, rng)
            count = (4 if runner.problem.cost(level) > DEAR_SOLVE else 12) * CHAINS
            latest = settled.states.take(np.arange(len(settled.states.z))[-count:])
            if (level := _next_level(runner, here.level, latest, ascent, rng)) == here.level:
                return level, settled
        here = _resumed(runner, here, level, rng)
