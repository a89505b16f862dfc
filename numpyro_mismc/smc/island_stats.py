"""Running sums over the islands of one term. Their size does not depend on how many there are."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields

import numpy as np
from scipy.sparse import csr_array

from ..arrays import TINY, Array
from ..model.layout import Layout
from .effort import Effort
from .priority import highest

SLOTS = 64  # independent sums; their spread gives an error bar that is good to 9%


class Groups:
    """Columns are (1, phi, phi^2, events). Group 0 is the evidence; then come the sites."""

    def __init__(self, layout: Layout) -> None:
        self.names = ["log_evidence", *layout.shapes]
        self.width = 1 + layout.size  # columns of first moments
        self.first = np.array([0, *(1 + part.start for part in layout.slices.values())])
        self.sizes = np.diff([*self.first, self.width])

    def mean(self, columns: Array) -> Array:
        """Average over each group's first-moment columns."""
        return np.add.reduceat(columns[..., : self.width], self.first, axis=-1) / self.sizes

    def mean_square(self, columns: Array) -> Array:
        return self.mean(columns[..., : self.width] ** 2)

    def variance(self, columns: Array) -> Array:
        """Of each quantity, from unnormalised sums. The signed estimator's can be negative."""
        first, second = np.split(columns[1 : 2 * self.width - 1] / columns[0], 2)
        return second - first**2

    def mean_variance(self, columns: Array) -> Array:
        """Its average over each group, and 1 for the evidence."""
        return self.mean(np.append(1.0, self.variance(columns)))

    def spread(self, per_group: Array) -> Array:
        """Give each first-moment column the value of its group."""
        return np.repeat(per_group, self.sizes, axis=-1)


@dataclass
class IslandStats:
    """Islands fall into independent slots, whose spread gives the error.

    Without tempering an island is one particle, and with Sobol points a slot is one scramble.
    With chains an island is one state, and a slot is one chain. One record serves every
    reference, so that batches add up and are stored alike.
    """

    sums: Array  # slot x column, of F(psi)
    counts: Array  # islands in each slot
    squares: Array  # per group, of F(psi)^2
    peak: Array  # per group, the largest F(psi)^2
    second_moment: Array  # per group, of F(psi^2)
    mass: float = 0.0  # sum of Z
    mass_squares: float = 0.0
    stray_squares: float = 0.0  # the part of mass_squares that only the prior's share reaches
    effort: Effort = field(default_factory=Effort)
    bridge: Array | float = 0.0  # slot x 2, of `bridge_terms`, where slots are chains
    unseen: Array | float = 0.0  # by first-moment column, a variance of the sum that no slot shows
    chain_sums: Array | float = 0.0  # slot x column, of the chains' own psi, if islands hold more
    states: int = 0  # of the chains, on which an emulator has shown the term
    pool: Array | None = None  # of a dear solver's particles, kept for the draws; see `priority`

    def __add__(self, other: "IslandStats") -> "IslandStats":
        summed = (f.name for f in fields(self) if f.name not in ("peak", "pool"))
        pools = [pool for pool in (self.pool, other.pool) if pool is not None]
        return IslandStats(
            **{name: getattr(self, name) + getattr(other, name) for name in summed},
            peak=np.maximum(self.peak, other.peak),
            pool=highest(pools) if pools else None,
        )

    @property
    def islands(self) -> int:
        return int(self.counts.sum())

    @property
    def mean(self) -> Array:
        """The estimate of F_alpha, column by column."""
        return self.sums.sum(axis=0) / self.islands

    def deviations(self) -> Array:
        """Rows whose squares sum to the variance of `mean`, and of any linear map of it."""
        slots = int(np.count_nonzero(self.counts))
        residual = self.sums - self.counts[:, None] * self.mean
        own = residual[:, : np.size(self.unseen)]
        own *= np.sqrt(1 + self.unseen / np.maximum((own**2).sum(axis=0), TINY))
        # Dividing by slots - 3 gives the variance of Student's t, so that 1.96 mcse covers 95%.
        return residual * np.sqrt(slots / max(slots - 3, 1)) / self.islands

    @property
    def effective_share(self) -> float:
        """The lowest effective sample size along the way, as a share of the particles."""
        if self.effort.moves:
            return self.effort.ess / self.islands
        return self.mass**2 / max(self.islands * self.mass_squares, TINY)


def bridged_evidence(term_stats: Iterable[IslandStats]) -> tuple[float, Array]:
    """log Z of the start level, less the offset, and each chain's part in its error.

    Both are 0 without chains, whose weights alone are relative to that evidence.
    """
    sums = sum(stats.bridge for stats in term_stats)
    if np.ndim(sums) == 0:
        return 0.0, np.zeros(SLOTS)
    totals = np.maximum(np.sum(sums, axis=0), TINY)
    # A side with no overlap at all would otherwise show no error.
    shares = np.where(totals > TINY, sums / totals, np.eye(SLOTS, 2))
    deviations = (shares[:, 0] - shares[:, 1]) * np.sqrt(SLOTS / (SLOTS - 3))
    return float(np.log(totals[0] / totals[1])), deviations


def summarise_islands(
    groups: Groups,
    slots: Array,
    evidence: Array,
    difference: Array,
    second_moment: Array,
    scale: float = 1.0,
) -> IslandStats:
    """Sum islands, given each one's Z and its means of psi and (per group) of psi^2.

    `scale` is the share of an island that each row stands for.
    """
    count, share = len(slots), scale * evidence
    sums = csr_array((share, (slots, np.arange(count))), shape=(SLOTS, count)) @ difference
    squares = (share * evidence)[:, None] * groups.mean_square(difference)
    counts = np.bincount(slots, minlength=SLOTS)
    masses = float(share.sum()), float(share @ evidence)
    return IslandStats(sums, counts, squares.sum(0), squares.max(0), share @ second_moment, *masses)
