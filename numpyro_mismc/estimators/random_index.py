"""Estimators that average independent draws of a random index, as the papers write them."""

from abc import abstractmethod

import numpy as np

from ..arrays import Array, stream
from ..planning.study import ConvergenceStudy
from ..smc.target import Term
from .allocation import HEADROOM, MAX_ISLANDS, Allocation, Design, Round, increments
from .index_sets import priority, smallest_set
from .rmismc import out_of_reach

UNLIKELY = 1e-6  # an index that the first round will not draw, and need not plan for


class RandomIndex(Design):
    """An outcome is a row of the lattice. It brings some increments, each weighted by one over
    the probability that a draw brings it. The distribution is frozen in the first round.
    """

    @abstractmethod
    def distribution(self, study: ConvergenceStudy, tolerances: Array, support: Array) -> Array:
        """The probability of each outcome."""

    @abstractmethod
    def brought(self, study: ConvergenceStudy, outcome: int) -> Array:
        """The rows of the increments that an outcome brings."""

    @abstractmethod
    def inclusion(self, study: ConvergenceStudy, chance: Array) -> Array:
        """By row, the sum of `chance` over the outcomes that bring it."""

    def terms_of(self, study: ConvergenceStudy, rows: Array, weights: Array) -> dict[Term, float]:
        """What one draw runs, and the weight of each."""
        return dict(zip(increments(study, rows), weights, strict=True))

    def excluded(self, study: ConvergenceStudy, aim: Array) -> Array:
        if all(rates.canonical for rates in study.rates):
            return out_of_reach(study, aim)
        return ~smallest_set(study, priority(study, "profit", aim), aim / 2, study.costs.allowed)

    def per_draw(
        self, study: ConvergenceStudy, chance: Array, included: Array
    ) -> tuple[float, Array]:
        """The expected cost of one draw, and by row the probability that it runs an island."""
        return float(included @ study.costs.island), included

    def reaches_further(self, old: Allocation, new: Allocation) -> bool:
        return False

    def _draws(self, this: Round, included: Array, excluded: Array, done: int) -> int:
        study = this.study
        if this.variance is not None and np.isfinite(this.variance[0]):
            variance = np.nan_to_num(this.variance) * done
        else:
            likely = included > UNLIKELY
            moment = study.moments.variance + study.moments.mean_square
            variance = (1 / included[likely]) @ moment[likely]
            variance[0] += 1 / included[0] - 1
        budget = HEADROOM * self.variance_budget(this.tolerances, study.left_out(excluded))
        fewest = self.fewest_islands(study)[0] / included[0]
        return max(int(np.ceil(np.clip((variance / budget).max(), fewest, MAX_ISLANDS))), done)

    def allocate(self, this: Round) -> Allocation:
        study, previous = this.study, this.previous
        if previous is None or previous.outcomes is None:
            excluded = self.excluded(study, this.aim)
            chance = self.distribution(study, this.aim, study.costs.allowed & ~excluded)
            outcomes = np.zeros(len(chance), np.int64)
        else:
            excluded, chance, outcomes = previous.excluded, previous.chance, previous.outcomes
        included = self.inclusion(study, chance) * (study.costs.allowed & ~excluded)
        done = int(outcomes.sum())
        draws = self._draws(this, included, excluded, done)
        # Rarest first: NumPy gives the last outcome whatever rounding leaves over.
        rng = stream(self.seed, "indices", done)
        outcomes = outcomes + rng.multinomial(draws - done, chance[::-1])[::-1]

        runs, coverage = [], np.zeros(len(chance))
        for outcome in np.flatnonzero(outcomes).tolist():
            rows = self.brought(study, outcome)
            rows = rows[included[rows] > 0]
            runs.append(self.terms_of(study, rows, 1 / included[rows]))
            coverage[rows] += outcomes[outcome] / draws / included[rows]
        terms = tuple(dict.fromkeys(term for run in runs for term in run))
        loadings = np.array([[run.get(term, 0.0) for term in terms] for run in runs])
        counts, present = outcomes[outcomes > 0], loadings != 0
        cost, running = self.per_draw(study, chance, included)
        particles = float(running @ study.costs.particles)
        probability = running[[study.lattice.rows[term.top] for term in terms]]
        by_term = terms, counts @ present, counts @ loadings / draws, probability
        by_row = coverage, excluded, chance, outcomes
        return Allocation(*by_term, draws * cost, draws * particles, *by_row, loadings)


class Multinomial(RandomIndex):
    """rMISMC as in the paper: each island draws its own index (equation 43)."""

    def distribution(self, study: ConvergenceStudy, tolerances: Array, support: Array) -> Array:
        """sqrt(second moment / cost), which under constant rates is equation 72."""
        moment = (study.moments.variance + study.moments.mean_square) @ tolerances**-2.0
        # Counts at the start level vary with the rest, and its mean in the evidence is 1.
        moment[0] = max(moment[0], tolerances[0] ** -2.0, moment.max())
        odds = np.sqrt(moment / study.costs.island) * support
        return odds / odds.sum()

    def brought(self, study: ConvergenceStudy, outcome: int) -> Array:
        return np.array([outcome])

    def inclusion(self, study: ConvergenceStudy, chance: Array) -> Array:
        return chance
