"""Islands from running chains: an island is one state, and a slot is one chain.

The chains advance in segments, in the driver, and their solves are spread over the workers. The
term that wants most islands takes every state, and the others take theirs evenly from among those.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array, Level, Rng, Workload, digest, finite, stream
from ...smc.effort import Effort
from ...smc.island_stats import IslandStats
from ...smc.islands import Schedule
from ...smc.reweighting import as_they_are, reweight
from ...smc.target import CoupledTarget, Term, concatenate, single
from ..sampler import Candidates, IslandSampler, Request, check_levels, within
from .bridge import bridge_terms
from .moves import CHAINS, Chains, Segment, advance, dead_proposals

SEGMENT_COST = 2e9  # about a second, which is what a crash can lose
SEGMENT_BYTES = 2**25  # of the states that are weighted at once
KEPT_MOVES = 64  # whose states are kept for the posterior draws, evenly over the run
KEPT_BYTES = 2**26  # of those, at most
# Moves between new states for the draws, so that a refused one repeats none. Only the first batch
# is thinned: a second is needed where the weights are uneven, and choosing by those thins it.
THINNING = 2


def chosen_states(request: Request, moves: int, first: int, length: int) -> Array:
    """The states that a request takes from one segment, numbered move after move within it.

    The round has `moves` moves, and the segment has `length` of them from `first` on. Island i
    comes from chain i modulo CHAINS, so that all chains give equally many.
    """
    visits = math.ceil(request.new / CHAINS)
    visit = np.arange(first * visits // moves, (first + length) * visits // moves)
    move = ((visit + 1) * moves - 1) // visits - first
    island = visit[:, None] * CHAINS + np.arange(CHAINS)
    return (move[:, None] * CHAINS + (request.done + island) % CHAINS)[island < request.new]


def _log_bridge(sums: Array) -> float:
    return float(np.log(sums[0] / sums[1])) if sums.all() else 0.0


class ChainSampler(IslandSampler):
    def __init__(self, chains: Chains, *rest: Any) -> None:
        super().__init__(*rest)
        self.chains, self.moves = chains, 0
        self._bridge = np.zeros(2)  # the sums of `bridge_terms` so far
        self.kept: dict[int, Array] = {}  # by move
        self._most_kept = int(np.clip(KEPT_BYTES // chains.z.nbytes, 2, KEPT_MOVES))
        self._thinning = THINNING

    def _spacing(self, moves: int) -> int:
        return 2 ** math.ceil(math.log2(max(moves / self._most_kept, 1)))

    def own_target(self) -> CoupledTarget:
        """What the chains leave invariant."""
        mover = self.runner.corrected(self.chains.correction)
        level = self.chains.level(self.config.start)
        config = self.config._replace(start=level)
        return CoupledTarget(mover.problem, config, single(level), mover.solve, mover.integrate)

    def advanced(self, target: CoupledTarget, moves: int, rng: Rng) -> tuple[Chains, Segment]:
        """States are weighted relative to the chains' evidence, and so are the dead proposals."""
        chains, segment = advance(self.chains, target, moves, rng)
        sums = self._bridge + bridge_terms(segment.at_proposals, segment.at_states).sum(axis=(0, 1))
        dead = segment.dead._replace(log_likelihood=segment.dead.log_likelihood + _log_bridge(sums))
        return chains, segment._replace(dead=dead)

    def _weighted(
        self, request: Request, segment: Segment, rows: Array, workload: Workload, rng: Rng
    ) -> IslandStats:
        states, slots = segment.states.take(rows), rows % CHAINS
        solve = within(self.runner.solve, workload)
        target = CoupledTarget(self.runner.problem, self.config, request.term, solve)
        if request.term == single(self.chains.level(self.config.start)):
            return as_they_are(target.groups, states, slots)
        # No chain goes where its own likelihood is zero, but a finer level's may not be. The
        # proposals that fell there cover that region, by plain importance sampling.
        outside = np.isin(segment.dead_rows, rows)
        states = concatenate([states, segment.dead.take(outside)])
        every = np.append(slots, segment.dead_rows[outside] % CHAINS)
        stats = reweight(target, states, every, request.schedule.antithetic, rng)
        return replace(stats, counts=np.bincount(slots, minlength=CHAINS))  # they are no islands

    def _segment(
        self, requests: Sequence[Request], rows: list[Array], length: int, workload: Workload
    ) -> tuple[Array, dict[int, IslandStats], dict[int, Array]]:
        """Where the chains end, the new sums of each request, and the states to keep."""
        rng = stream(self._seed, "chains", self.moves)
        target = self.own_target()
        chains, segment = self.advanced(target, length, rng)
        term_stats = {
            k: self._weighted(request, segment, own, workload, rng)
            for k, (request, own) in enumerate(zip(requests, rows, strict=True))
            if len(own)
        }
        if 0 in term_stats:
            term_stats[0] = with_moves(term_stats[0], segment)
            term_stats[0].effort += target.effort
        states = segment.states.z.reshape(length, CHAINS, -1)
        numbered = enumerate(states, start=self.moves + 1)
        return chains.z, term_stats, {m: z for m, z in numbered if m % self._spacing(m) == 0}

    def _segment_length(self, requests: Sequence[Request], moves: int) -> int:
        problem = self.runner.problem
        cost = sum(request.new * request.cost for request in requests)
        size = sum(max(own.new, 0) * problem.at(own.term.top).layout.size for own in requests)
        size += moves * CHAINS * 4 * (self.chains.z.shape[1] + 2 * problem.quantities.size)
        pieces = max(cost / SEGMENT_COST, 8 * size / SEGMENT_BYTES)
        return math.ceil(moves / math.ceil(pieces))

    def sample(self, requests: Sequence[Request], tag: str = "") -> dict[Term, IslandStats]:
        """The new islands of each request. The first one's sums also keep the chains' record."""
        workload = self.prepare(request[:3] for request in requests)
        moves = math.ceil(max((request.new for request in requests), default=0) / CHAINS)
        totals: dict[Term, IslandStats] = {}
        step = self._segment_length(requests, moves) if moves else 1
        counts = digest([(request.term, request.done, request.wanted) for request in requests])
        for first in range(0, moves, step):
            length = min(step, moves - first)
            rows = [chosen_states(request, moves, first, length) for request in requests]
            name = f"{self.prefix}stretch-" + digest(self.label + tag, counts, self.moves, length)
            if computed := (record := self.checkpoint.load(name)) is None:
                record = self._segment(requests, rows, length, workload)
                self.checkpoint.save(name, record)
                if not self.prefix:  # the pilot's journal is needed until its plan is saved
                    self.runner.forget_solves()
            z, term_stats, kept = record
            self.chains, self.moves = self.chains._replace(z=z), self.moves + length
            spacing = self._spacing(self.moves)
            self.kept = {m: z for m, z in (self.kept | kept).items() if m % spacing == 0}
            for k, stats in term_stats.items():
                term = requests[k].term
                self._bridge = self._bridge + np.atleast_2d(stats.bridge).sum(0)
                totals[term] = totals[term] + stats if term in totals else stats
            cost = sum(len(own) * request.cost for request, own in zip(requests, rows, strict=True))
            # The runner has counted the pilot's solves already.
            self.runner.progress.advance(0.0 if self.prefix else cost, computed)
        for stats in totals.values():
            check_levels(self.runner.problem, stats)
        return {own.term: totals[own.term] for own in requests if own.term in totals}

    def _spare_states(self, moves: int, rng: Rng) -> Array:
        """Move after move: kept ones from as far apart in the run as they can be, then new ones."""
        kept = sorted(self.kept)
        picks = np.linspace(0, len(kept) - 1, min(moves, len(kept))).astype(int)
        states = [self.kept.pop(kept[pick]) for pick in picks]
        target, thinning, self._thinning = self.own_target(), self._thinning, 1
        while len(states) < moves:
            moved = advance(self.chains._replace(proposals=1), target, thinning, rng)[0]
            self.chains = self.chains._replace(z=moved.z)
            states.append(moved.z)
        return np.concatenate(states)

    def candidates(self, level: Level, schedule: Schedule, count: int, rng: Rng) -> Candidates:
        z = self._spare_states(math.ceil(count / CHAINS), rng)
        units, own = np.arange(len(z)) % CHAINS, self.own_target()
        if level == own.term.top:
            return Candidates(z, np.zeros(len(z)), units)
        # Proposals cover the region where the chains' own likelihood is zero, as in the run.
        dead, rows = dead_proposals(self.chains, own, len(z), rng)
        logs = np.append(
            own.evaluate(z).log_likelihood, dead.log_likelihood + _log_bridge(self._bridge)
        )
        fine = self._target(level, 4 * len(z))
        points = fine.evaluate(fine.extend(np.vstack([z, dead.z]), self.config.start, rng))
        logs = np.where(
            np.isfinite(points.log_likelihood), finite(points.log_likelihood - logs), -np.inf
        )
        return Candidates(fine.at_corner(points.z, level), logs, np.append(units, rows % CHAINS))


def with_moves(stats: IslandStats, segment: Segment) -> IslandStats:
    """Add what the moves did, and the sums that give the start level's evidence."""
    chances, ess = segment.chances, stats.effective_share * stats.islands
    moving = Effort(segment.solves, chances.size, float(chances.sum()), segment.divergences, ess)
    bridge = bridge_terms(segment.at_proposals, segment.at_states).sum(axis=0)
    return replace(stats, bridge=bridge, effort=stats.effort + moving)
