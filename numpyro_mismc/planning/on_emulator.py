"""The pilot's steps where the stand-in is an emulator of the black boxes.

Fresh solves correct it by weights. If its errors are large, its chains are spread wider, and take
more of those. If even that would fail, the population goes on with true solves, or where those are
out of reach the answer is the emulator's own, with a measured bias.
"""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array, Level, likelihood_ratio, shifted
from ..errors import OutOfSolves
from ..execution.runner import Stop, stop_named
from ..model.nesting import check_nested
from ..model.opened import obstacle
from ..references.base import Fit, Search
from ..references.context import Context
from ..references.emulation.draws import DrawingSampler
from ..references.emulation.emulated import alike
from ..references.emulation.errors import solves_needed
from ..references.emulation.reference import FEWEST_SOLVES, EmulatedChains
from ..references.emulation.sampler import Weighting
from ..references.emulation.solves import SolveRequest, Solves
from ..references.emulation.trainer import Trainer
from .emulated_levels import (
    base_is_too_coarse,
    change_to,
    layers_of,
    lowest_start,
    true_change,
)
from .freezing import ROUGH_SOLVES, ROUGH_TOL, frozen
from .fresh_solves import TO_IMPROVE, improved_forecasts, worth_learning
from .giving_up import affords_true_chains, true_population
from .learning import Learner
from .limits import StartLimits
from .many_inputs import axis_to_deepen, is_correctable, worst_layers
from .mode_search import OVER_THE_PRIOR
from .on_levels import OnLevels
from .own_answer import OwnAnswer
from .plain_levels import with_extrapolation
from .plan import Plan
from .stand_ins import VARIANCE_LIMITS, too_far
from .steps import Options, Steps

HOPELESS = 3.0  # variance of the weights, past which a few fresh solves cannot correct it
ROUGH_SHARE = 1 / 8  # of the fresh solves that judge a rough one, which that variance must be under
NEW_MODE = 0.1  # share of the chains in a new place, from which the search is made again
MOST_RELEARNINGS = 3  # from probes that found it far worse than it seemed


def why_not_emulated(context: Context, options: Options) -> str:
    """As a clause; empty if an emulator applies."""
    solver = context.problem.at(context.problem.start)
    if not (options.emulate and context.problem.is_black_box):
        return "it was turned off"
    if not context.settings.method.allows_chains:
        return "the method moves its particles by true solves"
    if not getattr(context.settings.method, "truncate_slow", True):
        return "the method may not truncate the levels"
    if why := obstacle(solver.program):
        return why
    return "a prior's density depends on a black box" * solver.opened.moves_prior


class OnEmulator(Steps):
    def __init__(self, context: Context, options: Options) -> None:
        self.context, self.options, self.problem = context, options, context.problem
        self.method = context.settings.method
        self.limits = StartLimits(self.problem, replace(self.method, raise_start=True))
        self.rng, self.local = context.stream("learning"), context.runner.beside()
        self.solves = Solves(context.runner)
        self.failing = ""  # why it is to be given up
        self.stop: Stop = ""
        self._relearnings, self._base_error, self._cut_short = 0, np.inf, False
        self._judged: set[Level] = set()  # the levels that it cannot learn, and need not
        self._searched: tuple[Array, Array] | None = None  # what was found, and where chains were
        self._sound: Plan | None = None  # the last that fresh solves have corrected
        self._own = OwnAnswer(context.settings.goal.typical_draws)
        self._set_deadline(options.limit.for_learning)
        for fine in self.problem.refinements(self.problem.start).values():
            check_nested(self.problem, self.problem.start, fine, self.rng, {})
        self._begin(self.problem.start, None)

    @property
    def _own_answer(self) -> bool:
        return self._weighting is Weighting.NONE

    @property
    def _rough(self) -> bool:
        return self._weighting is Weighting.MANY_SOLVES

    def _set_deadline(self, deadline: float) -> None:
        self.context.runner.crew.deadline = self.local.crew.deadline = deadline

    def _begin(self, base: Level, old: Learner | None) -> None:
        """Learn anew on this level. The chains, and any solves there, are kept."""
        learner = Learner(self.context, Trainer(self.solves, base, self.rng), self.limits)
        self._weighting = Weighting.FEW_SOLVES
        self._own.steps.clear()
        if not learner.begin(self.local, old.lifted(base) if old else []):
            self.failing = "nearly every solve failed"
        self.learner, self._searched = old if old and self.failing else learner, None

    def _given_up(self, why: str) -> Steps:
        """If a limit stops the true chains, there is still time for the emulator's own answer."""
        learner, ledger = self.learner, self.problem.model.ledger
        if not learner.trail:
            self._set_deadline(self.options.limit.hard)
            return OnLevels(self.context, self.options, why)
        if not affords_true_chains(self.problem):
            raise OutOfSolves(why)
        if learner.trainer.wide:  # and here they would need millions
            self._weighting, self._own.enough, self.failing = Weighting.NONE, math.inf, ""
            return self
        if ledger.capped:
            ledger.kept_back = ledger.left // 2  # for that answer, or else for their rounds
        return OnLevels(self.context, self.options, why, true_population(learner))

    def temper(self) -> None:
        if self.failing or self._own_answer:
            return
        progress, learner = self.context.runner.progress, self.learner
        level = learner.base if learner.trainer.wide else learner.top
        usual = 2 * OVER_THE_PRIOR * learner.trainer.size * self.problem.cost(level)
        each = progress.done / max(progress.solves, 1) or self.problem.cost(level)
        ahead = min(max(usual - progress.done, progress.done / 2), each * learner.points_left)
        progress.expect(ahead, True, ahead)
        learner.follow()
        self.failing = "" if learner.trail else "the likelihood is zero on nearly all of the prior"

    def _too_rough(self) -> Steps:
        """Weights from a wider posterior may still correct it."""
        if self.learner.points_left < ROUGH_SOLVES:
            raise OutOfSolves
        self._weighting = Weighting.MANY_SOLVES
        return self._if_a_mode_is_hidden() or self

    def _if_a_mode_is_hidden(self) -> Steps | None:
        why = f"it was still too rough after {self.solves.attempts.total():,} solves"
        return self._with_unknown_modes(why) if self.learner.chains.hides_a_mode else None

    def _with_unknown_modes(self, why: str) -> Steps | None:
        """No weight would find a hidden mode. If true chains are too dear, the result says so."""
        if affords_true_chains(self.problem):
            return self._given_up(why)
        self._cut_short = True
        return None

    def _for_many_inputs(self) -> Steps | None:
        learner = self.learner
        if (axis := axis_to_deepen(learner)) is not None:
            learner.deepen(axis)
            return self
        layers, known = worst_layers(learner), learner.useful((learner.base,))
        for finer in self._own.large_steps(learner):
            if self.limits.allows(finer) and learner.points_left > known + learner.reserve:
                self._begin(finer, learner)
                return self
        # With few solves left, one more run of the chains is better spent after them.
        enough = learner.chains.arrived and self._own.enough <= known < learner.points_left
        if enough or not layers:
            self._weighting = Weighting.NONE
            return None
        learner.improve(dict.fromkeys(layers, np.ones(len(learner.cloud.z))))
        return self

    def _to_go_on(self) -> Steps | None:
        """Mend whatever keeps the chains from the flattened posterior."""
        learner, chains, axes = self.learner, self.learner.chains, self.learner.open_axes
        remote = learner.emulated.remote_layers(learner.cloud) if chains.arrived else []
        if remote := list(filter(learner.has_room, remote)):
            learner.improve(dict.fromkeys(remote, np.ones(len(learner.cloud.z))))
            return self
        shares, beyond = chains.errors(learner.cloud)
        totals = shares.sum(axis=1)
        if chains.arrived and not chains.contradicted and totals.sum() + beyond[axes].sum() < 1:
            return None
        if axes and beyond[axes].max() > max(totals.sum(), 1 / 2):
            learner.deepen(axes[int(beyond[axes].argmax())])
            return self
        worst = np.flatnonzero(totals >= totals.max() / 2) if totals.sum() > 1 / 2 else [0]
        errors = {learner.layers[k]: np.sqrt(shares[k]) for k in worst}
        if not all(map(learner.has_room, errors)):
            return self._too_rough()
        learner.improve(errors)
        return self

    def _rebased(self) -> Steps | None:
        """Leave a base level that is of no help in learning the next."""
        learner, usual = self.learner, self.learner.cloud.log_likelihood
        for layer in learner.layers[1:] if self.method.raise_start else ():
            arguments = learner.trainer, learner.emulated, layer, usual, self._base_error
            if layer[:-1] == (learner.base,) and (error := base_is_too_coarse(*arguments)):
                self._base_error = error
                self._begin(layer[1], learner)
                return self
        return None

    def _with_levels(self) -> Steps | None:
        """Learn each level whose increment would take more solves than learning it does."""
        learner, sample = self.learner, self.learner.posterior
        emulated, tolerances = learner.emulated, learner.tolerances(sample)
        for axis in learner.open_axes:
            change = change_to(emulated, sample, shifted(learner.top, axis, -1))
            # Any increment that matters gets a second, which may show the order of the error.
            first = learner.top[axis] == learner.base[axis] + 1
            if np.nanmax(change / tolerances**2) > (1 if first else FEWEST_SOLVES):
                learner.deepen(axis)
                return self
        if not self.method.raise_start:
            return None
        if (start := lowest_start(emulated, sample, learner.start)) != learner.start:
            layers, learner.start = learner.layers, start
            if learner.layers != layers:
                learner.refit()
                return self
        for axis, finer in self.limits.steps(start).items():
            if finer not in self._judged and not alike(self.problem, start, finer):
                self._judged.add(finer)
                change = true_change(learner.trainer, sample, start, finer, self.rng)
                draws = np.nanmax(sample.sd / tolerances) ** 2
                needed = draws * np.mean((likelihood_ratio(change) - 1) ** 2)
                if too_far(change, VARIANCE_LIMITS[1]) or needed > learner.useful((learner.base,)):
                    self.limits.record(start, axis, float(np.sqrt(np.mean(change**2))))
                    self._begin(finer, learner)
                    return self
        return None

    def _to_save_work(self) -> Steps | None:
        learner, (errors, spread) = self.learner, worth_learning(self.learner)
        if spread > HOPELESS and not errors:
            return self._too_rough()
        # It is ready if the solves that are left would give the evidence to a tenth.
        ready = spread < min(HOPELESS, ROUGH_TOL**2 * learner.points_left)
        batches = {layer: learner.batch(layer) for layer in errors}
        if not errors or (ready and not learner.affords(batches, TO_IMPROVE)):
            return self if improved_forecasts(learner) else None
        learner.improve(errors)
        return self

    def mend(self) -> Steps | None:
        if self._own_answer:
            return None
        if self.failing:
            return self._given_up(self.failing)
        if self._rough:
            return self._with_levels()
        if not self.learner.trainer.wide:
            return (
                self._rebased() or self._to_go_on() or self._with_levels() or self._to_save_work()
            )
        if is_correctable(self.learner):
            return self._with_levels() or self._to_save_work()
        return self._for_many_inputs()

    def search(self) -> Steps | None:
        """Search once, and again if many chains join what it found, or most leave their place."""
        learner = self.learner
        if self._own_answer or learner.trainer.wide or not self.problem.has_data:
            return None
        if self._rough and (steps := self._if_a_mode_is_hidden()):
            return steps
        if self._searched:
            found, before = self._searched
            apart, cloud = learner.chains.apart, learner.cloud
            joined = len(found) and apart(cloud, before).mean() > NEW_MODE
            if not (joined or apart(learner.emulated.at(before), cloud.z).mean() > 1 / 2):
                return None
            if not learner.has_room((learner.base,)):
                return self._with_unknown_modes("the search kept finding new modes")
        found, cut_short = learner.search()
        self._cut_short |= cut_short
        self._searched = found, learner.cloud.z
        learner.refit()
        return self

    def reference(self) -> Fit:
        self._set_deadline(self.options.limit.hard)
        fit = frozen(self.learner, self._weighting, self.options.limit.soft)
        search = Search(OVER_THE_PRIOR, cut_short=self._cut_short)
        return fit._replace(doubts=fit.doubts._replace(search=search, stopped=self.stop))

    def _misjudged(self, plan: Plan, tolerances: Array) -> int | None:
        """A direction whose next increment is large, where the last one had seemed small.

        Richardson's rule is fitted to the last two layers, so only the next can show it wrong.
        """
        learner = self.learner
        for axis in learner.open_axes:
            if stats := plan.probes.get(learner.next_layer(axis)[-1]):
                change = stats.second_moment * stats.mass / stats.islands**2
                if np.nanmax(change / tolerances**2) > FEWEST_SOLVES:
                    return axis
        return None

    def _stands(self, sampler: DrawingSampler) -> bool:
        """Whether its own answer does. If not, it goes back to learning."""
        if self.stop != "interrupt":
            self._set_deadline(self.options.limit.soft)
            self._own.measure(self.learner, sampler)
            self._set_deadline(self.options.limit.hard)
        if not self.stop and self._own.wants_more(self.learner, sampler):
            self._weighting = Weighting.FEW_SOLVES
            self._back_to_learning()
        return self._own_answer

    def _back_to_learning(self) -> None:
        self.context.runner.progress.phase("pilot")
        self._set_deadline(self.options.limit.for_learning)

    def confirmed(self, plan: Plan, fit: Fit) -> Plan | None:
        """Probes that find it far worse than it seemed are learned from, and dropped."""
        assert isinstance(plan.reference, EmulatedChains)
        learner, sampler = self.learner, plan.reference.probed
        assert sampler
        rule = learner.emulated.rule
        plan = with_extrapolation(self.context, plan, fit._replace(reference=plan.reference), rule)
        if self._own_answer:
            return plan if self._stands(sampler) else None
        spread = np.nan_to_num(list(sampler.variances.values()))
        needed = solves_needed(spread, sampler.emulation.tolerances)
        # A solver's own noise would hinder chains of true solves more than it does weights.
        judging = math.inf if self.problem.model.stochastic else ROUGH_SOLVES
        most = ROUGH_SHARE * judging if self._rough else HOPELESS
        sound, first = spread[:, 0].sum() < most, (learner.base,)
        self._sound = plan if sound else self._sound
        room = self._relearnings < MOST_RELEARNINGS and learner.has_room(first) and not self._rough
        box = layers_of(learner.base, learner.start, learner.start)
        least = max(min(map(learner.useful, box)), FEWEST_SOLVES)
        wanting = needed > 3 * least and learner.affords({}, TO_IMPROVE)
        axis = self._misjudged(plan, sampler.emulation.tolerances)
        if sound and not (room and wanting) and axis is None:
            return plan
        self._relearnings += axis is None
        self._back_to_learning()
        if axis is not None:
            learner.deepen(axis)
        elif room:
            z = sampler.fresh_points(0, len(sampler.fresh.z)).z
            self.solves.learn([SolveRequest(layer[-1], z) for layer in box])
            learner.refit()
        elif not self._rough and learner.points_left > ROUGH_SOLVES:
            self._weighting = Weighting.MANY_SOLVES
        else:
            self.failing = "fresh solves kept showing it to be far from the truth"
        return None

    def stopped(self, error: BaseException) -> Plan | None:
        """The last corrected plan, or else one more pass for the emulator's own answer."""
        self._set_deadline(self.options.limit.hard)
        if self._sound:
            return self._sound._replace(
                doubts=self._sound.doubts._replace(stopped=stop_named(error))
            )
        if self.stop or not self.learner.trail:
            raise error
        self.context.runner.progress.note = ""
        self.stop, self._weighting = stop_named(error), Weighting.NONE
        return None
