"""A fitted mixture as the reference: the cheapest one, where its weights vary little."""

import numpy as np

from ...model.gaussian import DENSE_SIZE, principal
from ...smc.mixture import with_prior
from ...smc.sample import unweighted
from ..base import ONE_STEP_SHARE, Fit, Reference, Refusal
from ..context import Context
from ..population import Population
from .fitting import Judged, improved, perfected

# The effective share below which a mixture may miss some tail altogether, and chains are safer.
GOOD_SHARE = 0.35
# A string of components may follow a ridge that twists. Its ends then stay uncovered, however often
# it is refitted, and the share hardly shows that. So more is asked of clusters that touch.
CLOSE_SHARE = 0.7
# They do if this share of the mass lies within so many nats of both. A cut through a ridge leaves
# a tenth or more there, and separate modes next to none.
SHARED_MASS, SHARED_NATS = 0.02, 3.0


def _clusters_touch(judged: Judged) -> bool:
    """The last component is no cluster, but the wide one that covers them all."""
    clusters, (points, weights, _) = judged.mixture.components[:-1], judged.draws
    if len(clusters) < 2 or not weights.any():
        return False
    second, first = np.sort([own.log_density(points.z) for own in clusters], axis=0)[-2:]
    return bool(np.average(first - second < SHARED_NATS, weights=weights) > SHARED_MASS)


def weights_well(context: Context, judged: Judged) -> bool:
    """With very many latents, a low share comes of many small misfits rather than of a tail."""
    many = judged.draws.particles.z.shape[1] > DENSE_SIZE
    if many or not context.settings.method.allows_chains:
        return judged.share >= ONE_STEP_SHARE
    return judged.share >= (CLOSE_SHARE if _clusters_touch(judged) else GOOD_SHARE)


class FittedMixture(Reference):
    name = "mixture"

    @classmethod
    def fit(cls, context: Context, population: Population) -> Fit | Refusal:
        stand_in, _, states, _, geometry, _ = population
        assert geometry is not None
        if geometry.rescaling:
            return Refusal("the posterior is a funnel or a curved ridge")
        points = unweighted(stand_in.at_start(context.runner, states))
        best = improved(context, stand_in, points, with_prior([principal(geometry.metric)]))
        # Chains are slow on a shape that takes several clusters, so it is worth more draws.
        nearly = best.share > GOOD_SHARE and not weights_well(context, best)
        if nearly and not context.problem.is_black_box:
            best = perfected(context, stand_in.start, points, best, CLOSE_SHARE)
        reason = f"its weights have an effective share of {best.share:.0%}"
        if not weights_well(context, best):
            return Refusal(reason)
        return cls(mixture=best.mixture).ready(context, stand_in.start, best.draws, reason)
