"""A mixture on the hyperparameters, and the field's exact Gaussian given those."""

import numpy as np

from ..arrays import Array, Rng
from ..model.gaussian import along_axes
from ..model.problem import STEP_COST
from ..smc.metric import fit_covariance
from ..smc.mixture import PRIOR, Mixture, with_prior
from ..smc.sample import Sample, weighted
from .base import Fit, Reference, Refusal, weighted_draws
from .context import Context
from .integration.marginal import MarginalTarget
from .mixtures.fitting import best_refit, clustered
from .mixtures.reference import GOOD_SHARE
from .population import Population

# Draws with their field, which show that the true weights are the marginal's; and their cost.
FEWEST_CHECKED, MOST_CHECKED, CHECK_COST = 128, 1024, STEP_COST / 16
MOST_JUDGED = 8192  # draws of the hyperparameters alone, enough to find the end of a ledge
TOGETHER = 64  # draws in a batch at least, since each batch reads the whole basis
LEDGE_MASS = 0.1  # of all the components that cover ledges


def with_ledges(points: Sample, prior: Array, rng: Rng) -> Mixture:
    """Clusters, and for each hyperparameter a component that is wider than the `prior` draws.

    Data often bound a scale on one side only. On the other its posterior is then a long, low ledge,
    which holds a little of the mass and none of the points.
    """
    mixture, whole = clustered(points, rng), fit_covariance(points.particles.z, points.weights)
    if whole is None:
        return mixture
    size, parts = len(whole.mean), [component.gaussian for component in mixture.components]
    sd = 2 * np.linalg.norm(whole.basis * whole.scale, axis=1)
    for free in np.eye(size):
        parts.append(along_axes(whole.mean, np.eye(size), sd + 2 * free * prior.std(axis=0)))
    return with_prior(parts, np.append(mixture.weights, np.full(size, LEDGE_MASS / size)))


class LinearField(Reference):
    name, may_temper = "linear", False

    @classmethod
    def fit(cls, context: Context, population: Population) -> Fit | Refusal:
        if population.integrated is None:
            return Refusal("")
        (conditional, hypers), level = population.integrated, population.stand_in.start
        rng, mixture, share = context.stream("hyperparameters"), PRIOR, 1.0
        solves = len(conditional.probes) * context.problem.cost(level)
        count = int(np.clip(CHECK_COST / solves, len(hypers.weights), MOST_JUDGED))

        def draw(mixture: Mixture, count: int) -> Sample:
            target = MarginalTarget(context.runner, level, conditional, mixture)
            return weighted(target.sample(count, rng))

        if len(conditional.hypers):
            prior = draw(PRIOR, FEWEST_CHECKED).particles.z

            def refit(points: Sample, _: Mixture) -> Mixture:
                return with_ledges(points, prior[np.isfinite(prior).all(axis=1)], rng)

            mixture, _, share = best_refit(hypers, refit(hypers, PRIOR), draw, refit, count)
        mixture = mixture._replace(conditional=conditional)
        checked = int(np.clip(CHECK_COST / (mixture.cost + solves), FEWEST_CHECKED, MOST_CHECKED))
        draws = weighted_draws(context, level, mixture, checked)
        share = min(share, draws.share)
        reason = f"its weights have an effective share of {share:.0%}"
        if share < GOOD_SHARE:
            return Refusal(reason)
        fit = cls(mixture=mixture).ready(context, level, draws, reason)
        return fit._replace(schedule=fit.schedule._replace(together=TOGETHER))
