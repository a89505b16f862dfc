"""An emulated run: the frozen emulator's own estimate, and the terms that correct it so far."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array, Rng
from ...execution.runner import Stop
from ...goal import Settings
from ...planning.emulation.budget import Counts, by_depth
from ...planning.emulation.emulated import Emulated, Sample
from ...planning.emulation.learning import HOPELESS, fewest_correcting
from ...planning.emulation.needs import Needs, cheapest_counts
from ...planning.emulation.solves import Batch, Solves
from ...planning.emulation.trainer import BATCH_STEP
from ...references.sampler import IslandSampler
from ...smc.island_stats import IslandStats
from ..allocation import HEADROOM
from ..designs import design_for
from ..rounds import Run, Snapshot
from .correction import Compared, Corrected, Warm, compared, corrected, drawn, term_stats

LEAST_BUDGET = 0.25  # of tol^2, that the correction is given whatever the other errors take
HELD_OUT = 256  # points of each level that are kept to be shown
SNAPSHOT_GROWTH = 1.25  # of the cost, between the estimates that `history` keeps


@dataclass
class EmulatedRun:
    """The state after the last finished round."""

    settings: Settings
    solves: Solves
    emulated: Emulated
    learned: list[int]  # the solves that each level learned from
    batches: list[Batch]  # those solves
    warm: Warm
    base: Run  # on the emulator alone
    sampler: IslandSampler  # of that run
    pool: Sample = field(init=False)
    needs: Needs = field(init=False)
    latest: Corrected = field(init=False)
    terms: list[IslandStats] = field(default_factory=list)
    held_out: dict[int, list[Compared]] = field(default_factory=dict)
    history: list[Snapshot] = field(default_factory=list)
    cut_short: Stop = ""
    search_cut_short: bool = False  # the one for other modes

    @property
    def windows(self) -> list[range]:
        """The depths at which each level's term solves its points."""
        return [self.emulated.needs(level) for level in range(len(self.emulated.depths))]

    def by_depth(self, counts: Array) -> Counts:
        return by_depth(list(zip(counts.tolist(), self.windows, strict=True)))

    @property
    def costs(self) -> Array:
        """Of one point of each level's term."""
        return np.array(list(map(self.solves.budget.cost, self.windows)))

    @property
    def counts(self) -> Array:
        return np.array([own.islands for own in self.terms] or [0] * len(self.learned))

    @property
    def tolerances(self) -> Array:
        return self.as_a_run().tolerances

    @property
    def sound(self) -> bool:
        """Whether it has been corrected, by weights that are even enough to be trusted."""
        return bool(self.terms) and self.latest.variances[:, 0].sum() < HOPELESS

    def as_a_run(self) -> Run:
        """The run on the emulator, but with the corrected estimates and the user's own goal."""
        changes = {"design": design_for(self.settings), "cut_short": self.cut_short}
        run = replace(self.base, history=self.history, **changes)  # type: ignore[arg-type]
        run.study = self.base.study
        return run

    def wanted(self) -> Array:
        """The solves of each term that should meet the goal; those so far, if it is met."""
        base, counts, squared = self.base, self.counts, self.tolerances**2
        variances, own = self.needs.variances, base.by_group(base.estimate.mcse) ** 2
        if self.history:
            variances, own = self.latest.variances, self.latest.emulator_variance
        budget = np.fmax(
            squared - own - base.by_group(self.needs.bias) ** 2, LEAST_BUDGET * squared
        )
        if self.history and not ((variances / counts[:, None]).sum(axis=0) > budget).any():
            return counts
        wanted = cheapest_counts(np.nan_to_num(variances), self.costs, HEADROOM * budget)
        wanted = BATCH_STEP * np.ceil(np.minimum(wanted, 2.0**50) / BATCH_STEP).astype(int)
        return np.maximum.reduce([wanted, counts, fewest_correcting(len(counts))])

    def execute(self, new: Array, rng: Rng) -> list[Batch]:
        """Solve this many more points of each term, from the present pool."""
        emulated, pool, config = self.emulated, self.pool, self.base.plan.config
        rows = {k: drawn(self.needs.chances[k], int(n), rng) for k, n in enumerate(new) if n}
        batches = self.solves.solve(
            [(pool.points.z[r], emulated.needs(k)) for k, r in rows.items()]
        )
        terms, held_out = dict(enumerate(self.terms)), dict(self.held_out)
        for (level, own), batch in zip(rows.items(), batches, strict=True):
            sides = compared(emulated, level, pool.points.take(own), batch)
            stats = term_stats(config, pool, own, self.needs.chances[level], sides)
            if self.counts[level] < HELD_OUT:
                held_out[level] = [*held_out.get(level, []), sides]
            terms[level] = terms[level] + stats if level in terms else stats
        self.include(list(terms.values()), held_out)
        return batches

    def include(self, terms: list[IslandStats], held_out: dict[int, list[Compared]]) -> None:
        """Estimate anew, from the run on the emulator and these terms."""
        base = self.base
        latest = corrected(base.estimate, base.plan.config, self.pool, terms, *self.needs[2:])
        kept = self.history[:-1] + self.history[-1:] * self._worth_keeping()
        history = [*kept, Snapshot(self._spent, latest.estimate)]
        # All at once, so that an interrupt finds one whole round or the other.
        vars(self).update(terms=terms, held_out=held_out, latest=latest, history=history)

    def leave_uncorrected(self, why: Stop) -> None:
        """Its answer is then the emulator's, whose bias nothing bounds."""
        base, levels = self.base, len(self.learned)
        estimate, groups = (
            base.estimate._replace(bias=base.estimate.bias + np.inf),
            base.study.groups,
        )
        variances, means = (
            np.full((levels, len(groups.names)), np.nan),
            np.zeros((levels, groups.width)),
        )
        self.latest = Corrected(estimate, variances, means, base.by_group(estimate.mcse) ** 2)
        self.terms, self.history, self.cut_short = [], [Snapshot(self._spent, estimate)], why

    @property
    def _spent(self) -> float:
        solves = self.solves
        return sum(n * solves.budget.cost([k]) for k, n in sorted(solves.attempts.items()))

    def _worth_keeping(self) -> bool:
        costs = [0.0, *(own.cost for own in self.history)]
        return len(costs) < 3 or costs[-1] > SNAPSHOT_GROWTH * costs[-2]
