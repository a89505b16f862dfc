"""SMC at one level, and multilevel SMC up to one level. Both leave that level's bias."""

import numpy as np

from ..arrays import Array, Level
from ..planning.limits import given_level
from ..planning.plan import Plan
from ..planning.study import ConvergenceStudy
from ..smc.islands import Schedule
from ..smc.multilevel import diagonal_levels
from ..smc.target import Term, single
from .allocation import HEADROOM, Allocation, Design, Round, Strata

BIAS_SHARE, KEPT_BIAS_SHARE = 0.6, 0.8  # of `tol`, that a level is chosen for, and kept up to
SMALLEST_POPULATION = 8  # particles; the first has four times as many, as it is tempered
LARGEST_POPULATION, POPULATION_BYTES = 2**14, 2**27  # past these, more runs are made instead


class SingleLevel(Design):
    @property
    def chooses_level(self) -> bool:
        """A level that the user gave is the target of `tol`, though its bias is still reported."""
        return getattr(self.method, "level", None) is None

    def candidates(self, study: ConvergenceStudy) -> Array:
        return study.costs.allowed

    def _level(self, this: Round) -> Level:
        if (given := given_level(this.study.problem, self.method)) is not None:
            return given
        # A change of level discards the islands so far, so only a time limit starts coarse.
        study, tolerances = this.study, this.tolerances if self.goal.max_time else this.aim
        if this.previous is not None:
            level = this.previous.terms[0].top
            if (study.left_out(~study.lattice.box(level)) <= KEPT_BIAS_SHARE * tolerances).all():
                return level
        return study.coarsest_level(BIAS_SHARE * tolerances, self.candidates(study))

    def _budget(self, this: Round, level: Level) -> Array:
        bias = this.study.left_out(~this.study.lattice.box(level))
        return HEADROOM * self.variance_budget(this.tolerances, bias)

    def _allocation(
        self, this: Round, level: Level, guess: Strata, populations: tuple[int, ...] = ()
    ) -> Allocation:
        study, term = this.study, single(level)
        size = populations[0] if populations else study.plan.base.size
        if this.previous and this.previous.count(term):
            point = study.scales.measure(this.term_stats[term], study.plan.base)
            guess = guess._replace(variance=point.variance[None], exponent=point.exponent[None])
            guess = guess._replace(fewest=np.maximum(guess.fewest, point.islands))
        islands = guess.islands(self._budget(this, level), self.fine_below(this))
        one, inside = np.ones(1), study.lattice.box(level)
        totals = float(islands[0] * guess.cost[0]), float(islands[0]) * size
        by_row = inside.astype(float), ~inside, inside.astype(float)
        return Allocation((term,), islands, one, one, *totals, *by_row, populations=populations)

    def allocate(self, this: Round) -> Allocation:
        study, level = this.study, self._level(this)
        row = study.lattice.rows.get(level, -1)
        cost = study.costs.level[[row]] * study.plan.solves(study.plan.base)
        guess = this.strata(np.array([0]), self.fewest_islands(study))
        guess = guess._replace(cost=cost + study.plan.move_cost(study.problem), shared=False)
        return self._allocation(this, level, guess)

    def variance_budget(self, tolerances: Array, bias: Array) -> Array:
        return super().variance_budget(tolerances, bias * self.chooses_level)

    def error(self, mcse: Array, bias: Array) -> Array:
        return super().error(mcse, bias * self.chooses_level)

    def schedule(self, plan: Plan, allocation: Allocation, term: Term) -> Schedule:
        return plan.base


class Multilevel(SingleLevel):
    """An island is one whole run. Population l serves increment l + 1, and N_l is proportional
    to sqrt(V_{l+1} / C_l).
    """

    def candidates(self, study: ConvergenceStudy) -> Array:
        return study.costs.allowed & study.lattice.diagonal

    def _strata(self, study: ConvergenceStudy, level: Level) -> Strata:
        """One row for each population, of one particle."""
        lattice, base = study.lattice, study.plan.base._replace(size=1, recycle=False)
        levels = diagonal_levels(lattice.start, level)
        sizes = np.array(
            [np.sqrt(study.moments.second_moment[lattice.box(v)]).sum(axis=0) for v in levels]
        )
        solves = study.costs.level[[lattice.rows[v] for v in levels]]
        count = max(len(levels) - 1, 1)
        variance = np.diff(sizes, axis=0) ** 2 if len(levels) > 1 else np.zeros_like(sizes)
        variance[0] += study.moments.second_moment[0]
        cost = solves[:count] * study.plan.solves(base._replace(stages=base.stages[-1:]))
        cost[0] = solves[0] * study.plan.solves(base)
        cost[: len(levels) - 1] += solves[1:]
        fewest = np.full(count, SMALLEST_POPULATION)
        fewest[0] = max(study.plan.base.size, 4 * SMALLEST_POPULATION)
        # Twice the variance of independent particles, for what resampling leaves of them.
        return Strata(2 * variance, np.ones_like(variance), cost, fewest, np.zeros(count, bool))

    def allocate(self, this: Round) -> Allocation:
        study, level = this.study, self._level(this)
        strata = self._strata(study, level)
        if this.previous is not None and this.previous.count(single(level)):
            populations = np.array(this.previous.populations)
        else:
            final = this if self.goal.max_time else this._replace(tolerances=this.aim)
            wanted = strata.islands(self.method.runs * self._budget(final, level), 0.0)
            row = 8 * (study.problem.at(study.lattice.start).layout.size + 2 * study.groups.width)
            largest = min(LARGEST_POPULATION, POPULATION_BYTES // row)
            wanted = np.maximum(wanted * min(largest / wanted[0], 1.0), strata.fewest)
            populations = np.maximum.accumulate(wanted[::-1])[::-1].astype(int)
        variance = strata.variance_of(populations)[None]
        cost = np.array([populations @ strata.cost])
        guess = Strata(
            variance, strata.exponent[:1], cost, np.array([self.method.runs]), np.zeros(1, bool)
        )
        return self._allocation(this, level, guess, tuple(populations.tolist()))

    def schedule(self, plan: Plan, allocation: Allocation, term: Term) -> Schedule:
        first, *later = allocation.populations
        return plan.base._replace(size=first, recycle=False, populations=(*later, 0))

    def island_cost(self, study: ConvergenceStudy, allocation: Allocation, term: Term) -> float:
        return allocation.cost / float(allocation.islands[0])
