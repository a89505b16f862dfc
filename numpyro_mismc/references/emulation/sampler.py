"""Islands from an emulator: each is many states of its chains, and one fresh true solve."""

import enum
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from operator import le
from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Array, stream
from ...execution.budget import share_used
from ...execution.checkpoint import Checkpoint
from ...execution.runner import Runner
from ...smc.effort import Effort
from ...smc.island_stats import IslandStats, bridged_evidence, summarise_islands
from ...smc.reweighting import as_they_are
from ...smc.target import CoupledTarget, TargetConfig, Term, single
from ...smc.weights import resample
from ..chains.moves import CHAINS, Chains
from ..chains.sampler import SEGMENT_BYTES, ChainSampler, with_moves
from ..sampler import Request
from .correcting import Correction, States, corners, emulated_term
from .emulated import Emulated, Points, alike
from .errors import Posterior, or_zero, posterior, solves_needed, variance
from .forecasts import UNSEEN_FEATURE, Forecasts, forecast_errors
from .solves import SolveRequest
from .trainer import Trainer

POOL_MOVES = 48  # of the chains, whose states the fresh points are drawn from
PREDICTING = 1024  # of those states, that predict a fresh solve's variance well enough
POOL_PER_SOLVE = 6  # states at least, so that the pool's own error stays small
MOST_RUNS = 2  # times the first run's moves in a later round, since that one met the chains' aim
LONGEST_RUN = 256  # times the independent draws that would do, after which chains count as stuck


class Weighting(enum.Enum):
    """How fresh solves correct the emulator."""

    FEW_SOLVES = enum.auto()
    MANY_SOLVES = enum.auto()  # from chains at the low temperature that the emulator is fit for
    NONE = enum.auto()  # the answer is the emulator's own


@dataclass
class Emulation:
    """What the pilot has learned, and hands over to the sampler."""

    trainer: Trainer
    emulated: Emulated
    runner: Runner  # of the problem that the chains run on
    tolerances: Array  # by group
    aim: Array  # the error that the chains' own states may leave, by group
    fewest: int  # fresh solves at the start level, which are given enough states to meet that aim
    deadline: float  # by which an answer is due
    failures: Effort  # those of the pilot's solves that are worth a warning
    forecasts: Forecasts
    weighting: Weighting
    arrived: bool  # the chains reach the emulator's posterior, and not only a far wider one

    @property
    def corrects(self) -> bool:
        return self.weighting is not Weighting.NONE


class Pool(NamedTuple):
    """Some moves' states, and the jumps that fell where the emulated likelihood is zero."""

    states: States
    record: IslandStats  # the chains' own sums, and what their moves did


class EmulatedSampler(ChainSampler):
    """The chains run on a flattened posterior of the finest learned level, and reach its tails."""

    def __init__(
        self, chains: Chains, emulation: Emulation, runner: Runner, config: TargetConfig, seed: int
    ) -> None:
        super().__init__(chains, runner, config, seed, Checkpoint(), "")
        self.emulation = emulation
        self.emulated = emulation.emulated
        self.rng = stream(seed, "fresh")
        self.solves, self.groups = emulation.trainer.solves, self.own_target().groups
        self.fresh = States(chains.z[:0], np.zeros(0), np.zeros(0, int))
        self.corrections: dict[Term, IslandStats] = {}
        self.totals: dict[Term, IslandStats] = {}
        self.unusable: list[Array] = []  # fresh point x column, where a true value is not finite
        self._kept: list[Pool] = []  # of the first run, as far as memory allows
        self._moves = 0  # of that run
        self._chances: tuple[Pool, Array] | None = None  # of the latest fresh points

    def own_target(self) -> CoupledTarget:
        own, config = self.emulation.runner, self.config._replace(start=())
        return CoupledTarget(own.problem, config, single(()), own.solve, own.integrate)

    @property
    def _pool_moves(self) -> int:
        solver = self.runner.problem.at(self.emulated.base)
        width = solver.layout.size + solver.opened.output_size + 2 * self.groups.width
        return int(np.clip(SEGMENT_BYTES // (8 * CHAINS * width), POOL_PER_SOLVE, POOL_MOVES))

    @property
    def variances(self) -> dict[Term, Array]:
        """By group, of one fresh solve of each term that the emulator knows, over the evidence."""
        evidence = self.totals[single(self.config.start)].mean[0]
        return {
            term: own.islands * self.groups.mean((own.deviations() ** 2).sum(axis=0)) / evidence**2
            for term, own in self.corrections.items()
            if self.totals[term].states
        }

    def pool(self) -> Pool:
        target = self.own_target()
        self.chains, segment = self.advanced(target, self._pool_moves, self.rng)
        (z, _, _, logs, *_), dead = segment.states, segment.dead
        slots = np.arange(len(z)) % CHAINS
        record = with_moves(as_they_are(self.groups, segment.states, slots), segment)
        self._bridge = self._bridge + np.sum(record.bridge, axis=0)
        every = np.append(logs, dead.log_likelihood), np.append(slots, segment.dead_rows % CHAINS)
        return Pool(States(np.vstack([z, dead.z]), *every), record)

    def weighted(self, pool: Pool) -> Posterior:
        return posterior(self.emulated, self.emulated.at(pool.states.z), pool.states.log_divisor)

    def drawn(self, pool: Pool, chances: Array, count: int) -> States:
        """In no order, and none twice unless its chance calls for it. Their mean is the pool's.

        They are stratified along one direction, so that with few inputs they leave no wide gap.
        """
        order = np.argsort(pool.states.z @ self.rng.standard_normal(pool.states.z.shape[1]))
        rows = self.rng.permutation(order[resample(chances[None, order], count, self.rng)])
        z, log_divisor, slots = pool.states.take(rows)
        return States(z, log_divisor + np.log(chances[rows] * pool.record.islands), slots)

    def _chances_in(self, pool: Pool) -> Array:
        """They are even if the emulator cannot tell where its errors matter."""
        if self.emulation.weighting is Weighting.MANY_SOLVES or self.emulation.trainer.wide:
            return np.full(len(pool.states.z), 1 / len(pool.states.z))
        sample, emulated = self.weighted(pool), self.emulated
        squares = sample.predicted(emulated, emulated.weights(emulated.top), self.rng)
        return sample.chances(squares, self.emulation.tolerances)

    def _draw_fresh(self, count: int) -> None:
        """Until there are this many points."""
        while (more := count - len(self.fresh.z)) > 0:
            pool = self.pool()
            self._chances = pool, self._chances_in(pool)
            new = self.drawn(*self._chances, min(more, pool.record.islands // POOL_PER_SOLVE))
            self.fresh = States._make(map(np.concatenate, zip(self.fresh, new, strict=True)))

    @cached_property
    def _centre(self) -> Points:
        """The posterior's mean, or its highest state if the mean lies in a valley."""
        sample = self.weighted(self.pool())
        z = np.vstack([np.average(sample.points.z, 0, sample.weights), sample.points.z])
        points = self.emulated.at(z)
        heights = points.values.prior.sum(axis=1) + points.log_likelihood
        return self.emulated.at(z[[0 if heights[0] > np.median(heights) else heights.argmax()]])

    def _shift_to(self, terms: list[Term]) -> None:
        """Give the levels that no layer has learned their mean errors, from one solve each.

        Over a posterior a level's error is nearly constant, so that takes up most of an increment.
        It is measured from the finest learned level below, whose own error would drown it.
        """
        emulated, learned = self.emulated, sorted(set().union(*self.emulated.layers), key=sum)
        levels = {v for t in terms for own in t.levels for v in corners(emulated, own)}
        new = sorted(levels - {*learned, *emulated.shifts})
        new = [own for own in new if alike(emulated.problem, emulated.base, own)]
        below = {own: [v for v in learned if all(map(le, v, own))][-1] for own in new}
        needed = sorted({*new, *below.values()})
        solved = zip(
            needed,
            self.solves.solve([SolveRequest(v, self._centre.z) for v in needed]),
            strict=True,
        )
        misses = {level: emulated.misses(self._centre, level, outputs) for level, outputs in solved}
        shifts = {
            own: [np.nan_to_num(a - b) for a, b in zip(misses[own], misses[v], strict=True)]
            for own, v in below.items()
        }
        self.emulated = emulated._replace(shifts={**emulated.shifts, **shifts})

    def _on_pool(self, term: Term, pool: Pool, points: Points) -> IslandStats:
        weights, psi = emulated_term(
            self.emulated, self.config, term, points, pool.states.log_divisor
        )
        squares = self.groups.mean_square(psi)
        stats = summarise_islands(self.groups, pool.states.slots, weights, psi, squares)
        return replace(stats, counts=pool.record.counts)  # the jumps are no states

    def _moves_needed(self, stats: IslandStats, record: IslandStats) -> float:
        """For the emulator's own estimate to meet the aim, as far as these sums can tell."""
        mean, aim = stats.mean[: self.groups.width], self.emulation.aim
        errors = stats.deviations()[:, : self.groups.width] / mean[0]
        errors -= errors[:, :1] * np.append(0.0, mean[1:] / mean[0])
        errors[:, 0] += bridged_evidence([record])[1]
        excess = np.nanmax(self.groups.mean((errors**2).sum(axis=0)) / aim**2, initial=0.0)
        spread = self.groups.mean_variance(stats.mean)
        moves, most = stats.islands / CHAINS, LONGEST_RUN * np.nanmax(spread / aim**2) / CHAINS
        # It overshoots, so that a run seldom stops just because its error happens to look small.
        return min(moves * (min(1.3 * excess, 6.0) if excess > 1 else 1), most)

    def _pools(self, moves: float) -> Iterator[Pool]:
        """At least one. With a limit on the time, they take half of what is left at most."""
        until = (time.monotonic() + self.emulation.deadline) / 2
        for number in range(max(math.ceil(moves / self._pool_moves), 1)):
            if not number or time.monotonic() < until:
                yield self.pool()

    def _emulated_parts(self, requests: list[Request]) -> tuple[list[IslandStats], IslandStats]:
        """The terms' sums over many states, and the chains' record of those.

        An increment beyond the learned levels is small, so one pool of states is enough for it.
        """
        terms = [own.term for own in requests] + [single(self.emulated.top)]
        large = [len(t.levels) == 1 or all(map(le, t.top, self.emulated.top)) for t in terms]
        sums: dict[int, IslandStats] = {}  # by term, with the record after them

        def add(pool: Pool) -> None:
            points = self.emulated.at(pool.states.z)
            wanted = (k for k in range(len(terms)) if large[k] or k not in sums)
            new = {k: self._on_pool(terms[k], pool, points) for k in wanted}
            for k, stats in (new | {len(terms): pool.record}).items():
                sums[k] = sums[k] + stats if k in sums else stats

        many = any(large[:-1])
        first_look = not any(own.done or len(own.term.levels) == 1 for own in requests)
        if not self._moves:
            needed, until = 1.0, (time.monotonic() + self.emulation.deadline) / 2
            while not self._moves or (self._moves < needed and time.monotonic() < until):
                add(pool := self.pool())
                self._moves += self._pool_moves
                self._kept += [pool] * (len(self._kept) * pool.states.z.nbytes < SEGMENT_BYTES)
                if self._moves >= needed:
                    needed = self._moves_needed(sums[len(terms) - 1], sums[len(terms)])
        elif first_look and (len(self._kept) * self._pool_moves >= self._moves or not many):
            for pool in self._kept if many else self._kept[:1]:
                add(pool._replace(record=replace(pool.record, effort=Effort(), bridge=0.0)))
        else:
            # A round's states count in proportion to its islands, so a small round needs few.
            runs = [
                min(max(own.new / self.emulation.fewest, 1), MOST_RUNS * own.new / own.wanted)
                for own in compress(requests, large)
            ]
            for pool in self._pools(self._moves * max(runs, default=0)):
                add(pool)
        *parts, weighted, record = (sums[k] for k in range(len(terms) + 1))
        # A chain that lingers in the flattened tails must not count against the mixing.
        return parts, replace(record, sums=weighted.sums) if self.emulation.arrived else record

    def _predicted(self, term: Term) -> Array:
        """By column, the variance of one fresh solve that the term's own layers foretell."""
        assert self._chances
        pool, chances = self._chances
        few = slice(None, None, 1 + len(chances) // PREDICTING)
        pool, chances = (
            pool._replace(states=pool.states.take(few)),
            chances[few] / chances[few].sum(),
        )
        weights = sum(
            sign * self.emulated.weights(level) for level, sign in zip(*term, strict=True)
        )
        shape = np.append(1.0, self.groups.variance(pool.record.mean))
        if not np.any(weights):
            return np.zeros(2 * len(shape) - 1 + len(self.config.cdf_points))
        sample = self.weighted(pool)._replace(events=self.config.events)

        def spread(read: bool | None) -> Array:
            return variance(
                sample.predicted(self.emulated, np.asarray(weights), self.rng, read), chances
            )

        more = self.emulation.forecasts.points if term == single(self.config.start) else 1
        squares = spread(None) if more == 1 else spread(True) + spread(False) / more
        by_group, events = np.split(squares, [len(self.groups.names)])
        scale = np.exp(np.mean(sample.log_divisor - pool.states.log_divisor) - self.config.offset)
        shares = np.nan_to_num(shape / self.groups.spread(self.groups.mean(shape)))
        return scale**2 * np.r_[self.groups.spread(by_group) * shares, 0 * shape[1:], events]

    def fresh_points(self, first: int, last: int) -> States:
        """Those of these islands. Between them lie the ones where only forecasts are solved."""
        more = self.emulation.forecasts.points
        return self.fresh.take(slice(first * more, last * more, more))

    def _corrected(self, request: Request, part: Correction) -> IslandStats:
        """An island of the start level takes its forecasts' error from all of its points."""
        count, predicted = self.emulation.forecasts.points, self._predicted(request.term)
        if request.term != single(self.config.start):
            return part.stats(predicted, 0.0)
        if count == 1:
            stats = part.stats(predicted, 0.0)
            self.unusable.append(part.unusable)
            return stats
        at = self.fresh.take(slice(request.done * count, request.wanted * count))
        errors = forecast_errors(self.solves, self.emulated, self.config, at)[1]
        self.unusable.append(~np.isfinite(errors))
        return part.stats(
            predicted, errors.reshape(request.new, count, -1).mean(1) - errors[::count]
        )

    def _size_forecasts(self, islands: int) -> None:
        """Give each island more points, until the forecasts' measured errors meet their tolerance.

        More islands would do that too, but each of those also solves the calls that are read.
        """
        while (own := self.emulation.forecasts).points > 1:
            self._draw_fresh(count := islands * own.points)
            weights, errors = forecast_errors(self.solves, self.emulated, self.config, self.fresh)
            squares = self.groups.mean_square(or_zero(errors)).mean(axis=0) / weights.mean() ** 2
            needed = min(solves_needed(squares, self.emulation.tolerances), own.most, 4 * count)
            if not needed > count or share_used(self.runner, {self.config.start: needed}) > 1 / 2:
                return
            self.emulation.forecasts = own._replace(points=math.ceil(needed / islands))

    def _corrections(self, requests: list[Request]) -> list[IslandStats | None]:
        if not self.emulation.corrects:
            return [None] * len(requests)
        if not len(self.fresh.z):
            self._size_forecasts(requests[0].wanted)
        self._draw_fresh(max(own.wanted for own in requests) * self.emulation.forecasts.points)
        parts = [
            Correction(
                *(self.solves, self.emulated, self.config, own.term),
                self.fresh_points(own.done, own.wanted),
                stream(self._seed, own.term, own.done),
            )
            for own in requests
        ]
        self.solves.solve([request for part in parts for request in part.requests])
        return list(map(self._corrected, requests, parts))

    def _islands(
        self, request: Request, free: IslandStats, fresh: IslandStats | None
    ) -> IslandStats:
        """One term's emulated part, scaled to its new islands, plus its correction."""
        scale, shown = request.new / free.islands, free.islands * bool(free.second_moment.any())
        stats = replace(
            fresh or replace(free, squares=0 * free.squares, peak=0 * free.peak),
            sums=scale * free.sums + (fresh.sums if fresh else 0.0),
            counts=np.full(CHAINS, request.new / CHAINS),
            second_moment=np.abs(
                scale * free.second_moment + (fresh.second_moment if fresh else 0)
            ),
            mass=scale * free.mass,
            states=shown,
        )
        if fresh and not request.done and request.term == single(self.config.start):
            sites, count, *_ = self.emulation.forecasts
            heights = np.append(0.0, self.groups.variance(free.mean)) * self.groups.spread(sites)
            floor = np.zeros(len(free.mean))
            floor[: len(heights)] = (UNSEEN_FEATURE * free.mean[0] / count) ** 2 * heights
            stats.unseen = stats.unseen + floor
        # The diagnostics must judge the true weights, so their effective share is kept.
        share = (fresh or free).effective_share
        return replace(stats, mass_squares=stats.mass**2 / request.new / max(share, TINY))

    def sample(self, requests: Sequence[Request], tag: str = "") -> dict[Term, IslandStats]:
        if not (todo := [own for own in requests if own.new > 0]):
            return {}
        if self.emulation.corrects:
            self._shift_to([own.term for own in todo])
        corrections, first = self._corrections(todo), not self._moves
        parts, record = self._emulated_parts(todo)
        found = {}
        for own, free, fresh in zip(todo, parts, corrections, strict=True):
            found[own.term] = self._islands(own, free, fresh)
            for table, new in ((self.corrections, fresh), (self.totals, found[own.term])):
                if new:
                    table[own.term] = table[own.term] + new if own.done else new
        if (lead := found.get(requests[0].term)) and record.effort.moves:
            moving = replace(record.effort, ess=lead.effective_share * lead.islands)
            effort = lead.effort + moving + (self.emulation.failures if first else Effort())
            lead.effort, lead.bridge, lead.chain_sums = effort, record.bridge, record.sums
        return found
