"""The pilot's steps where the stand-in is an emulator of the black boxes.

It learns until another batch of solves would cost more than it saves of the fresh ones that the
estimate takes. If it proves too rough, the population goes on with true solves.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array, Level, likelihood_ratio, shifted
from ..errors import OutOfSolves
from ..execution.runner import Stop, stop_named
from ..goal import DEFAULT_TOL
from ..model.nesting import check_nested
from ..model.opened import obstacle
from ..references.base import Fit, Search
from ..references.chains.reference import MarkovChains
from ..references.context import Context
from ..references.emulation.emulated import Layer, alike
from ..references.emulation.errors import variance
from ..references.emulation.forecasts import UNSEEN_FEATURE, Forecasts, forecast_sites
from ..references.emulation.reference import FEWEST_SOLVES, EmulatedChains
from ..references.emulation.sampler import Emulation
from ..references.emulation.solves import SolveRequest, Solves
from ..references.emulation.trainer import BATCH_STEP, MOST_INPUTS, Trainer, batch_size
from ..references.population import Population, StandIn, plain, temper
from ..smc.effort import Effort
from ..solvers.external_program import ExternalProgram
from .emulated_levels import (
    base_is_too_coarse,
    change_to,
    layers_of,
    lowest_start,
    plausible_failures,
    true_change,
)
from .learning import GROWTH, MOST_SOLVES, Learner
from .limits import StartLimits
from .mode_search import OVER_THE_PRIOR, judged
from .moving import resumed
from .on_levels import OnLevels
from .pilot_chains import caught_up
from .plain_levels import with_extrapolation
from .plan import Plan
from .stand_ins import VARIANCE_LIMITS, too_far
from .steps import Options, Steps

# The variance of the weights falls as n^-1.5 in the n solves that are learned from. So learning
# pays until the estimate needs this many times fewer fresh ones.
LEARNING_RATE = 1.5
# That and the fresh solves' own 1 / n make the error least when 60% of a budget goes to learning.
# The last batch overshoots, so none is begun past this share.
TO_IMPROVE = 0.5
HOPELESS = 3.0  # variance of the weights, past which fresh solves cannot be trusted to correct it
CHAINS_SHARE, SOLVES_SHARE = 0.45, 0.7  # of `tol`, for the errors of its chains and of fresh solves
NEW_MODE = 0.1  # share of the chains in a new place, from which the search is made again
MOST_RELEARNINGS = 3  # from probes that found it far worse than it seemed
ROUGH_TOL = 0.1  # the loosest that the chains aim for, at which they still show whether they mix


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
        self.method, self.goal = context.settings.method, context.settings.goal
        self.limits = StartLimits(self.problem, replace(self.method, raise_start=True))
        self.rng, self.local = context.stream("learning"), context.runner.beside()
        self.solves = Solves(context.runner)
        self.failing = ""  # why it is to be given up
        self.stop: Stop = ""
        self._relearnings, self._base_error, self._cut_short = 0, np.inf, False
        self._judged: set[Level] = set()  # the levels that it cannot learn, and need not
        self._searched: tuple[Array, Array] | None = None  # what was found, and where chains were
        self._sound: Plan | None = None  # the last that fresh solves have corrected
        # Whether the likelihood reads some calls and not others.
        self._apart = (
            len({port.read for port in self.problem.at(self.problem.start).opened.ports}) > 1
        )
        self._set_deadline(options.limit.for_learning)
        for fine in self.problem.refinements(self.problem.start).values():
            check_nested(self.problem, self.problem.start, fine, self.rng, {})
        self._begin(self.problem.start, None)

    def _set_deadline(self, deadline: float) -> None:
        self.context.runner.crew.deadline = self.local.crew.deadline = deadline

    def _begin(self, base: Level, old: Learner | None) -> None:
        """Learn anew on this level. The chains, and any solves there, are kept."""
        learner = Learner(self.context, Trainer(self.solves, base, self.rng), self.limits)
        if learner.trainer.size > MOST_INPUTS:
            self.failing = f"a black box has more than {MOST_INPUTS} independent inputs"
        elif not learner.begin(self.local, old.lifted(base) if old else []):
            self.failing = "nearly every solve failed"
        self.learner, self._searched = old if old and self.failing else learner, None

    def _given_up(self, why: str) -> Steps:
        """The chains go on with true solves, from the temperature that they have reached.

        More start from any good solve that lies apart, in case the emulator has hidden a mode.
        """
        context, learner, ledger = self.context, self.learner, self.problem.model.ledger
        trail = learner.chains.trail if hasattr(learner, "chains") else []
        if trail and ledger.left < 10 * ledger.counts.total():  # which true solves alone would need
            raise OutOfSolves(why)
        self._set_deadline(self.options.limit.hard)
        if not trail:
            return OnLevels(context, self.options, why)
        learner.search()
        before = len(learner.chains.trail[-1].z)
        learner.chains.adopt_strays(*judged(learner.trainer, learner.emulated))
        start, stage = plain(learner.start), learner.chains.trail[-1]
        if len(stage.z) > before:
            stage = caught_up(start.target(context.runner), stage, self.rng)
        population = Population(start, [stage], learner.chains.target.evaluate(stage.z))
        population = resumed(context, population, start, StartLimits(self.problem, self.method))
        return OnLevels(context, self.options, why, population)

    def _tolerances(self, names: list[str], sd: Array) -> Array:
        """A number of particles counts as the error that so many independent draws have."""
        scale = min((self.goal.num_particles or 1) ** -0.5 / DEFAULT_TOL, 1.0)
        return scale * self.goal.tolerances(names, sd)

    def temper(self) -> None:
        if self.failing or self.stop:
            return
        progress, learner = self.context.runner.progress, self.learner
        usual = 2 * OVER_THE_PRIOR * learner.trainer.size * self.problem.cost(learner.top)
        progress.expect(ahead := max(usual - progress.done, progress.done / 2), True, ahead)
        learner.follow()
        self.failing = "the likelihood is zero on nearly all of the prior" * (
            not learner.chains.trail
        )

    def _too_rough(self) -> Steps:
        return self._given_up(
            f"it was still too rough after {self.solves.attempts.total():,} solves"
        )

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
        emulated, tolerances = learner.emulated, self._tolerances(sample.groups.names, sample.sd)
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

    def _predicted(self, read: bool = True) -> tuple[Array, Array, Array]:
        """By layer: the size of its error at each point, and the variance of one fresh solve by
        group. Last come the tolerances. Calls that are solved apart are either `read` or not.
        """
        sample, emulated = self.learner.posterior, self.learner.emulated
        tolerances = self._tolerances(sample.groups.names, sample.sd)
        units = np.diag(emulated.weights(emulated.top))
        squares = np.nan_to_num(
            [
                sample.predicted(emulated, own, self.rng, read if self._apart else None)
                for own in units
            ]
        )
        chances = sample.chances(squares.sum(axis=0), tolerances)
        sizes = np.sqrt((squares / tolerances**2).max(axis=-1))
        return sizes, np.array([variance(own, chances) for own in squares]), tolerances

    def _to_save_work(self) -> Steps | None:
        """Improve the layers whose errors would take more fresh solves than learning does."""
        learner, cost = self.learner, self.problem.cost
        sizes, variances, tolerances = self._predicted()
        fresh = np.array([cost(tuple(map(max, own[-1], learner.start))) for own in learner.layers])
        price = np.sqrt(variances * fresh[:, None]).sum(axis=0) / (SOLVES_SHARE * tolerances) ** 2
        counts = (np.sqrt(variances / fresh[:, None]) * price).max(axis=1)
        errors = dict[Layer, Array]()
        for layer, size, count, each in zip(learner.layers, sizes, counts, fresh, strict=True):
            learning = learner.useful(layer) * cost(layer[-1]) / each / LEARNING_RATE
            if count > max(learning, FEWEST_SOLVES / len(layer)) and learner.has_room(layer):
                errors[layer] = size
        if (spread := variances[:, 0].sum()) > HOPELESS and not errors:
            return self._too_rough()
        # It is ready if the solves that are left would give the evidence to a tenth.
        ready = spread < min(HOPELESS, ROUGH_TOL**2 * learner.points_left)
        batches = {layer: learner.batch(layer) for layer in errors}
        if not errors or (ready and not learner.affords(batches, TO_IMPROVE)):
            return None
        learner.improve(errors)
        return self

    def _for_forecasts(self) -> Steps | None:
        """The same for the calls that the likelihood never reads, which are solved on their own."""
        if not self._apart:
            return None
        learner, first = self.learner, (self.learner.base,)
        (sizes, *_), (spread, *_), tolerances = self._predicted(read=False)
        known = len(self.solves.examples(first, forecasts=True)[0]) + learner.trainer.inherited(
            first
        )
        count, batch = (
            np.nanmax(spread / (SOLVES_SHARE * tolerances) ** 2),
            batch_size(GROWTH * known),
        )
        if (
            count < known / LEARNING_RATE
            or known > MOST_SOLVES
            or not learner.affords({first: batch}, TO_IMPROVE)
        ):
            return None
        learner.improve_forecasts(sizes, batch)
        return self

    def _with_forecasts(self, fewest: int, tolerances: Array, most: float) -> tuple[int, Forecasts]:
        """The start level's fresh points, and those at which its forecasts are solved."""
        sample = self.learner.posterior
        sites, shared = forecast_sites(self.learner.emulated, sample)
        ratios = (sample.sd / (SOLVES_SHARE * tolerances))[sites]
        wanted = min(UNSEEN_FEATURE * ratios.max(initial=0.0), most)
        if shared or not self._apart:
            fewest = max(fewest, BATCH_STEP * math.ceil(wanted / BATCH_STEP))
        if not self._apart:
            return fewest, Forecasts(sites)
        # The prediction can be far too high, so it is held to what no emulator at all would take.
        spread = np.fmin(2 * self._predicted(read=False)[1][0], sample.sd**2)
        rough = np.nanmax(spread / (SOLVES_SHARE * tolerances) ** 2)
        return fewest, Forecasts(sites, math.ceil(max(min(rough, most), wanted, 1) / fewest))

    def mend(self) -> Steps | None:
        if self.stop:
            return None
        if self.failing:
            return self._given_up(self.failing)
        return (
            self._rebased()
            or self._to_go_on()
            or self._with_levels()
            or self._to_save_work()
            or self._for_forecasts()
        )

    def search(self) -> Steps | None:
        """Search once, and again whenever a search has moved many chains to a new place."""
        if self.stop:
            return None
        learner = self.learner
        if self._searched:
            found, before = self._searched
            if not len(found) or learner.chains.apart(learner.cloud, before).mean() < NEW_MODE:
                return None
            if not learner.has_room((learner.base,)):
                return self._given_up("the search kept finding new modes")
        found, self._cut_short = learner.search()
        self._searched = found, learner.cloud.z
        learner.refit()
        return self

    def _flattening(self) -> tuple[float, float]:
        """A power of the likelihood, and the offset that gives it as much mass as the posterior."""
        chains = self.learner.chains
        if not chains.arrived:
            return 1.0, 0.0
        logs, power = chains.trail[-1].log_likelihood, chains.final
        logs, drawn_at = logs[np.isfinite(logs)], chains.temperature
        return power, logsumexp((1 - drawn_at) * logs) - logsumexp((power - drawn_at) * logs)

    def _failures(self) -> Effort:
        """Those far from the posterior, as the first solves often are, do not matter, unless they
        have left their folders.
        """
        learner, calls = self.learner, self.problem.at(self.problem.start).program.calls
        usual = learner.chains.trail[-1].log_likelihood
        near = plausible_failures(learner.trainer, learner.emulated, usual)
        folders = any(isinstance(call.box.function, ExternalProgram) for call in calls)
        failures = self.solves.failures.copy()
        failures[learner.base] = max(failures[learner.base], len(near))
        counted = len(near) or folders
        return Effort(attempts=+self.solves.attempts, failures=+failures) if counted else Effort()

    def reference(self) -> Fit:
        """Chains, since a mixture would also draw where the emulator has not learned."""
        learner, chains, limit = self.learner, self.learner.chains, self.options.limit
        chains.take_up(learner.emulated)
        if not chains.trail:
            raise OutOfSolves
        learner.cloud = learner.emulated.at(chains.cloud)
        self._set_deadline(limit.hard)
        self.context.runner.progress.phase("sampling the emulator")
        runner, last = chains.on(learner.emulated.emulators(*self._flattening())), chains.trail[-1]
        settings = self.context.settings._replace(seed=int(self.rng.integers(2**62)))
        context, states = Context(runner, settings), StandIn().target(runner).evaluate(last.z)
        last = last._replace(log_likelihood=states.log_likelihood)
        population = Population(StandIn(), [last], states, chains.annealer.kernel)
        fit = MarkovChains.fit(context, temper(context, population))
        assert isinstance(fit, Fit)
        assert isinstance(fit.reference, MarkovChains)
        groups = learner.posterior.groups
        sd = np.sqrt(groups.mean(np.append(1.0, fit.sample.moments[1])))
        tolerances = self._tolerances(groups.names, learner.posterior.sd)
        aim, fewest = np.where(sd > 0, ROUGH_TOL * sd, np.inf), FEWEST_SOLVES
        forecasts = Forecasts(np.zeros(len(sd), bool))
        if not self.stop:
            spread = self._predicted()[1].sum(axis=0)
            left = max(learner.points_left - learner.reserve, 0)
            most = min(left / 4, self.goal.num_particles or np.inf)
            needed = min(np.nanmax(spread / tolerances**2), most)
            fewest = max(fewest, BATCH_STEP * int(needed / BATCH_STEP))
            fewest, forecasts = self._with_forecasts(fewest, tolerances, most)
            # States that take the error far below what the cap on solves leaves would be wasted.
            aim = np.fmax(np.minimum(tolerances, aim), np.sqrt(spread / (left + fewest)))
        given = learner.trainer, learner.emulated, runner, tolerances, CHAINS_SHARE * aim, fewest
        emulation = Emulation(
            *given, limit.soft, self._failures(), forecasts, corrects=not self.stop
        )
        search = Search(OVER_THE_PRIOR, cut_short=self._cut_short)
        return fit._replace(
            reference=EmulatedChains(chains=fit.reference.chains, emulation=emulation),
            reason=f"emulator: on its chains, {fit.reason}.",
            level=learner.emulated.top if self.stop else learner.start,
            doubts=fit.doubts._replace(
                search=search, stopped=self.stop, uncorrected=bool(self.stop)
            ),
        )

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

    def confirmed(self, plan: Plan, fit: Fit) -> Plan | None:
        """Probes that find it far worse than it seemed are learned from, and dropped."""
        assert isinstance(plan.reference, EmulatedChains)
        learner, sampler = self.learner, plan.reference.probed
        assert sampler
        rule = learner.emulated.rule
        plan = with_extrapolation(self.context, plan, fit._replace(reference=plan.reference), rule)
        if self.stop:
            return plan
        spread = np.nan_to_num(list(sampler.variances.values()))
        needed = (spread / (SOLVES_SHARE * sampler.emulation.tolerances) ** 2).max()
        sound, first = spread[:, 0].sum() < HOPELESS, (learner.base,)
        self._sound = plan if sound else self._sound
        room = self._relearnings < MOST_RELEARNINGS and learner.has_room(first)
        box = layers_of(learner.base, learner.start, learner.start)
        least = max(min(map(learner.useful, box)), FEWEST_SOLVES)
        wanting = needed > 3 * least and learner.affords({}, TO_IMPROVE)
        axis = self._misjudged(plan, sampler.emulation.tolerances)
        if sound and not (room and wanting) and axis is None:
            return plan
        self._relearnings += axis is None
        self.context.runner.progress.phase("pilot")
        self._set_deadline(self.options.limit.for_learning)
        if axis is not None:
            learner.deepen(axis)
        elif room:
            z = sampler.fresh_points(0, len(sampler.fresh.z)).z
            self.solves.learn([SolveRequest(layer[-1], z) for layer in box])
            learner.refit()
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
        if self.stop or not hasattr(self.learner, "chains"):
            raise error
        self.stop = stop_named(error)
        return None
