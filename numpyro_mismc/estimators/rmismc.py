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
from ..options import MISMC
from ..planning.study import ConvergenceStudy
from .allocation import HEADROOM, Allocation, Design, Round, over_increments, threshold
from .mismc import Deterministic

TAIL_SHARE = 0.2  # of the variance; the tail's error is extrapolated, so it should not dominate
DRAWN_TAIL_SHARE = 0.4  # that an unlucky draw may make of it
RAISE, MOST_RAISES = 1.5, 40  # factor on the chances until it makes no more, and a guard
EASINGS = (1.0, 2.0, 4.0)  # of TAIL_SHARE, tried in turn until one is affordable
MATTERS = 0.05  # of `tol`; a smaller bias changes the error by a thousandth
RARE = 0.01  # an index this unlikely is planned for as absent
SPARE_LEVELS = 3  # compilations that may be spent beyond `tol` on a truer error bar


def out_of_reach(study: ConvergenceStudy, tolerances: Array) -> Array:
    """Indices too large to run, if they matter. Otherwise they count with the undrawn tail."""
    matters = (study.left_out(~study.costs.allowed) > MATTERS * tolerances).any()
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
        selection = (1 / chance[random] - 1) @ self.moment[random]
        return selection + self.noise[random].sum(0) + absent**2

    def drawn_variance(self, chance: Array, included: Array) -> Array:
        lucky = included & (chance < 1)
        weight, absent = 1 / chance[lucky], self.study.left_out(~included & self.counted)
        selection = (weight - 1) ** 2 @ self.study.moments.mean_square[lucky]
        return selection + weight**2 @ self.noise[lucky] + absent**2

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
    def allocate(self, this: Round) -> Allocation:
        study, tolerances = this.study, this.tolerances
        slow = self.method.truncate_slow and self.goal.num_particles is None
        # Short of the canonical rate, no law on all indices has finite variance and finite cost.
        if any(not rates.canonical or (slow and rates.slow) for rates in study.rates):
            return Deterministic(self.settings._replace(method=MISMC())).allocate(this)
        fewest, done = self.fewest_islands(study), this.done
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
            for _ in range(MOST_RAISES):
                spent = tail.drawn_variance(chance, marks < chance)
                if (spent <= DRAWN_TAIL_SHARE * budget).all():
                    break
                chance = np.minimum(RAISE * chance, 1.0)
        head, islands = chance >= 1, np.maximum(done, fewest)
        strata = this.strata(head, islands)
        left = HEADROOM * np.maximum(budget - spent, budget / 2)
        islands[head] = strata.islands(left, self.fine_below(this))
        if (tolerances <= this.aim).all():
            spare = 0.5 * float(islands[head] @ strata.cost) + SPARE_LEVELS * COMPILE_COST
            chance = self._calibrated(tail, chance, strata.variance_of(islands[head]), spare)
        return over_increments(study, islands, chance, marks < chance, excluded)

    def _calibrated(self, tail: Tail, chance: Array, head: Array, spare: float) -> Array:
        """Keep the tail a small part of every error bar, also of those well inside `tol`."""
        limits = np.where(tail.study.sd > 0, TAIL_SHARE * head, np.inf)
        affordable = tail.expected_cost(chance) + spare
        for easing in EASINGS:
            wider = tail.reach(chance, easing * limits)
            if tail.expected_cost(wider) <= affordable:
                return wider
        return chance
