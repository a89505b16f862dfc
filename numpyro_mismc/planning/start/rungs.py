"""The ladder of likelihoods that chains climb, and how to tell whether a rung is high enough.

A rung is a level, or a coarse one that is corrected to stand in for a finer. It is high enough if
weights from its posterior to the next levels' vary little.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from ...arrays import HUGE, NORMAL_IQR, Array, Level, Rng, finite, likelihood_ratio, shifted
from ...execution.runner import Runner
from ...model.correction import Correction
from ...model.nesting import check_nested
from ...model.problem import Problem
from ...references.chains.annealing import Population
from ...references.chains.moves import CHAINS, MOVE_COST
from ...smc.target import CoupledTarget, Particles, single, unscaled
from .correcting import blank, learned, spread, with_output_errors
from .limits import StartLimits

CHEAP_SOLVE = 1e4  # cost, up to which a whole run of chains takes less than compiling their level
DEAR_SOLVE = 1e5  # cost, from which fewer chains anneal, and fewer states judge a level
COMPARED = 1024  # solves expected at a level that is only compared, so it is not optimised
MOVES, FEW_MOVES = 12, 4  # whose states do; enough to show a share of MOST_DROPPED
# Weights of relative variance V lengthen the chains by about 4 V, with the finer increments and the
# tails that a small sample misses. So a state that costs c times more pays from V = (c - 1) / 4. It
# is held between limits, as a small V is not worth a compilation and a large one is unsafe.
LENGTHENING, VARIANCE_LIMITS = 4, (0.25, 0.6)
LEAST_VARIANCE = 0.05  # the lower limit where a compilation is not needed, or counts for little
RARE_WEIGHTS = 3  # factor on V, for those so rare and heavy that only a long run meets them
MOVE_SOLVES = 30  # about as many as one move of a chain costs
DROPPED, MOST_DROPPED = 4.0, 0.005  # a fall in log L, and the share of states that may have it
OUTLYING = 4.0  # sds of the changes in log L, beyond which such a fall is no part of their bulk
LIGHTEST_MODE = 0.01  # share of the states; less than one chain of 64
HOPELESS_GAP = 4.0  # sd of the change in log L, at which a level is passed over untried
LONGEST_LEAP = 3  # levels passed at once; the chains say little of any beyond
LEAST_GAIN = 0.8  # times coarse cost / fine cost: the share of a gap that a correction must remove


class Rung(NamedTuple):
    level: Level  # that is solved
    start: Level  # that it stands for
    correction: Correction | None = None

    def target(self, runner: Runner) -> CoupledTarget:
        """Its likelihood alone, tempered from the prior."""
        runner = runner.corrected(self.correction)
        config, term = unscaled(runner.problem, self.level), single(self.level)
        return CoupledTarget(runner.problem, config, term, runner.solve, runner.integrate)


class Sample(NamedTuple):
    """The points that rungs are judged on."""

    z: Array
    log_likelihood: Array
    rough: bool  # they have not warmed up, so only the bulk of them counts

    def change_to(self, finer: Array) -> Array:
        change = finite(finer - self.log_likelihood)
        return _bulk(change) if self.rough else change


def best_of(population: Population) -> Sample:
    """An unsettled population may have chains in modes of no weight."""
    best = np.sort(np.argsort(-population.log_likelihood)[: CHAINS // 2])
    return Sample(population.z[best], population.log_likelihood[best], True)


def latest_of(states: Particles, solve_cost: float, fewest: int = 0) -> Sample:
    """Chain after chain, so that the last rows are independent of the first."""
    moves = max(FEW_MOVES if solve_cost > DEAR_SOLVE else MOVES, -(-fewest // CHAINS))
    count = min(moves * CHAINS, len(states.z))
    rows = np.arange(-count, 0).reshape(-1, CHAINS).T.ravel()
    return Sample(states.z[rows], states.log_likelihood[rows], False)


def _log_likelihood(runner: Runner, level: Level, z: Array) -> Array:
    """A failed solve has zero likelihood."""
    values = runner.solve(level, z, None, COMPARED).log_likelihood
    return np.where(np.isfinite(values), values, -np.inf)


def lifted(runner: Runner, z: Array, coarse: Level, fine: Level, rng: Rng) -> tuple[Array, Array]:
    """The points in a finer level's coordinates, and their log likelihoods there."""
    solve = partial(runner.solve, workload=COMPARED)
    target = CoupledTarget(runner.problem, unscaled(runner.problem, coarse), single(fine), solve)
    z = target.extend(z, coarse, rng)
    return target.at_corner(z, fine), target.evaluate(z).log_likelihood


def _bulk(change: Array) -> Array:
    """Normal quantiles with the median and the quartiles of `change`."""
    low, middle, high = np.quantile(change, [0.25, 0.5, 0.75])
    return middle + (high - low) / NORMAL_IQR * ndtri((np.arange(len(change)) + 0.5) / len(change))


def too_far(change: Array, limit: float) -> bool:
    """Whether these changes in log L give weights whose relative variance is past the limit."""
    ratio = likelihood_ratio(change)
    variance = np.mean((ratio - 1) ** 2) / ratio.mean() ** 2
    # Where the finer level all but drops some states, it has as much mass where no state goes.
    lost = np.mean((change < np.median(change) - DROPPED) & (change > -HUGE))
    return lost > MOST_DROPPED or not variance < limit


def variance_limit(cost_ratio: float, least: float = VARIANCE_LIMITS[0]) -> float:
    """From which an increment costs more than rising to states that are this much dearer."""
    return float(np.clip((cost_ratio - 1) / LENGTHENING, least, VARIANCE_LIMITS[1]))


def start_limit(problem: Problem, rung: Rung, level: Level, fine: Level, long_run: bool) -> float:
    """The weights' relative variance from which the start should rise from `level` to `fine`."""
    cost, ratio = problem.cost, problem.cost(fine) / problem.cost(level)
    if rung.correction and any(own.slopes.any() for own in rung.correction.trends.values()):
        # The chains stay where they are, and their trend takes up most of the increment.
        move = MOVE_COST + MOVE_SOLVES * cost(rung.level)
        return variance_limit((move + cost(fine)) / (move + cost(level)), LEAST_VARIANCE)
    if long_run and problem.at(level).layout == problem.at(fine).layout:
        return variance_limit(ratio, LEAST_VARIANCE) / RARE_WEIGHTS
    return variance_limit(ratio)


def _leap(runner: Runner, rung: Rung, sample: Sample, limits: StartLimits, rng: Rng) -> list[Level]:
    """The levels above the rung's start, up to the one to anneal at next.

    Each level tried costs a compilation, so those that will plainly fail too are passed over. They
    are judged on the present chains, which overstates their gaps.
    """
    problem, level, path = runner.problem, rung.start, []
    for _ in range(LONGEST_LEAP):
        steps, higher = limits.steps(level), level
        runner.prepare(dict.fromkeys(steps.values(), COMPARED))
        for axis, fine in steps.items():
            change = sample.change_to(lifted(runner, sample.z, level, fine, rng)[1])
            rises = too_far(change, start_limit(problem, rung, level, fine, limits.long_run))
            if level != rung.start and problem.cost(fine) > CHEAP_SOLVE:
                rises &= change.std() > HOPELESS_GAP
            if rises:
                limits.record(level, axis, float(np.sqrt(np.mean(change**2))))
                higher = shifted(higher, axis)
        if higher == level:
            break
        check_nested(problem, level, higher, rng, dict.fromkeys((level, higher), COMPARED))
        sample = Sample(*lifted(runner, sample.z, level, higher, rng), sample.rough)
        path.append(level := higher)
    return path


def levels_to_pass(
    runner: Runner, rung: Rung, sample: Sample, limits: StartLimits, rng: Rng
) -> list[Level]:
    """The levels above the rung's, up to the start that its chains call for; none if it will do."""
    if rung.start == rung.level:
        return _leap(runner, rung, sample, limits, rng)
    true = _log_likelihood(runner, rung.start, sample.z)
    change = sample.change_to(true)
    scale = logsumexp(change) - np.log(len(change))  # a constant factor does no harm here
    ratio = runner.problem.cost(rung.start) / runner.problem.cost(rung.level)
    if too_far(change - scale, variance_limit(ratio)):
        return [rung.start]
    return _leap(runner, rung, sample._replace(log_likelihood=true), limits, rng)[-1:]


def may_correct(problem: Problem, level: Level, fine: Level) -> bool:
    return problem.cost(fine) > CHEAP_SOLVE and problem.at(fine).layout == problem.at(level).layout


def corrected_rung(runner: Runner, rung: Rung, path: list[Level], z: Array) -> Rung | None:
    """The level before the path's end, corrected to stand for it; None if that gains little."""
    problem, (coarse, fine) = runner.problem, [rung.level, *path][-2:]
    if coarse != rung.level:  # these chains fit the data too badly to judge it by, so just try
        return Rung(coarse, fine, with_output_errors(runner, blank(problem, coarse), fine, z))
    truth, plain = (_log_likelihood(runner, level, z) for level in (fine, coarse))
    correction, left = learned(runner, coarse, fine, z, truth)
    most = (1 - LEAST_GAIN * problem.cost(coarse) / problem.cost(fine)) * spread(truth - plain)
    return Rung(coarse, fine, correction) if left < min(most, HOPELESS_GAP) else None


def gap_to(runner: Runner, rung: Rung, sample: Sample) -> float:
    """The spread of the log weights from the sample to a rung with the same latents.

    It is infinite if that rung drops some warmed-up points, as it would a mode that it suppresses,
    or most of the rough ones.
    """
    there = _log_likelihood(runner.corrected(rung.correction), rung.level, sample.z)
    gaps = finite(there - sample.log_likelihood)
    dropped = gaps <= max(np.median(gaps) - OUTLYING * spread(gaps) - DROPPED, -HUGE)
    return np.inf if dropped.mean() > (0.5 if sample.rough else LIGHTEST_MODE) else spread(gaps)


def at_start(runner: Runner, rung: Rung, states: Particles) -> Particles:
    """Some states, with the start's quantities: a correction mends the likelihood alone."""
    if rung.level == rung.start:
        return states
    solve = partial(runner.solve, workload=COMPARED)
    target = CoupledTarget(runner.problem, rung.target(runner).config, single(rung.start), solve)
    return target.evaluate(latest_of(states, np.inf).z)
