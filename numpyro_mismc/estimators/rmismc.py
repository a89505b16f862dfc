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
DRAWN_TAIL_SHARE = 0.4  # that any one index may make of it, if it is drawn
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
        """What a typical draw leaves: the rarest indices are absent, the others random.

        No one index may be so heavy that drawing it would put the run over its budget.
        """
        random = (chance >= RARE) & (chance < 1)
        absent = self.study.left_out((chance < RARE) & self.counted)
        selection = (1 / chance[random] - 1) @ self.moment[random]
        heaviest = (self.moment[random] * (1 / chance[random, None] - 1) ** 2).max(0, initial=0.0)
        typical = selection + self.noise[random].sum(0)
        return np.maximum(typical, heaviest * TAIL_SHARE / DRAWN_TAIL_SHARE) + absent**2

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
    extends_probes = True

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
        head, islands = chance >= 1, np.maximum(done, fewest)
        strata = this.strata(head, islands)

        def counts(spent: Array) -> Array:
            left = HEADROOM * np.maximum(budget - spent, budget / 2)
            return strata.islands(left, self.fine_below(this))

        islands[head] = counts(tail.variance(chance))
        if (tolerances <= this.aim).all() and not study.plan.reference.few_solves:
            spare = 0.5 * float(islands[head] @ strata.cost) + SPARE_LEVELS * COMPILE_COST
            chance = self._calibrated(tail, chance, strata.variance_of(islands[head]), spare)
        # The chances are fixed before the draw, as their weights require. There is one uniform for
        # each index, the same in every round, so an index is never redrawn.
        marks = stream(self.seed, "indices").random(len(chance))
        if self.goal.num_particles is None:  # the sure indices make up for an unlucky draw
            islands[head] = np.maximum(
                islands[head], counts(tail.drawn_variance(chance, marks < chance))
            )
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
