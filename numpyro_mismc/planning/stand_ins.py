"""Judge a stand-in by the weights from its posterior to the next levels', and mend it.

A start that is too coarse has a posterior that misses the fine one, so the increments must cancel
it and their variance explodes. One that is too fine wastes the cheap levels. Where the start must
rise and Hamiltonian chains would find it dear, they stay below it and learn their level's error.
"""

from collections import Counter

import numpy as np
from scipy.special import logsumexp

from ..arrays import HUGE, Array, Level, finite, likelihood_ratio, shifted, spread
from ..execution.runner import Runner
from ..model.nesting import check_nested
from ..model.problem import STEP_COST, Problem
from ..model.programs import COMPILE_COST
from ..model.solver import COMPARED
from ..options import RMISMC
from ..references.chains.moves import MOVE_COST
from ..references.context import Context
from ..references.population import DEAR_SOLVE, DROPPED, NEAR, Population, StandIn, plain
from ..smc.annealing import wander, without_stragglers
from ..smc.kernels.hmc import HMC
from ..smc.sample import Sample, unweighted
from ..smc.target import Particles, concatenate
from ..smc.weights import resample
from .correcting import (
    SHIFT_POINTS,
    blank,
    learned,
    points_to_regress,
    with_output_errors,
    with_tangents,
)
from .extrapolating import learned_extrapolation
from .limits import CHEAP_SOLVE, StartLimits

JUDGED, BLACK_BOX_JUDGED, FEWEST_JUDGED = 256, 64, 16  # points that are solved at the next level
# States that judge a correction's last attempt. Rising costs severalfold, and among fewer a single
# heavy weight would decide it.
LAST_JUDGED = 1024
# Weights of relative variance V lengthen the run by about 4 V, with the finer increments and the
# tails that a small sample misses. So a point that costs c times more pays from V = (c - 1) / 4. It
# is held between limits, as a small V is not worth a compilation and a large one is unsafe.
LENGTHENING, VARIANCE_LIMITS = 4, (0.25, 0.6)
# A correction that can be learned no better is kept up to this V, an effective share of 40%. Its
# weights cancel nothing, so they lengthen the run by only V, or twice that with unseen tails.
MOST_CORRECTED, CORRECTED_LENGTHENING = 1.5, 2
LEAST_VARIANCE = 0.05  # the lower limit where a compilation is not needed, or counts for little
LONG_RUN = 1e5  # effective draws, from which a run takes far longer than any more of the pilot
RARE_WEIGHTS = 3  # factor on V, for those so rare and heavy that only a long run meets them
SECOND_LOOK = 3  # factor on the limit once a reference is made, as rising then wastes that work
MOVE_SOLVES = 30  # about as many as one move of a chain costs
MOST_DROPPED = 0.002  # share of the points that a finer level may all but drop: a tenth of `tol`
HOPELESS_GAP = 4.0  # sd of the change in log L, at which a level is passed over untried
MOST_LEVELS = 3  # risen at once; the points say little of any beyond
# The cost of one solve of the start for each effective draw, from which extrapolating repays its
# larger programs. The whole run, with its increments, costs some twenty times as much.
DEAR_RUN = COMPILE_COST / 2
LEAST_GAIN = 0.8  # times coarse cost / fine cost: the share of a gap that a correction must remove
# Attempts to correct one level to another, as multiples of the points that the first needs. That
# one moves the chains, and so changes the second.
CORRECTIONS = (1, 3)


def too_far(change: Array, limit: float, slack: float = 1.0) -> bool:
    """Whether these changes in log L give weights whose relative variance is past the limit."""
    ratio = likelihood_ratio(change)
    variance = np.mean((ratio - 1) ** 2) / ratio.mean() ** 2
    # Where the finer level all but drops some points, it has as much mass where no point goes.
    lost = np.mean((change < np.median(change) - DROPPED) & (change > -HUGE))
    return lost > MOST_DROPPED or not variance < slack * limit


def variance_limit(cost_ratio: float, least: float = VARIANCE_LIMITS[0]) -> float:
    """From which an increment costs more than rising to points that are this much dearer."""
    return float(np.clip((cost_ratio - 1) / LENGTHENING, least, VARIANCE_LIMITS[1]))


def move_cost(solve: float) -> float:
    """Of one chain, before its trajectories are tuned."""
    return MOVE_COST + MOVE_SOLVES * solve


def start_limit(problem: Problem, here: StandIn, level: Level, fine: Level, draws: float) -> float:
    """The weights' relative variance from which the start should rise from `level` to `fine`."""
    cost, ratio = problem.cost, problem.cost(fine) / problem.cost(level)
    if here.has_trend:
        # The chains stay where they are, and their trend takes up most of the increment.
        move = move_cost(cost(here.level))
        return variance_limit((move + cost(fine)) / (move + cost(level)), LEAST_VARIANCE)
    if draws > LONG_RUN and problem.at(level).layout == problem.at(fine).layout:
        return variance_limit(ratio, LEAST_VARIANCE) / RARE_WEIGHTS
    return variance_limit(ratio)


class Mender:
    """Each mend raises a level within `limits`, extrapolates one more direction, or uses up one of
    the CORRECTIONS."""

    def __init__(self, context: Context) -> None:
        self.context, self.limits = context, StartLimits(context.problem, context.settings.method)
        self._attempts: Counter[tuple[Level, Level, bool]] = Counter()

    @property
    def runner(self) -> Runner:
        return self.context.runner

    @property
    def problem(self) -> Problem:
        return self.context.problem

    def _levels_needed(self, here: StandIn, sample: Sample, slack: float = 1.0) -> list[Level]:
        """The levels above the start that its sample calls for; none if it will do.

        Each level tried costs a compilation, so those that will plainly fail too are passed over.
        They are judged on the present points, which overstates their gaps.
        """
        problem, rng = self.problem, self.context.stream("levels")
        level, path = here.start, list[Level]()
        draws = self.context.settings.goal.draws_needed(problem, sample.moments[1])
        most = JUDGED if problem.cost(level) > DEAR_SOLVE else LAST_JUDGED
        count = min(BLACK_BOX_JUDGED if problem.is_black_box else most, len(sample.weights))
        points = sample.particles.take(resample(sample.weights[None], count, rng))
        for _ in range(MOST_LEVELS):
            steps, higher = self.limits.steps(level), level
            self.runner.prepare(dict.fromkeys(steps.values(), COMPARED))
            dearest = max(steps.values(), key=problem.cost, default=level)
            count = problem.affordable(dearest, FEWEST_JUDGED, most)
            points = points.take(np.arange(0, len(points.z), -(-len(points.z) // count)))
            for axis, fine in steps.items():
                finer = plain(fine).lift(self.runner, points.z, level, rng)
                change = finite(finer.log_likelihood - points.log_likelihood)
                rises = too_far(change, start_limit(problem, here, level, fine, draws), slack)
                if path and problem.cost(fine) > CHEAP_SOLVE:
                    rises &= spread(change) > HOPELESS_GAP
                if rises:
                    self.limits.record(level, axis, float(np.sqrt(np.mean(change**2))))
                    higher = shifted(higher, axis)
            if higher == level:
                break
            compared = [*path, higher, *[level] * bool(here.correction)]
            check_nested(problem, level, higher, rng, dict.fromkeys(compared, COMPARED))
            points = plain(higher).lift(self.runner, points.z, level, rng)
            path.append(level := higher)
        return path

    def _may_correct(self, population: Population, start: Level) -> bool:
        """A kernel that the user named moves on the model itself."""
        method, named, *_ = self.context.settings
        own, theirs = (self.problem.at(v).layout for v in (population.stand_in.level, start))
        usual = isinstance(population.kernel, HMC) and method.allows_chains and not named
        return usual and own == theirs and self.problem.cost(start) > CHEAP_SOLVE

    def _more_states(self, population: Population, count: int) -> Particles:
        here, (*_, last), states, kernel, geometry, _ = population
        if (moves := -(-(count - len(states.z)) // len(last.z))) <= 0:
            return states
        assert kernel is not None
        assert geometry is not None
        target, rng = here.target(self.runner), self.context.stream("more states")
        more = concatenate(wander(kernel, target, last, geometry, moves, rng)[1])
        return concatenate([states, without_stragglers(more)])

    def _corrected(self, population: Population, start: Level) -> StandIn | None:
        """The population's own level, corrected to stand for `start`; None if that gains little."""
        level, cost = population.stand_in.level, self.problem.cost
        near = plain(start).gap(self.runner, level, population.states) < NEAR
        tried = self._attempts[attempt := (level, start, near)]
        self._attempts[attempt] += 1
        if tried >= len(CORRECTIONS):
            return None
        form, z = blank(self.problem, level), population.states.z[-SHIFT_POINTS:]
        # A regression takes many points, wasted unless they lie where the chains will stay.
        # The first attempt's cost decides, or a second could trade a regression for a mere tangent.
        if near and (count := points_to_regress(form, z.shape[1])) * cost(start) < STEP_COST:
            z = self._more_states(population, CORRECTIONS[tried] * int(count)).z
            # Chain after chain, so that the last rows are independent of the first.
            z = z.reshape(-1, *population.trail[-1].z.shape).swapaxes(0, 1).reshape(z.shape)
        elif near or (cost(start) > DEAR_SOLVE and population.stand_in.correction):
            form = with_tangents(self.runner, form, start, population.states.z)
        truth, own = (self.runner.solve(v, z, workload=len(z)) for v in (start, level))
        correction, left = learned(self.runner, form, start, z, truth)
        gap = spread(truth.log_likelihood - own.log_likelihood)
        most = (1 - LEAST_GAIN * cost(level) / cost(start)) * gap
        return StandIn(level, start, correction) if left < min(most, HOPELESS_GAP) else None

    def _extrapolates(self, population: Population, start: Level) -> bool:
        """Whether it has just begun to, since the start would otherwise be dear."""
        (method, named, goal, _), problem = self.context.settings, self.problem
        wanted = isinstance(method, RMISMC) and method.extrapolate and not method.draws_indices
        if not (wanted and method.allows_chains) or named or problem.is_black_box:
            return False
        if goal.typical_draws * problem.cost(start) < DEAR_RUN:
            return False
        level, z = population.stand_in.level, population.states.z
        if found := learned_extrapolation(self.runner, level, start, self.limits.allows, z):
            self.context.extrapolate(found)
        return found is not None

    def _learned_out(self, here: StandIn) -> bool:
        return self._attempts[here.level, here.start, True] >= len(CORRECTIONS)

    def _weight_limit(self, here: StandIn) -> float:
        """Of the weights up to the start: worth another correction, or else the chains' rising."""
        coarse, fine = map(self.problem.cost, (here.level, here.start))
        limit = variance_limit(fine / coarse)
        if not self._learned_out(here):
            return limit
        saving = move_cost(fine) / (move_cost(coarse) + fine)
        return float(np.clip((saving - 1) / CORRECTED_LENGTHENING, limit, MOST_CORRECTED))

    def _misses_start(
        self, here: StandIn, states: Particles, true: Particles, limit: float
    ) -> bool:
        change = finite(true.log_likelihood - states.log_likelihood[-len(true.z) :])
        scale = logsumexp(change) - np.log(len(change))  # a constant factor does no harm here
        return too_far(change - scale, limit)

    def _refined(
        self, population: Population, states: Particles, true: Particles
    ) -> StandIn | None:
        """A shift that will do is still worth a trend, which takes no new compilation."""
        here = population.stand_in
        if not (here.correction and here.correction.trends) or here.has_trend:
            return None
        if not self._misses_start(here, states, true, LEAST_VARIANCE):
            return None
        better = self._corrected(population, here.start)
        return better if better and better.has_trend else None

    def mend(self, population: Population) -> StandIn | None:
        """A better stand-in, or None if the weights to the start and beyond vary little."""
        here = population.stand_in
        states = self._more_states(population, LAST_JUDGED * self._learned_out(here))
        true = here.at_start(self.runner, states)
        if self._misses_start(here, states, true, self._weight_limit(here)):
            path = [here.start]
        elif not (path := self._levels_needed(here, unweighted(true))):
            return self._refined(population, states, true)
        start = path[-1]
        if self._extrapolates(population, start):
            return self.mend(population)
        if not self._may_correct(population, start):
            return plain(start)
        if here.level == here.start and len(path) > 1:  # the points fit too badly to judge one by
            form, z = blank(self.problem, path[-2]), states.z[-SHIFT_POINTS:]
            truth = self.runner.solve(start, z, workload=len(z))
            shifts = with_output_errors(self.runner, form, start, z, truth)
            return StandIn(form.level, start, shifts)
        # A blank correction has the shapes of a later one, which then compiles nothing.
        risen = StandIn(start, start, blank(self.problem, start))
        return self._corrected(population, start) or risen

    def recheck(self, here: StandIn, sample: Sample) -> StandIn | None:
        """The same on a reference's own sample, which may reach where the population did not."""
        path = self._levels_needed(here, sample, SECOND_LOOK)
        return self.raised(here, path[-1]) if path else None

    def raised(self, here: StandIn, start: Level) -> StandIn | None:
        """None if the start is there already, or may not go so far."""
        if start == here.start or not self.limits.allows(start):
            return None
        same = self.problem.at(start).layout == self.problem.at(here.level).layout
        return here._replace(start=start) if here.correction and same else plain(start)
