"""What a linear emulator of very many inputs learns next.

Its errors are the solver's own curvature, which no number of solves removes. So they are judged by
how far they move the answer, and a level is added only while it moves the outputs by more.
"""

import numpy as np

from ..arrays import Array, Level, shifted
from ..emulator.linear import Linear
from ..references.emulation.emulated import Layer
from ..references.emulation.solves import SolveRequest
from ..references.emulation.trainer import BATCH_STEP
from ..smc.target import CoupledTarget, single, unscaled
from .freezing import OWN_TOL
from .learning import Learner

STEP_SHARE = 0.5  # of an output's own error, from which the last level's step calls for another
LEAST_ERROR = 0.1  # in nats or posterior sds, so that an output with none does not decide that
# The error of log L, in units of what the chains trust, under which weights can correct it.
CORRECTABLE = 0.5


def _mean_squares(learner: Learner, layer: Layer) -> Array:
    """Of its errors, for each component of each call that is linear."""
    fits = (box.layers[layer] for box in learner.emulated.boxes)
    return np.concatenate(
        [
            own.mean_square if isinstance(own, Linear) else np.zeros(own.residuals.shape[1])
            for own in fits
        ]
    )


def is_correctable(learner: Learner) -> bool:
    """Whether weights, from the solves that are left, would do better than its own answer."""
    if not learner.chains.arrived or (error := learner.chains.error([])) >= CORRECTABLE:
        return False
    return (error * learner.chains.trusted / OWN_TOL) ** 2 < learner.points_left


def axis_to_deepen(learner: Learner) -> int | None:
    emulated, top = learner.emulated, learner.emulated.top
    errors = np.sqrt(_mean_squares(learner, (learner.base,))).clip(LEAST_ERROR)
    for axis in learner.open_axes if learner.chains.arrived else ():
        step = emulated.weights(top) - emulated.weights(shifted(top, axis, -1))
        sizes = [np.sqrt(np.mean((own @ step) ** 2, axis=(0, 1))) for own in learner.cloud.parts]
        if top[axis] == learner.base[axis] or (np.concatenate(sizes) > STEP_SHARE * errors).any():
            return axis
    return None


def worst_layers(learner: Learner) -> list[Layer]:
    """Those whose next solve would remove most error for its cost, if errors fall as 1 / solves."""
    layers, weights = learner.layers, learner.emulated.weights(learner.emulated.top)
    costs = [learner.trainer.own(own) * sum(map(learner.problem.cost, own)) + 1 for own in layers]
    gains = weights**2 * [_mean_squares(learner, own).sum() for own in layers] / costs
    best = (own for own, gain in zip(layers, gains, strict=True) if gain >= gains.max() / 2)
    return list(filter(learner.has_room, best))


def growing_axes(learner: Learner) -> list[int]:
    """The directions that add latents and no outputs, once the chains are where those matter."""
    problem, arrived = learner.problem, learner.chains.arrived
    here, finer = problem.at(learner.top), problem.refinements(learner.top).items()
    return [
        axis
        for axis, level in finer
        if arrived and learner.points_left > learner.reserve
        if problem.at(level).layout.size > here.layout.size
        and problem.at(level).opened.output_size == here.opened.output_size
    ]


def true_steps(learner: Learner, finer: Level) -> tuple[Array, bool]:
    """Of the outputs, at a few points; and whether they are larger than the emulator's errors."""
    problem, emulated, z = learner.problem, learner.emulated, learner.cloud.z[:BATCH_STEP]
    target = CoupledTarget(problem, unscaled(problem, learner.base), single(finer))
    lifted = target.at_corner(target.extend(z, learner.base, learner.rng), finer)
    coarse, fine = learner.solves.solve([SolveRequest(learner.top, z), SolveRequest(finer, lifted)])
    errors = np.nanmean((coarse - emulated.outputs_at(emulated.at(z), learner.top)) ** 2, axis=0)
    large = np.nanmean((fine - coarse) ** 2 / errors) > STEP_SHARE**2
    return fine - coarse, bool(large)
