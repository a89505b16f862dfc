"""What every method shares: an allocation of islands to terms, and the rule that sizes it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import TINY, Array
from ..goal import Settings
from ..planning.plan import Plan
from ..planning.study import ConvergenceStudy
from ..smc.island_stats import SLOTS, IslandStats
from ..smc.islands import Schedule
from ..smc.sobol import REPLICATES, points_each
from ..smc.target import Term, increment

MAX_ISLANDS = 2.0**60  # so that a count fits in 64 bits
# Of the variance budget. A run that aims at the limit stops when its variance happens to look
# small, and its error bar then covers too seldom.
HEADROOM = 0.8
LEAST_REST = 0.05  # of tol^2, that a bias must leave for the variance if `tol` is to be met
SWAMPED = 5  # bias over mcse, past which more precision shows nothing
FINE_EXPONENT = 1.5  # under which doubling the Sobol points gains little over more scrambles
FEWEST, FEWEST_AT_START = (4, 8), (16, 256)  # tempered islands, and single particles, for an mcse
# Effective draws that chains must make whatever `tol` is, which brings R-hat under 1.08.
MIXED_DRAWS = 400
# Chains whose autocorrelation time is past this many moves are taken not to mix at all.
LONGEST_IACT = 256


def states_to_mix(study: ConvergenceStudy) -> int:
    """0 unless an island is one state of a chain."""
    iact = study.iact[1:]
    return (
        int(MIXED_DRAWS * iact[iact < LONGEST_IACT].max(initial=1.0)) * study.plan.reference.shared
    )


class Allocation(NamedTuple):
    """F = sum over terms of weight x (mean of the term's islands). Counts are cumulative.

    One record serves all five methods, so that a stored round replays alike. The last three fields
    belong to one or two of them.
    """

    terms: tuple[Term, ...]
    islands: Array
    weights: Array
    probability: Array  # each term's expected share of the particles
    cost: float  # expected, so that choosing between allocations never looks at a random draw
    particles: float  # expected
    # By row of the lattice:
    coverage: Array  # the net weight of each increment in F, whose expectation is 1
    excluded: Array  # increments left out by design, which make the bias
    chance: Array  # of running each index, or of drawing each outcome
    outcomes: Array | None = None  # how often each outcome was drawn
    loadings: Array | None = None  # drawn outcome x term, the weight that one draw gives
    populations: tuple[int, ...] = ()  # of multilevel SMC

    def count(self, term: Term) -> int:
        return int(self.islands[self.terms.index(term)]) if term in self.terms else 0


class Round(NamedTuple):
    """What a design knows when it allocates."""

    study: ConvergenceStudy
    tolerances: Array  # of this round
    aim: Array  # of the last round
    previous: Allocation | None
    term_stats: Mapping[Term, IslandStats]
    variance: Array | None  # reached so far, by group

    @property
    def done(self) -> Array:
        """Islands so far by row, for a design whose terms are increments."""
        counts, rows = np.zeros(len(self.study.lattice), np.int64), self.study.lattice.rows
        if self.previous is not None:
            counts[[rows[term.top] for term in self.previous.terms]] = self.previous.islands
        return counts

    @property
    def variances(self) -> Array:
        """Of one island, by row. Terms that share few points err together, which counts too."""
        study, variances = self.study, self.study.moments.variance.copy()
        if study.plan.reference.few_solves:
            errors = {index: study.scales.errors(own) for index, own in study.stats.items()}
            whole = sum(errors.values())
            for index, own in errors.items():
                part = study.stats[index].islands * study.groups.mean((own * whole).sum(axis=0))
                row = study.lattice.rows[index]
                variances[row] = np.fmax(variances[row], part)
        return variances

    def strata(self, rows: Array, fewest: Array) -> "Strata":
        moments, costs = self.study.moments, self.study.costs
        table = self.variances, moments.exponent, costs.island, fewest, costs.quasi_random
        shared = self.study.plan.reference.shared
        return Strata._make([*(column[rows] for column in table), shared])


class Design(ABC):
    """A method: from the model of the increments and a tolerance, to an allocation."""

    extends_probes = False  # whether the pilot's probes could be its first round

    def __init__(self, settings: Settings) -> None:
        self.method: Any = settings.method
        self.settings, self.goal, self.seed = settings, settings.goal, settings.seed

    @abstractmethod
    def allocate(self, this: Round) -> Allocation: ...

    def schedule(self, plan: Plan, allocation: Allocation, term: Term) -> Schedule:
        return plan.schedule(term.top)

    def island_cost(self, study: ConvergenceStudy, allocation: Allocation, term: Term) -> float:
        schedule = self.schedule(study.plan, allocation, term)
        return study.plan.island_cost(study.problem, term, schedule)

    def error(self, mcse: Array, bias: Array) -> Array:
        """What `tol` bounds."""
        return np.hypot(mcse, bias)

    def variance_budget(self, tolerances: Array, bias: Array) -> Array:
        """What the bias leaves. If it leaves nothing, more precision would be false."""
        rest = tolerances**2 - bias**2
        swamped = np.maximum(tolerances**2 / 2, (bias / SWAMPED) ** 2)
        return np.where(rest > LEAST_REST * tolerances**2, rest, swamped)

    def reaches_further(self, old: Allocation, new: Allocation) -> bool:
        return not set(new.terms) <= set(old.terms)

    def fine_below(self, this: Round) -> float:
        """See `Strata.islands`. Only powers of two extend well, so early rounds keep to them."""
        if (this.tolerances > this.aim).any():
            return 0.0
        return FINE_EXPONENT if self.goal.num_particles is None else np.inf

    def fewest_islands(self, study: ConvergenceStudy) -> Array:
        """By row: enough for an error bar, and at the start level for a steady denominator."""
        if (reference := study.plan.reference).few_solves:
            return reference.fewest_islands(study.problem, study.lattice.start, study.lattice.depth)
        fewest = np.where(study.costs.particles > 1, *FEWEST)
        single = FEWEST_AT_START[1] // (1 + study.problem.is_black_box)
        fewest[0] = FEWEST_AT_START[0] if study.costs.particles[0] > 1 else single
        fewest[0] = max(fewest[0], states_to_mix(study))
        if self.goal.num_particles is not None:
            fewest[0] = np.clip(
                self.goal.num_particles // (2 * study.costs.particles[0]), 2, fewest[0]
            )
        return fewest


def threshold(enough: Callable[[float], bool], span: float = 250.0, steps: int = 15) -> float:
    """The least x in [2^-span, 2^span] with `enough(x)`, to within 2 span / 2^steps bits."""
    low, high = -span, span
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (low, middle) if enough(2.0**middle) else (middle, high)
    return 2.0**high


class Strata(NamedTuple):
    """Terms to share islands among, one row each."""

    variance: Array  # of one island, by group
    exponent: Array
    cost: Array
    fewest: Array
    quasi_random: Array
    shared: bool = False  # the later rows take their islands from among the first row's

    def variance_of(self, islands: Array) -> Array:
        """Of the sum of the terms' means, by group."""
        gain = points_each(islands)[:, None] ** (1 - self.exponent)
        return (self.variance / islands[:, None] * gain).sum(axis=0)

    def _at_price(self, price: float, group: int, fine_below: float) -> Array:
        """Minimise price x variance + cost: n = sqrt(price V / C) for independent islands."""
        value, rate = price * self.variance[:, group] / self.cost, self.exponent[:, group]
        if self.shared:
            value = np.minimum(value, pooled := _pooled(value, self.cost))
            value[0] = pooled
        sobol = (value * rate * REPLICATES ** (rate - 1)) ** (1 / (rate + 1))
        wanted = np.minimum(np.sqrt(value), np.maximum(sobol, REPLICATES))
        wanted = np.ceil(np.clip(wanted, 1, MAX_ISLANDS))
        points = points_each(wanted)
        # More scrambles are a fine step, but worth little where doubling the points gains much.
        fine = self.exponent[:, group] < fine_below
        balanced = np.where(fine, wanted // points * points, 2 ** np.round(np.log2(wanted)))
        return np.where(self.quasi_random & (wanted > REPLICATES), balanced, wanted).astype(int)

    def _raised(self, counts: Array, group: int, limit: float, fine_below: float) -> Array:
        def at(price: float) -> Array:
            return np.maximum(counts, self._at_price(price, group, fine_below))

        return at(threshold(lambda price: self.variance_of(at(price))[group] <= limit, steps=18))

    def islands(self, budget: Array, fine_below: float) -> Array:
        """The cheapest counts within every group's budget.

        Sobol counts stay powers of two, unless their exponent is under `fine_below`.
        """
        counts = self.fewest.astype(np.int64)
        for group in np.argsort(-self.variance_of(counts) / budget):
            if self.variance_of(counts)[group] > budget[group]:
                counts = self._raised(counts, int(group), budget[group], fine_below)
        if self.shared:
            counts[0] = -(-counts.max() // SLOTS) * SLOTS  # whole moves, none of them wasted
        # No scramble is ever dropped.
        points = points_each(counts)
        scrambles = np.maximum(counts // points, self.fewest // points_each(self.fewest))
        return np.where(self.quasi_random, scrambles * points, counts)


def _pooled(values: Array, costs: Array) -> float:
    """The first row's variance over cost, pooled with all the rows that want more islands."""
    order = np.append(0, 1 + np.argsort(-values[1:]))
    return float((np.cumsum((values * costs)[order]) / np.cumsum(costs[order])).max())


def increments(study: ConvergenceStudy, rows: Array) -> tuple[Term, ...]:
    return tuple(increment(study.lattice.levels[row], study.lattice.start) for row in rows)


def over_increments(
    study: ConvergenceStudy, islands: Array, chance: Array, included: Array, excluded: Array
) -> Allocation:
    """Each included index, weighted by one over the chance that it was (Horvitz-Thompson).

    A few solves show the rates too poorly to leap on. So with those, a round goes one level beyond
    what has been measured at most, and the rest counts as bias.
    """
    if study.plan.reference.few_solves:
        near = np.append(True, np.isin(study.lattice.below[1:], list(study.measured)).any(axis=1))
        chance, included, excluded = chance * near, included & near, excluded | ~near
    rows, expected = np.flatnonzero(included), chance * islands
    coverage = np.where(included, 1 / np.maximum(chance, TINY), 0.0)
    particles, cost = expected * study.costs.particles, float(expected @ study.costs.island)
    shares = particles[rows] / particles.sum()
    by_term = increments(study, rows), islands[rows], coverage[rows], shares
    return Allocation(*by_term, cost, float(particles.sum()), coverage, excluded, chance)
