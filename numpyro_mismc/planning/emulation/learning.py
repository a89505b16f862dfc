"""Learn the emulator: solve a batch, refit, temper as far as that can be trusted, and repeat.

It stops when another batch would cost more than it saves of the correction. Nothing that is solved
here enters the estimate.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Array, Rng
from ...emulator.box import FEWEST_POINTS, MOST_POINTS
from ...emulator.extrapolation import SLOWEST_DECAY, WINDOW
from ...errors import OutOfSolves
from ...execution.runner import Runner
from ...goal import Settings
from ...model.given import given
from ...model.opened import CannotEmulate
from .budget import Counts, by_depth
from .emulated import Emulated, Points, weighted, window
from .followers import Followers
from .needs import BIAS_SHARE, EMULATOR_SHARE, cheapest_counts, most_telling, needs_of
from .scouts import doubtful, least_known
from .solves import Batch, Solves, at_depths
from .trainer import BATCH_STEP, LATEST, MOST_DEPTH, Trainer, batch_size

GROWTH = 0.25  # of the solves so far, in one batch
CANDIDATES = 3  # points that each solve of a batch is chosen among
FEWEST_CANDIDATES, CANDIDATES_PER_INPUT = 256, 4  # which also show the cloud's shape
# The weights' variance falls about as this power of the solves, so learning pays until the
# correction takes this many times fewer than there have been.
LEARNING_RATE = 1.5
FEWEST_CORRECTING = 16, 8  # solves of the coarsest level's term and of the others, for an error bar
MOST_SOLVES, MOST_PER_INPUT = 1000, 100  # to learn from, before the emulator is given up
HOPELESS = 3.0  # variance of the weights, past which they cannot be trusted to correct it
PATIENCE = 4  # levels in a row whose differences do not fall, after which none is added
# A search for other modes takes at most this many solves, or this share of those so far.
SCOUT_SOLVES, SCOUT_SHARE, SCOUT_ROUNDS = 64, 0.25, 4
# The share of the chains in a new place from which it is made again; half as many may be by chance.
NEW_MODE = 0.1
UNGUIDED = 16  # of those, which test the emulator over the whole prior
HARMLESS = 0.02  # nats: an increment's error that takes no more than the fewest solves to correct
OVER_THE_PRIOR = 2 * BATCH_STEP + UNGUIDED  # true solves, at least; the rest follow the emulator
MOST_FAILED = 32  # points at a new level, among which a few must work
RETRIED = 2  # failed points in each batch of the next level, in case it works there
REVIVED = 5.0  # nats below the chains' median log L, for a solve that a coarser level failed
# Shares of `max_solves` or `max_time`, up to which the emulator is improved; and up to which it is
# searched for modes or given another level. The least error has three fifths go on learning.
TO_IMPROVE, TO_COMPLETE = 0.5, 0.75
CORRECTING_PER_VARIANCE = 100  # solves that must be left, for the evidence to be good to a tenth
NEAR = 0.01  # of the attention that a point among the chains gets
# Fits to stored solves alone, before any is made, each time that the chains are this much hotter.
REREADINGS, HOTTER = 2, 1.2


def fewest_correcting(levels: int) -> Array:
    return np.array([FEWEST_CORRECTING[level > 0] for level in range(levels)])


def converges(emulated: Emulated) -> bool:
    recent = [box.extrapolation.decays[-PATIENCE:] for box in emulated.boxes]
    return all(len(own) < PATIENCE or np.prod(own) < SLOWEST_DECAY**PATIENCE for own in recent)


def plausible_failures(emulated: Emulated, batches: list[Batch], usual: Array) -> Array:
    """Where the coarsest level failed, but the emulator's log L is near these; the best first."""
    depth, size = emulated.depths[0], emulated.problem.at(emulated.problem.start).layout.size
    own = (b.z[~np.isfinite(b.outputs[depth]).all(axis=1)] for b in batches if depth in b.outputs)
    if not len(z := np.concatenate([np.zeros((0, size)), *own])):
        return z
    values = emulated.at(z).values.log_likelihood
    best = np.argsort(-values)
    return z[best[values[best] > np.median(usual) - REVIVED]]


class Wish(NamedTuple):
    """For more solves at one level of the ladder, which may be the next one."""

    level: int
    sizes: Array  # of the error at each point of the cloud


class Learner:
    """`local` runs the emulator, and `solves` the black boxes."""

    def __init__(self, solves: Solves, local: Runner, settings: Settings, rng: Rng) -> None:
        self.solves, self.settings, self.rng = solves, settings, rng
        self.problem, self._budget = solves.runner.problem, solves.budget
        self.depths, self._left_error = range(1), np.inf  # of the last start that was left
        self.trainer = trainer = Trainer(solves, settings.goal.typical_draws, rng)
        self.search_cut_short, self._readings = False, Counter[tuple[int, ...]]()
        first = trainer.prior_cloud, trainer.latest(0), np.zeros(self.problem.quantities.size)
        self.emulated = trainer.trained(self.depths, *first, None)
        self.followers = Followers(local, self.emulated, rng)

    def _own(self, level: int) -> int:
        return self.trainer.count(window(self.depths, level))

    def _inherited(self, level: int) -> int:
        return self.trainer.inherited(window(self._up_to(level), level))

    def _up_to(self, level: int) -> range:
        return range(self.depths[0], self.depths[0] + level + 1)

    def count(self, level: int) -> int:
        """Of the points that a level's increment learns from."""
        return self._own(level) + self._inherited(level)

    def _useful(self, level: int) -> int:
        """The same, less the inherited ones that lie far from this posterior."""
        near = max((box.fits[level].attention > NEAR).sum() for box in self.emulated.boxes)
        return max(self._own(level), min(self.count(level), near))

    def _trained(self, cloud: Array, precision: Array, old: Emulated | None) -> Emulated:
        latest = self.trainer.latest(self.depths[0])
        if self._inherited(0):  # this fit's own solves may all be far from the chains
            points = self.emulated.at(self.followers.cloud[:LATEST])
            latest = points.z, points.outputs
        return self.trainer.trained(self.depths, cloud, latest, precision, old)

    def _start_is_too_coarse(self) -> bool:
        """Whether the first increment saves no work, or the start fails where the next level fits.

        As in multilevel Monte Carlo, a level pays if sqrt(V0 C0) + sqrt(V1 C1) < sqrt(V0 C1). But
        an error that is the solver's own noise is the same at any start.
        """
        if len(self.depths) < 2 or not self.settings.method.raise_start:
            return False
        if self._was_left_before():
            return True
        cost = self._budget.cost
        least = 1 - math.sqrt(cost(self.depths[:1]) / cost(self.depths[:2]))
        z, _, outputs = at_depths(self.trainer.batches, self.depths[:2])
        usual, revived = np.median(self.followers.population.log_likelihood), np.zeros(0)
        if len(z):
            coarse, fine = (given(self.problem, z, own) for own in outputs)
            revived = coarse.failed & (fine.log_likelihood > usual - REVIVED)
        increment, direct = self.emulated.first_errors
        shrinks = HARMLESS < increment < self._left_error / 2
        return bool(revived.any() or (shrinks and increment > least * direct))

    def _was_left_before(self) -> bool:
        """Whether the next level's stored solves are of use only from a higher start."""
        whole, inherited = self._up_to(len(self.depths)), self.trainer.inherited
        if len(whole) > WINDOW or not self._inherited(1):
            return False
        return inherited(whole[1:]) >= BATCH_STEP > inherited(whole)

    def _precision(self, cloud: Points) -> Array:
        sample = weighted(self.problem, cloud, 0 * cloud.log_chance)
        sd, groups = sample.sd, sample.groups
        return groups.spread(np.where(sd > 0, 1 / sd, 0.0) / np.sqrt(groups.sizes))[1:]

    def _refit(self) -> None:
        """For the chains' cloud, and for any good solve that lies apart from it."""
        self.trainer.take_spare()
        strays = self.followers.strays(*self._judged(self.emulated, self.trainer.batches))[0]
        cloud = self.emulated.at(np.vstack([self.followers.cloud, strays]))
        precision = self._precision(cloud)
        self.emulated = self._trained(cloud.inputs, precision, self.emulated)
        while self._start_is_too_coarse():
            self.depths, self._left_error = self.depths[1:], self.emulated.first_errors[0]
            if not self._own(0):  # it is known from a store alone, which has no latents
                self.trainer.keep(self.solves.solve([(cloud.z[:FEWEST_POINTS], self.depths[:1])]))
            kept = tuple(box.without_coarsest() for box in self.emulated.boxes)
            self.emulated = self._trained(
                cloud.inputs, precision, self.emulated._replace(boxes=kept)
            )

    @property
    def _may_deepen(self) -> bool:
        left = self.solves.ladder.outlook(self.depths)[1]
        allowed = len(self.depths) < 2 or self._allows([len(self.depths)], TO_COMPLETE)
        return left > 0 and self.depths[-1] < MOST_DEPTH and converges(self.emulated) and allowed

    def _counts(self, levels: list[int]) -> Counts:
        return by_depth([(self._batch(level), self._up_to(level)) for level in levels])

    def _allows(self, levels: list[int], share: float) -> bool:
        """Whether a batch at each of these is within that share of the user's limits."""
        return self._leaves_enough(self._counts(levels), share, max(levels, default=0))

    def _least_correction(self, top: int) -> int:
        """Its points at all depths, on a ladder that reaches at least this level."""
        depths = self._up_to(max(top, len(self.depths) - 1))
        return int(
            fewest_correcting(len(depths)) @ [len(window(depths, k)) for k in range(len(depths))]
        )

    def _leaves_enough(self, counts: Counts, share: float, top: int = 0) -> bool:
        enough = self._budget.points_left >= self._least_correction(top) + sum(counts.values())
        return enough and self._budget.share(counts) <= share

    def _within_cap(self, levels: list[int], wanted: list[int]) -> list[int]:
        """A batch stops short of the least correction's solves once, in case it is the last."""
        fewest = FEWEST_POINTS if levels[-1] == len(self.depths) else 1
        for kept in (self._least_correction(levels[-1]), 0):
            counts = self._budget.within_cap(np.array(wanted), list(map(self._up_to, levels)), kept)
            if counts.min() >= fewest:
                return counts.tolist()
        raise OutOfSolves

    def _judged(self, emulated: Emulated, batches: list[Batch]) -> tuple[Points, Array]:
        """Solved points as the emulator sees them, and their true log L."""
        z, _, outputs = at_depths(batches, self.depths[:1])
        points = emulated.at(z)
        truth = emulated.corrected(0, points, {self.depths[0]: outputs[0]})
        return points, given(self.problem, z, truth).log_likelihood

    def _follow(self) -> None:
        solved = self._judged(self.emulated, self.trainer.batches)
        self.followers.follow(self.emulated, *solved, self._may_deepen)

    def _search(self, cloud: Points) -> Array:
        """Solve where the scouts are in doubt, until they are not, or have used up their share.

        Returns the solved points that are as good as the chains, and lie apart from them.
        """
        followers, precision, found = self.followers, self._precision(cloud), cloud.z[:0]
        share = max(SCOUT_SOLVES, SCOUT_SHARE * self._own(0))
        most, wide = self._own(0) + share, self._trained(self.trainer.prior_cloud, precision, None)
        z = least_known(wide, self.trainer.prior, UNGUIDED)
        for _ in range(2 * SCOUT_ROUNDS):
            if not self._leaves_enough({self.depths[0]: len(z)}, TO_COMPLETE):
                self.search_cut_short = True
                break
            new = self.trainer.keep(self.solves.solve([(z, self.depths[:1])]))
            found = np.vstack([found, followers.strays(*self._judged(wide, new))[0]])
            if self._own(0) >= most:
                break
            wide = self._trained(self.trainer.prior_cloud, precision, wide)
            z = doubtful(followers, wide, found, batch_size(share / SCOUT_ROUNDS))
            if not len(z):
                break
        return found

    def _batch(self, level: int) -> int:
        if level == len(self.depths):
            return BATCH_STEP
        return batch_size(max(GROWTH * self._own(level), 1 if level else self.trainer.size))

    def _to_go_on(self, cloud: Points) -> list[Wish]:
        """What keeps the chains from the flattened posterior."""
        followers, levels = self.followers, len(self.depths)
        shares, beyond = followers.errors(cloud)
        beyond = (beyond if levels > 1 else np.inf) if self._may_deepen else 0.0
        if followers.arrived and not followers.contradicted and shares.sum() + beyond < 1:
            return []
        totals = shares.sum(axis=1)
        if beyond > max(totals.sum(), 1 / 2):
            return [Wish(levels, np.sqrt(shares[-1]))]
        worst = np.flatnonzero(totals >= totals.max() / 2) if totals.sum() > 1 / 2 else [0]
        return [Wish(int(level), np.sqrt(shares[level])) for level in worst]

    def _to_save_work(self, cloud: Points) -> list[Wish]:
        """What would make the correction cheaper, or bring its bias within `tol`."""
        emulated, levels = self.emulated, range(len(self.depths))
        sample = weighted(
            self.problem, cloud, (1 - self.followers.temperature) * cloud.log_likelihood
        )
        tolerances = self.settings.goal.tolerances(sample.groups.names, sample.sd)
        needs = needs_of(emulated, sample, tolerances, self.rng)
        sizes = np.sqrt(sample.weights) * needs.sizes
        bias = np.sqrt(sample.groups.mean_square(needs.bias)) / tolerances
        if self._may_deepen and (len(levels) < 3 or bias.max() > BIAS_SHARE):
            return [Wish(len(levels), sizes[-1])]
        costs = np.array([self._budget.cost(emulated.needs(level)) for level in levels])
        budget = (1 - EMULATOR_SHARE**2 - min(bias.max(), BIAS_SHARE) ** 2) * tolerances**2
        counts = cheapest_counts(needs.variances, costs, budget)
        known = np.array([self._useful(level) for level in levels])
        pays = counts > np.maximum(known / LEARNING_RATE, fewest_correcting(len(levels)))
        wishes = [Wish(k, sizes[k]) for k in levels if pays[k] and self.has_room(k)]
        if (variance := needs.variances[:, 0].sum()) > HOPELESS and not wishes:
            raise CannotEmulate(self._unlearned)
        ready = variance < min(HOPELESS, self._budget.points_left / CORRECTING_PER_VARIANCE)
        return [] if ready and not self._allows([k for k, _ in wishes], TO_IMPROVE) else wishes

    def has_room(self, level: int) -> bool:
        """Whether more solves could still improve a level's regression."""
        near = max(box.fits[level].attention.sum() for box in self.emulated.boxes)
        return near < 0.9 * MOST_POINTS and self._own(level) < self._most_solves

    @property
    def _most_solves(self) -> int:
        return MOST_SOLVES + MOST_PER_INPUT * self.trainer.size

    @property
    def _unlearned(self) -> str:
        return f"it was still too rough after {self.solves.attempts.total():,} solves"

    def _solve(self, cloud: Points, wishes: list[Wish]) -> None:
        """A point that is solved at a level is solved at those below too, which cost little."""
        requests, known, tangents = [], len(self.emulated.depths) - 1, self.trainer.tangents
        levels = [level for level, _ in wishes]
        counts = [self._batch(k) if k else tangents.solves_for(self._batch(0)) for k in levels]
        counts = self._within_cap(levels, counts)
        touching = 0 if levels[0] else min(tangents.touching(self._batch(0)), counts[0])
        for (level, sizes), count in zip(wishes, counts, strict=True):
            related = self.emulated.error_correlation(cloud, min(level, known))
            # The coarsest level learns from a failure too, and an increment does not.
            z = cloud.z[
                most_telling(related, sizes * np.exp(bool(level) * cloud.log_chance), count)
            ]
            if level == 1:
                alone = [own for own in self.trainer.batches if max(own.outputs) == self.depths[0]]
                failed = plausible_failures(self.emulated, alone, cloud.log_likelihood)
                z = np.concatenate([z, failed[:RETRIED]])
            requests.append((z, self._up_to(level)))
        self.depths = self._up_to(max(len(self.depths) - 1, *levels))
        self._budget.expect_to_learn(
            self.trainer.size, self.settings.goal.typical_draws, self.depths
        )
        new = self.trainer.keep(self.solves.solve(requests, touching))
        if touching:
            tangents.touch(new[0], self.depths[0], touching, cloud.inputs, self.rng)

    def _recall(self, wishes: list[Wish]) -> bool:
        """Whether stored solves may do instead: a new level's, or those around the chains."""
        if wishes[0].level == len(self.depths):
            enough = self._inherited(len(self.depths)) >= BATCH_STEP
            self.depths = self._up_to(len(self.depths) - 1 + enough)
            return enough
        heat = math.floor(math.log(self.followers.temperature + TINY, HOTTER))
        self._readings[place := (heat, *self.depths)] += 1
        return self._readings[place] <= REREADINGS and any(self._inherited(k) for k, _ in wishes)

    def _lacks_points(self) -> bool:
        """Whether too few of the finest level's points have worked, though some solves do."""
        outputs, solves = at_depths(self.trainer.batches, self.depths[-WINDOW:])[2], self.solves
        worked, top = np.isfinite(outputs).all(axis=(0, 2)), self.depths[-1]
        hopeful = solves.failures[top] < solves.attempts[top] and worked.size < MOST_FAILED
        return hopeful and worked.sum() + self._inherited(len(self.depths) - 1) < FEWEST_POINTS

    def _cloud(self) -> Points:
        count = max(
            FEWEST_CANDIDATES, CANDIDATES_PER_INPUT * self.trainer.size, CANDIDATES * self._batch(0)
        )
        return self.followers.gather(count)

    def _settle(self) -> Points:
        """Learn until another batch would not pay. Returns the last cloud."""
        while True:
            self._follow()
            cloud = self._cloud()
            if wishes := self._to_go_on(cloud):
                if not all(k == len(self.depths) or self.has_room(k) for k, _ in wishes):
                    raise CannotEmulate(self._unlearned)
            elif not (wishes := self._to_save_work(cloud)):
                return cloud
            if not self._recall(wishes):
                self._solve(cloud, wishes)
            while self._lacks_points():
                cloud = self._cloud()
                self._solve(cloud, [Wish(len(self.depths) - 1, np.ones(len(cloud.z)))])
            self._refit()

    def learn(self) -> None:
        """Until the emulator is worth freezing, and a search finds no mode that it lacks."""
        cloud = self._settle()
        while True:
            found, before = self._search(cloud), cloud.z
            self._refit()
            cloud = self._settle()
            # If the chains that began at those points have left, they were only in a tail.
            if not len(found) or self.followers.apart(cloud, before).mean() < NEW_MODE:
                return
            if not self.has_room(0):
                raise CannotEmulate("the search kept finding new modes")

    def relearn(self, batches: list[Batch]) -> None:
        """From solves that found the frozen emulator wanting."""
        self.trainer.keep(batches)
        self._refit()
        self._settle()
