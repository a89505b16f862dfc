"""The deterministic multi-index ratio estimator: a fixed set of increments, and its bias."""

import numpy as np
from scipy.special import ndtri

from ..arrays import Array
from ..model.programs import COMPILE_COST
from .allocation import HEADROOM, Allocation, Design, Round, over_increments
from .index_sets import priority, smallest_set

SPLITS = (0.3, 0.5, 0.75, 0.9)  # of `tol` for the variance; the cost is flat between them
LEAST_REST = 0.02  # of `tol`, that the bias must leave if a confidence is to be met


class Deterministic(Design):
    extends_probes = True

    @property
    def quantile(self) -> float | None:
        return self.method.confidence and float(ndtri((1 + self.method.confidence) / 2))

    def error(self, mcse: Array, bias: Array) -> Array:
        return bias + self.quantile * mcse if self.quantile else super().error(mcse, bias)

    def variance_budget(self, tolerances: Array, bias: Array) -> Array:
        split = self.method.split
        if not self.quantile:
            budget = super().variance_budget(tolerances, bias)
            capped = np.minimum(budget, (split or 1) * tolerances**2)
            return np.where(bias < tolerances, capped, budget)
        rest = np.minimum(tolerances - bias, (split or 1) * tolerances)
        rest = np.where(rest > LEAST_REST * tolerances, rest, np.maximum(tolerances, bias) / 2)
        return (rest / self.quantile) ** 2

    def _with_split(self, this: Round, order: Array, split: float) -> Allocation:
        study, done = this.study, this.done
        share = 1 - split if self.quantile else np.sqrt(1 - split)
        chosen = smallest_set(study, order, share * this.tolerances, study.costs.allowed)
        chosen = study.lattice.raised_to_closure(chosen | (done > 0)) > 0
        budget = HEADROOM * self.variance_budget(this.tolerances, study.left_out(~chosen))
        islands = np.maximum(done, self.fewest_islands(study))
        islands[chosen] = this.strata(chosen, islands).islands(budget, self.fine_below(this))
        return over_increments(study, islands, chosen.astype(float), chosen, ~chosen)

    def allocate(self, this: Round) -> Allocation:
        order = priority(this.study, self.method.index_set, this.tolerances)
        splits = SPLITS if self.method.split is None else (self.method.split,)
        if self.goal.num_particles is not None:
            splits = (self.method.split or 0.5,)
        options = [self._with_split(this, order, split) for split in splits]
        return min(options, key=lambda option: option.cost + COMPILE_COST * len(option.terms))
