"""Share the solves between teaching an emulator and correcting it.

It learns until another batch would cost more than it saves of the fresh solves that the estimate
takes. Calls that the likelihood never reads, which make forecasts, have an account of their own.
"""

import math

import numpy as np

from ..arrays import Array
from ..references.emulation.emulated import Layer
from ..references.emulation.errors import SOLVES_SHARE, solves_needed, variance
from ..references.emulation.forecasts import UNSEEN_FEATURE, Forecasts, forecast_sites
from ..references.emulation.reference import FEWEST_SOLVES
from ..references.emulation.trainer import BATCH_STEP, batch_size
from .learning import GROWTH, MOST_SOLVES, Learner

# The variance of the weights falls as n^-1.5 in the n solves that are learned from. So learning
# pays until the estimate needs this many times fewer fresh ones.
LEARNING_RATE = 1.5
# That and the fresh solves' own 1 / n make the error least when 60% of a budget goes to learning.
# The last batch overshoots, so none is begun past this share.
TO_IMPROVE = 0.5


def _solved_apart(learner: Learner) -> bool:
    """Whether the likelihood reads some calls and not others."""
    return len({port.read for _, port in learner.emulated.calls}) > 1


def predicted(learner: Learner, read: bool = True) -> tuple[Array, Array, Array]:
    """By layer: the size of its error at each point, and the variance of one fresh solve by group.

    Last come the tolerances. Calls that are solved apart are either `read` or not.
    """
    sample, emulated = learner.posterior, learner.emulated
    tolerances, erring = learner.tolerances(sample), read if _solved_apart(learner) else None
    units = np.diag(emulated.weights(emulated.top))
    squares = np.nan_to_num([sample.predicted(emulated, v, learner.rng, erring) for v in units])
    chances = sample.chances(squares.sum(axis=0), tolerances)
    sizes = np.sqrt((squares / tolerances**2).max(axis=-1))
    return sizes, np.array([variance(own, chances) for own in squares]), tolerances


def worth_learning(learner: Learner) -> tuple[dict[Layer, Array], float]:
    """The layers whose errors would take more fresh solves than learning does, with the sizes of
    those errors; and the variance of the weights.
    """
    cost, errors = learner.problem.cost, dict[Layer, Array]()
    sizes, variances, tolerances = predicted(learner)
    fresh = np.array([cost(tuple(map(max, own[-1], learner.start))) for own in learner.layers])
    price = np.sqrt(variances * fresh[:, None]).sum(axis=0) / (SOLVES_SHARE * tolerances) ** 2
    counts = (np.sqrt(variances / fresh[:, None]) * price).max(axis=1)
    for layer, size, count, each in zip(learner.layers, sizes, counts, fresh, strict=True):
        learning = learner.useful(layer) * cost(layer[-1]) / each / LEARNING_RATE
        if count > max(learning, FEWEST_SOLVES / len(layer)) and learner.has_room(layer):
            errors[layer] = size
    return errors, variances[:, 0].sum()


def improved_forecasts(learner: Learner) -> bool:
    """Whether a batch has been solved for the calls that the likelihood never reads."""
    if not _solved_apart(learner):
        return False
    first = (learner.base,)
    (sizes, *_), (spread, *_), tolerances = predicted(learner, read=False)
    known = len(learner.solves.examples(first, forecasts=True)[0])
    known += learner.trainer.inherited(first)
    batch = batch_size(GROWTH * known)
    pays = known / LEARNING_RATE <= solves_needed(spread, tolerances) and known <= MOST_SOLVES
    if pays := pays and learner.affords({first: batch}, TO_IMPROVE):
        learner.improve_forecasts(sizes, batch)
    return pays


def with_forecasts(
    learner: Learner, fewest: int, tolerances: Array, most: float
) -> tuple[int, Forecasts]:
    """The start level's fresh points, and those at which its forecasts are solved."""
    sample = learner.posterior
    sites, shared = forecast_sites(learner.emulated, sample)
    ratios = (sample.sd / (SOLVES_SHARE * tolerances))[sites]
    wanted = min(UNSEEN_FEATURE * ratios.max(initial=0.0), most)
    if shared or not _solved_apart(learner):
        fewest = max(fewest, BATCH_STEP * math.ceil(wanted / BATCH_STEP))
    if not _solved_apart(learner):
        return fewest, Forecasts(sites)
    # The prediction can be far too high, so it is held to what no emulator at all would take.
    spread = np.fmin(2 * predicted(learner, read=False)[1][0], sample.sd**2)
    rough = solves_needed(spread, tolerances)
    points = math.ceil(max(min(rough, most), wanted, 1) / fewest)
    return fewest, Forecasts(sites, points, not shared, most)
