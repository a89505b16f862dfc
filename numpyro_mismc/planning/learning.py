"""Learn an emulator: solve a batch where the pilot's chains are, refit, and follow the new fit.

Nothing that is solved here enters the estimate.
"""

import math
from collections import Counter
from itertools import filterfalse

import numpy as np

from ..arrays import TINY, Array, Level, shifted
from ..emulator.box import FEWEST_POINTS, MOST_POINTS
from ..emulator.design import most_telling
from ..errors import OutOfSolves
from ..execution.budget import calls_per_point, share_used
from ..execution.repeatability import REPEATED_SOLVES
from ..execution.runner import Runner
from ..goal import DEFAULT_TOL
from ..model.given import CHUNK, given, inputs_of
from ..options import RMISMC
from ..references.context import Context
from ..references.emulation.correcting import unread_only
from ..references.emulation.emulated import Emulated, Layer, Points, alike, layer_at
from ..references.emulation.errors import Posterior, posterior
from ..references.emulation.reference import FEWEST_SOLVES
from ..references.emulation.solves import SolveRequest
from ..references.emulation.trainer import BATCH_STEP, Trainer, batch_size
from ..smc.annealing import Positions
from ..smc.target import CoupledTarget, single, unscaled
from .emulated_levels import along, layers_of, plausible_failures, richardson
from .limits import StartLimits
from .mode_search import judged, search_for_modes
from .pilot_chains import POPULATION, PilotChains

GROWTH = 0.25  # of a layer's solves so far, in one batch
CANDIDATES = 4  # points of the chains for each solve of a batch, and for each input
MOST_SOLVES, MOST_PER_INPUT = 1000, 100  # that a layer learns from, before it counts as too rough
TO_COMPLETE = 0.75  # of `max_solves` or `max_time`, up to which modes are sought and levels added
# Fits to stored solves alone, before any is made, each time that the chains are this much hotter.
REREADINGS, HOTTER = 2, 1.2
NEARBY = 0.01  # the least attention of a solve that lies near the chains
FEWEST_BATCHES = 8  # that take chains from the prior to the posterior


class Learner:
    """An emulator from one base level up, and the chains on it. `start` is the estimate's."""

    emulated: Emulated
    chains: PilotChains
    cloud: Points

    def __init__(self, context: Context, trainer: Trainer, limits: StartLimits) -> None:
        self.context, self.trainer, self.limits, self.rng = context, trainer, limits, trainer.rng
        self.problem, self.solves = trainer.problem, trainer.solves
        self.base = self.start = self.top = trainer.base
        self._readings = Counter[tuple[int, int]]()

    @property
    def layers(self) -> list[Layer]:
        return layers_of(self.base, self.start, self.top)

    @property
    def trail(self) -> list[Positions]:
        """The chains' stages; none if it has no emulator yet, or no point has any likelihood."""
        return self.chains.trail if hasattr(self, "chains") else []

    def begin(self, local: Runner, trail: list[Positions]) -> bool:
        """Learn a first batch, spread over the prior or the `trail`; False if it hardly worked."""
        trainer, first = self.trainer, (self.base,)
        candidates = trail[-1].z if trail else trainer.prior
        count = int(min(self._filled(max(2 * trainer.size, FEWEST_SOLVES)), self.points_left))
        if count < BATCH_STEP:
            raise OutOfSolves
        z = trainer.spread_out(candidates, 3 * count)
        enough = trainer.inherited(first) >= count  # which this seed may have solved already
        self.solves.learn(
            [SolveRequest(self.base, z[count : count + BATCH_STEP] if enough else z[:count])]
        )
        if not trainer.can_learn(first):
            self.solves.learn([SolveRequest(self.base, z)])
        z, (outputs,) = self.solves.examples(first)
        if not (trainer.can_learn(first) and (worked := np.isfinite(outputs).all(axis=1)).any()):
            return False
        trainer.set_scales(outputs[worked])
        values = given(self.problem, self.base, z, outputs)
        usual = np.resize(outputs[worked], (len(candidates), outputs.shape[1]))
        inputs = inputs_of(self.problem, self.base, candidates, usual, CHUNK)
        usable = np.isfinite(inputs).all(axis=1)
        precision = np.zeros(self.problem.quantities.size)
        self.emulated = trainer.trained([first], inputs[usable], (z, values), precision, None)
        self.chains = PilotChains(local, self.emulated, self.rng, trail)
        return True

    @property
    def points_left(self) -> float:
        """That `max_solves` allows, with those of the last check kept back."""
        return self.problem.model.ledger.left / calls_per_point(self.problem) - REPEATED_SOLVES

    @property
    def reserve(self) -> int:
        """The points that the first probes take: the start's, and those of its neighbours."""
        axes = len(self.problem.refinements(self.start))
        return FEWEST_SOLVES * (1 + axes) + FEWEST_POINTS * axes * (axes + 5)

    def affords(self, counts: dict[Layer, int], share: float) -> bool:
        """Whether these solves leave enough for the probes, within that share of the limits."""
        points = sum((Counter(dict.fromkeys(own, n)) for own, n in counts.items()), Counter())
        enough = self.points_left >= self.reserve + points.total()
        return enough and share_used(self.context.runner, points) <= share

    def affords_search(self, count: int) -> bool:
        return self.affords({(self.base,): count}, TO_COMPLETE)

    def batch(self, layer: Layer) -> int:
        """The solves that a layer learns from next."""
        wanted = max(GROWTH * self.trainer.own(layer), 1 if layer[1:] else self.trainer.size)
        return self._filled(wanted)

    def _filled(self, wanted: float) -> int:
        """A batch that leaves no worker idle, unless that would leave the cap too few batches."""
        count, workers = batch_size(wanted), self.context.runner.at_once
        count = max(count, int(wanted) * self.trainer.wide)  # whose refits are dear
        if workers <= BATCH_STEP:
            return count
        most = max(count, self.problem.model.ledger.most / FEWEST_BATCHES)
        return int(min(workers * math.ceil(count / workers), most))

    def has_room(self, layer: Layer) -> bool:
        """Whether more solves could still improve its regression."""
        if self.trainer.wide:
            known = self.trainer.own(layer) + self.trainer.inherited(layer)
            return known < self.trainer.most_linear
        attention = [box.layers[layer].attention for box in self.emulated.boxes]
        noisy = self.problem.model.stochastic  # so that its errors soon stop falling
        most = MOST_SOLVES * (not noisy) + MOST_PER_INPUT * self.trainer.size
        # Solves that the chains have left behind count half, since they say little of roughness.
        near = max((own > NEARBY).sum() for own in attention)
        spent = (self.trainer.own(layer) + min(near, self.trainer.own(layer))) / 2
        return max(map(np.sum, attention)) < 0.9 * MOST_POINTS and spent < most

    def useful(self, layer: Layer) -> int:
        """Its points, less any inherited ones that lie far from this posterior."""
        near = max((box.layers[layer].attention > NEARBY).sum() for box in self.emulated.boxes)
        return max(own := self.trainer.own(layer), min(own + self.trainer.inherited(layer), near))

    def next_layer(self, axis: int) -> Layer:
        return layer_at(self.start, axis, self.top[axis] + 1)

    @property
    def open_axes(self) -> list[int]:
        """The directions in which it may learn another level."""
        layers = {axis: self.next_layer(axis) for axis in self.problem.refinements(self.top)}
        return [
            axis
            for axis, layer in layers.items()
            if axis in self.limits.steps(layer[0])
            and alike(self.problem, self.base, layer[1])
            and self.affords({layer: BATCH_STEP}, TO_COMPLETE)
        ]

    def follow(self) -> None:
        self.chains.take_up(self.emulated)
        most = max(self.trainer.size, self.batch((self.base,)))
        if self.chains.trail and self.trainer.wide:
            self.chains.press_on()
            self.cloud = self.chains.gather(most, learns=False)
        elif self.chains.trail:
            self.chains.follow(*judged(self.trainer, self.emulated), self.open_axes)
            self.cloud = self.chains.gather(max(2 * POPULATION, CANDIDATES * most))

    @property
    def posterior(self) -> Posterior:
        return posterior(
            self.emulated, self.cloud, self.chains.temperature * self.cloud.log_likelihood
        )

    def tolerances(self, sample: Posterior) -> Array:
        """By group. A number of particles counts as the error of so many independent draws."""
        goal = self.context.settings.goal
        scale = min((goal.num_particles or 1) ** -0.5 / DEFAULT_TOL, 1.0)
        return scale * goal.tolerances(sample.groups.names, sample.sd)

    def _trained(self, inputs: Array, old: Emulated | None) -> Emulated:
        sample = posterior(self.emulated, self.cloud, self.cloud.log_likelihood)
        precision = np.where(sample.sd > 0, 1 / sample.sd, 0.0) / np.sqrt(sample.groups.sizes)
        typical = self.cloud.z, self.cloud.values
        return self.trainer.trained(
            self.layers, inputs, typical, sample.groups.spread(precision)[1:], old
        )

    def _request(self, layer: Layer, sizes: Array, count: int) -> list[SolveRequest]:
        """The base level learns from a failure too, and a difference does not."""
        cloud = self.cloud
        if self.trainer.wide:  # whose slopes are to be averages over the posterior
            z = self.rng.permutation(cloud.z)[:count]
            return [SolveRequest(level, z) for level in layer]
        sizes = sizes * np.exp(cloud.log_chance) if layer[1:] else sizes
        z = cloud.z[most_telling(self.emulated.error_correlation(cloud, layer), sizes, count)]
        if layer[:-1] == (self.base,):  # two failed points, in case this level works there
            failed = plausible_failures(self.trainer, self.emulated, cloud.log_likelihood)
            z = np.concatenate([z, failed[:2]])
        return [SolveRequest(level, z) for level in layer]

    def refit(self) -> None:
        """For the chains' cloud, and for any good solve that lies apart from it.

        A layer that is new takes its first solves. If hardly any works, the levels stop below it.
        """
        for layer in self.layers[1:]:
            for count in (BATCH_STEP, 3 * BATCH_STEP):
                if not self.trainer.can_learn(layer):
                    self.solves.learn(self._request(layer, np.ones(len(self.cloud.z)), count))
        for layer in filterfalse(self.trainer.can_learn, self.layers):
            ends = zip(layer[0], layer[-1], self.top, strict=True)
            self.top = tuple(min(low, top) if low < high else top for low, high, top in ends)
            self.limits.cap, self.start = self.top, tuple(map(min, self.start, self.top))
        strays = self.cloud.z[:0]
        if not self.trainer.wide:
            strays = self.chains.strays(*judged(self.trainer, self.emulated))[0]
        inputs = self.emulated.at(np.vstack([self.cloud.z, strays])).values.inputs
        self.emulated, method = self._trained(inputs, self.emulated), self.context.settings.method
        if isinstance(method, RMISMC) and method.extrapolate and method.raise_start:
            rule = richardson(self.emulated, self.emulated.at(self.cloud.z))
            self.emulated = self.emulated._replace(rule=rule)

    def deepen(self, axis: int) -> None:
        layer, self.top = self.next_layer(axis), shifted(self.top, axis)
        self.refit()
        if layer in self.emulated.layers:
            last = [own[-1] for own in along(self.emulated, self.emulated.at(self.cloud.z), axis)]
            self.limits.record(layer[0], axis, math.sqrt(sum(np.mean(own**2) for own in last)))

    def _rereads(self, layers: list[Layer]) -> bool:
        """Whether stored solves around the chains' new place may do instead of new ones."""
        heat = math.floor(math.log(self.chains.temperature + TINY, HOTTER))
        self._readings[place := (heat, sum(self.top))] += 1
        return self._readings[place] <= REREADINGS and any(map(self.trainer.inherited, layers))

    def improve(self, errors: dict[Layer, Array]) -> None:
        """Solve a batch for each of these layers, given the size of its error at each point."""
        first, tangents = (self.base,), self.trainer.tangents
        counts = {own: self.batch(own) for own in errors}
        derived, left = 0, self.points_left
        if first in counts:
            counts[first], derived = tangents.shared_out(counts[first], left)
        if not self._rereads(list(errors)):
            # A batch stops short of the probes' reserve once, in case it is the last. The solves
            # that measure the bias of an emulator's own answer are never used up.
            wanted = sum(n * len(own) for own, n in counts.items())
            kept = self.reserve if left >= self.reserve + wanted / 4 else FEWEST_SOLVES
            share = min((left - kept - derived * tangents.price) / wanted, 1)
            requests = [
                request
                for own, count in counts.items()
                if share * count >= 1
                for request in self._request(own, errors[own], int(share * count))
            ]
            if not requests:
                raise OutOfSolves
            self.solves.learn(requests, derived := min(derived, len(requests[0][1])))
            if derived:
                tangents.touch(requests[0][1][:derived], self.cloud.values.inputs, self.rng)
            if self.trainer.wide:
                self.trainer.responses.note(self.emulated, self.cloud, self.chains.temperature)
        self.refit()

    def improve_forecasts(self, sizes: Array, count: int) -> None:
        """The same for the base level of the calls that the likelihood never reads."""
        ((_, z, _),) = self._request((self.base,), sizes, count)
        self.solves.learn(unread_only(self.emulated, z, [self.base]))
        self.refit()

    def search(self) -> tuple[Array, bool]:
        """See `search_for_modes`."""
        return search_for_modes(
            self.trainer,
            self.chains,
            lambda inputs, old: self._trained(inputs, old)._replace(rule=self.emulated.rule),
            self.affords_search,
        )

    def lifted(self, level: Level) -> list[Positions]:
        """The chains' trail on a finer level, with any new latents from the prior."""
        problem = self.problem
        target = CoupledTarget(problem, unscaled(problem, self.base), single(level))
        extended = (target.extend(own.z, self.base, self.rng) for own in self.chains.trail)
        pairs = zip(self.chains.trail, extended, strict=True)
        return [own._replace(z=target.at_corner(z, level)) for own, z in pairs]
