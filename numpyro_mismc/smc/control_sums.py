"""A term's control variates, summed by slot. `references.chains.control` makes them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import TINY, Array


def islands_needed(variance: Array, unseen: Array) -> float:
    """The least n with variance / n + unseen / n^2 <= 1 in every group."""
    return float(np.nanmax(variance / 2 + np.sqrt(variance**2 / 4 + unseen)))


@dataclass(frozen=True)
class ControlSums:
    sums: Array | float = 0.0  # slot x quantity, with mean zero
    unseen: Array | float = 0.0  # by quantity, an error in their total that no slot may show

    def __add__(self, other: "ControlSums") -> "ControlSums":
        return ControlSums(self.sums + other.sums, np.maximum(self.unseen, other.unseen))

    def taken_from(self, sums: Array, counts: Array) -> tuple[Array, Array]:
        """The total of a term's `sums` and each slot's residual, after a regression on these."""

        def centred(part: Any) -> Array:
            return part - counts[:, None] * (part.sum(0) / counts.sum())

        if np.ndim(self.sums) == 0 or not counts.all():  # a few slots would overfit
            return sums.sum(0), centred(sums)
        sums, columns = sums.copy(), np.s_[:, 1 : 1 + np.size(self.unseen)]
        own, control = centred(sums[columns]), centred(self.sums)
        slope = np.nan_to_num((own * control).sum(0) / (control**2).sum(0), posinf=0, neginf=0)
        sums[columns] -= slope * self.sums
        residual = centred(sums)
        shown = np.maximum((residual[columns] ** 2).sum(0), TINY)
        # The slope takes one degree of freedom, and its own error as much again.
        residual[columns] *= np.sqrt(1 + 2 / len(counts) + (slope * self.unseen) ** 2 / shown)
        return sums.sum(0), residual
