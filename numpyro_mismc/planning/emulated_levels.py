"""Choose the levels that an emulator learns, their extrapolation, and the estimate's start."""

from itertools import product

import numpy as np

from ..arrays import Array, Level, Rng, finite, shifted
from ..model.extrapolation import Extrapolation
from ..model.given import given
from ..references.emulation.emulated import Emulated, Layer, Points, layer_at, mixed_layer
from ..references.emulation.errors import Posterior
from ..references.emulation.reference import FEWEST_SOLVES
from ..references.emulation.solves import SolveRequest
from ..references.emulation.trainer import Trainer
from ..smc.target import CoupledTarget, increment, mirror_level, unscaled
from ..smc.weights import resample
from .extrapolating import ratio_of, steps_between
from .stand_ins import VARIANCE_LIMITS

HARMLESS = 0.02  # nats: a layer's error that takes no more than the fewest solves to correct
# The same for a simulator's noise, under which weights vary little; and the factor by which that
# must fall, as it does by 1.4 where a level doubles the replicates.
NOISY = 1.5, 1.15
REVIVED = 5.0  # nats below the chains' median log L, down to which a failed point is plausible


def layers_of(base: Level, start: Level, top: Level) -> list[Layer]:
    """The whole box from the base to the start, and then each direction on its own."""
    box = product(*(range(low, high + 1) for low, high in zip(base, start, strict=True)))
    rises = ((axis, k) for axis, low in enumerate(start) for k in range(low + 1, top[axis] + 1))
    return [*(mixed_layer(base, index) for index in box), *(layer_at(start, *own) for own in rises)]


def along(emulated: Emulated, points: Points, axis: int) -> list[Array]:
    """By call, the changes along one direction: step x point x component, about in nats."""
    back = range(emulated.base[axis] - emulated.top[axis], 1)
    weights = np.diff(
        [emulated.plain_weights(shifted(emulated.top, axis, k)) for k in back], axis=0
    )
    return [np.moveaxis(np.concatenate(part) @ weights.T, -1, 0) for part in points.parts]


def richardson(emulated: Emulated, points: Points) -> Extrapolation:
    """In each direction with no end, by the ratio of its last two layers, if that is an order's."""
    factors = np.zeros(len(emulated.base))
    for axis, direction in enumerate(emulated.problem.directions):
        if direction.finest is None and emulated.top[axis] >= emulated.base[axis] + 2:
            steps = (steps_between(*own[-2:]) for own in along(emulated, points, axis))
            ratio = ratio_of(list(filter(None, steps)))
            factors[axis] = ratio / (1 - ratio)
    return Extrapolation(emulated.base, tuple(factors.tolist()), (), crossed=True)


def change_to(emulated: Emulated, sample: Posterior, level: Level) -> Array:
    """By group, the variance of one solve that would measure the way from a level to the finest.

    The change is tried with both signs, since no point shows where a bounded likelihood is wider.
    """
    own, finest = emulated.weights(level), emulated.weights(emulated.top)
    both = (emulated.weighted(sample.points, weights) for weights in (own, 2 * finest - own))
    return np.max([sample.squares([values]).mean(axis=0) for values in both], axis=0)


def lowest_start(emulated: Emulated, sample: Posterior, least: Level) -> Level:
    """The coarsest level from which the weights to the finest vary little.

    An extrapolated direction starts above the base, so that all its increments are of one kind.
    """
    start = list(least)
    for axis, top in enumerate(emulated.top):
        lowest = max(start[axis], emulated.base[axis] + bool(emulated.rule.factors[axis]))
        levels = (shifted(emulated.top, axis, value - top) for value in range(lowest, top))
        far = [
            v[axis] for v in levels if not change_to(emulated, sample, v)[0] < VARIANCE_LIMITS[1]
        ]
        start[axis] = max(far, default=lowest - 1) + 1
    return tuple(start)


def plausible_failures(trainer: Trainer, emulated: Emulated, usual: Array) -> Array:
    """Where the base level failed, but the emulator's log L is near these; the best first."""
    z, (outputs,) = trainer.solves.examples((trainer.base,))
    if not len(z := z[~np.isfinite(outputs).all(axis=1)]):
        return z
    best = np.argsort(-(values := emulated.at(z).values.logs))
    return z[best[values[best] > np.median(usual) - REVIVED]]


def base_is_too_coarse(
    trainer: Trainer, emulated: Emulated, layer: Layer, usual: Array, before: float
) -> float:
    """The error of a layer above the base, if its finer level should be the base; otherwise 0.

    That is so if the base fails where that level fits the data, or if the layer saves no work. As
    in multilevel Monte Carlo, it does if sqrt(V0 C0) + sqrt(V1 C1) < sqrt(V0 C1). But a solver's
    own noise is the same on any base, so the error must be under half of what it was `before`.
    """
    problem, (z, outputs) = trainer.problem, trainer.solves.examples(layer)
    least = 1 - np.sqrt(problem.cost(layer[0]) / sum(map(problem.cost, layer)))
    error, direct = trainer.errors_compared(emulated, layer)
    if len(z):
        coarse, fine = (given(problem, trainer.base, z, own) for own in outputs)
        if (coarse.failed & (fine.logs > np.median(usual) - REVIVED)).any():
            return np.inf
    harmless, gain = NOISY if problem.model.stochastic else (HARMLESS, 2)
    return error if max(harmless, least * direct) < error < before / gain else 0.0


def true_change(trainer: Trainer, sample: Posterior, start: Level, finer: Level, rng: Rng) -> Array:
    """In log L, up to a level that the emulator cannot learn. Any new latents take both signs."""
    problem, term = trainer.problem, increment(finer, start)
    target = CoupledTarget(problem, unscaled(problem, start), term)
    z = target.extend(
        sample.points.z[resample(sample.weights[None], FEWEST_SOLVES, rng)], start, rng
    )
    twins = [z] + [target.mirrored(z, start)] * (mirror_level(problem, term) is not None)
    requests = [
        SolveRequest(start, target.at_corner(z, start)),
        *(SolveRequest(finer, target.at_corner(v, finer)) for v in twins),
    ]
    pairs = zip(requests, trainer.solves.solve(requests), strict=True)
    coarse, *fine = (given(problem, *request[:2], outputs).logs for request, outputs in pairs)
    return finite(np.logaddexp.reduce(fine) - np.log(len(fine)) - coarse)
