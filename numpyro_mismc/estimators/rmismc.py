"""Randomized multi-index SMC with stratified counts.

Index alpha has an expected count N p_alpha. Where that is enough for an error bar, the count is
fixed. Beyond, the index runs its fewest islands with a probability pi_alpha < 1 and is weighted
by 1 / pi_alpha, so F stays unbiased for the continuum. With M the second moment of an
increment and C its cost, pi is proportional to sqrt(M / C), which under constant rates is the
paper's prod_i 2^(-alpha_i (beta_i + gamma_i) / 2), equation 72.
"""

import numpy as np

from ..arrays import Array, stream
from ..model.programs import COMPILE_COST
from ..options import MISMC, RMISMC
from ..planning.goal import Goal
from ..planning.study import ConvergenceStudy
from .allocation import (
    HEADROOM,
    Allocation,
    Design,
    Round,
    counts_so_far,
    over_increments,
    strata_of,
    threshold,
)
from .mismc import Deterministic

TAIL_SHARE = 0.2  # of the variance; the tail's error is extrapolated, so it should not dominate
DRAWN_TAIL_SHARE = 0.4
RARE = 0.01  # an index this unlikely is planned for as absent
SPARE_LEVELS = 3  # compilations that may be spent beyond `tol` on a truer error bar


def out_of_reach(study: ConvergenceStudy, tolerances: Array) -> Array:
    """Indices too large to run, if they matter. Otherwise they count with the undrawn tail."""
    matters = (study.left_out(~study.costs.allowed) > 0.05 * tolerances).any()
    return ~study.costs.allowed & matters


class Tail:
    """The randomised part of the lattice."""

    def __init__(self, study: ConvergenceStudy, fewest: Array, excluded: Array) -> None:
        self.study, self.counted = study, ~excluded
        self.noise = study.moments.variance / fewest[:, None]
        self.moment = study.moments.mean_square + self.noise
        self.cost = fewest * study.costs.island
        self.odds = np.sqrt(self.moment / self.cost[:, None]) * study.costs.allowed[:, None]

    def variance(self, chance: Array) -> Array:
        """What a typical draw leaves: the rarest indices are absent, the others random."""
        random = (chance >= RARE) & (chance < 1)
        absent = self.study.left_out((chance < RARE) & self.counted)
        return (
            (1 / chance[random] - 1) @ self.moment[random] + self.noise[random].sum(0) + absent**2
        )

    def drawn_variance(self, chance: Array, included: Array) -> Array:
        lucky = included & (chance < 1)
        weight = 1 / chance[lucky]
        absent = self.study.left_out(~included & self.counted)
        return (
            (weight - 1) ** 2 @ self.study.moments.mean_square[lucky]
            + weight**2 @ self.noise[lucky]
            + absent**2
        )

    def reach(self, chance: Array, limits: Array) -> Array:
        """Raise the chances until every group's variance is within its limit."""
        for group in np.flatnonzero(self.variance(chance) > limits):
            chance = self._raised(chance, int(group), limits[group])
        return chance

    def _raised(self, chance: Array, group: int, limit: float) -> Array:
        def at(scale: float) -> Array:
            return np.clip(scale * self.odds[:, group], chance, 1.0)

        return at(threshold(lambda scale: self.variance(at(scale))[group] <= limit, steps=12))

    def expected_cost(self, chance: Array) -> float:
        compiling = np.full(len(chance), COMPILE_COST)
        compiling[list(self.study.measured)] = 0.0
        return float(chance @ (self.cost + compiling))


class Stratified(Design):
    def __init__(self, method: RMISMC, goal: Goal, seed: int) -> None:
        super().__init__(goal, seed)
        self._truncate_slow = method.truncate_slow and goal.num_particles is None
        self._truncated = Deterministic(MISMC(), goal, seed)

    def allocate(self, this: Round) -> Allocation:
        study, tolerances = this.study, this.tolerances
        if not all(rates.canonical for rates in study.rates):
            # No distribution over all indices has both finite variance and finite cost.
            return self._truncated.allocate(this)
        if self._truncate_slow and any(rates.slow for rates in study.rates):
            return self._truncated.allocate(this)
        fewest, done = self.fewest_islands(study), counts_so_far(study, this.previous)
        excluded = out_of_reach(study, tolerances)
        budget = self.variance_budget(tolerances, study.left_out(excluded))
        tail = Tail(study, fewest, excluded)
        chance = np.zeros(len(fewest)) if this.previous is None else this.previous.chance.copy()
        chance[0] = 1.0
        chance = tail.reach(chance, TAIL_SHARE * budget)
        # One uniform for each index, the same in every round: an index is never redrawn.
        marks = stream(self.seed, "indices").random(len(chance))
        spent = tail.variance(chance)
        if self.goal.num_particles is None:  # for a fixed budget, chances ignore the draw
            for _ in range(40):
                spent = tail.drawn_variance(chance, marks < chance)
                if (spent <= DRAWN_TAIL_SHARE * budget).all():
                    break
                chance = np.minimum(1.5 * chance, 1.0)
        head, islands = chance >= 1, np.maximum(done, fewest)
        strata = strata_of(study, head, islands)
        islands[head] = strata.islands(
            HEADROOM * np.maximum(budget - spent, budget / 2), self.fine_below(this)
        )
        if (tolerances <= this.aim).all():
            spare = 0.5 * float(islands[head] @ strata.cost) + SPARE_LEVELS * COMPILE_COST
            chance = self._calibrated(tail, chance, strata.variance_of(islands[head]), spare)
        return over_increments(study, islands, chance, marks < chance, excluded)

    def _calibrated(self, tail: Tail, chance: Array, head: Array, spare: float) -> Array:
        """Keep the tail a small part of every error bar, also of those well inside `tol`."""
        limits = np.where(tail.study.sd > 0, TAIL_SHARE * head, np.inf)
        affordable = tail.expected_cost(chance) + spare
        for easing in (1.0, 2.0, 4.0):
            wider = tail.reach(chance, easing * limits)
            if tail.expected_cost(wider) <= affordable:
                return wider
        return chance
