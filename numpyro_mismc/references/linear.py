"""A mixture on the hyperparameters, and the field's exact Gaussian given those."""

from ..smc.mixture import PRIOR, Mixture
from ..smc.sample import Sample, weighted
from .base import Fit, Reference, Refusal, weighted_draws
from .context import Context
from .integration.marginal import MarginalTarget
from .mixtures.fitting import best_refit, clustered
from .mixtures.reference import GOOD_SHARE
from .population import Population

CHECKED = 128  # draws with their field, which show that the true weights are the marginal's
TOGETHER = 64  # draws in a batch at least, since each batch reads the whole basis


class LinearField(Reference):
    name, may_temper = "linear", False

    @classmethod
    def fit(cls, context: Context, population: Population) -> Fit | Refusal:
        if population.integrated is None:
            return Refusal("no linear field was integrated out")
        (conditional, hypers), level = population.integrated, population.stand_in.start
        rng, mixture, count = context.stream("hyperparameters"), PRIOR, len(hypers.weights)

        def draw(mixture: Mixture, count: int) -> Sample:
            target = MarginalTarget(context.runner, level, conditional, mixture)
            return weighted(target.sample(count, rng))

        if len(conditional.hypers):
            first = clustered(hypers, rng)
            best = best_refit(hypers, first, draw, lambda pool, _: clustered(pool, rng), count)
            mixture = best.mixture
        mixture = mixture._replace(conditional=conditional)
        draws = weighted_draws(context, level, mixture, CHECKED)
        reason = f"its weights have an effective share of {draws.share:.0%}"
        if draws.share < GOOD_SHARE:
            return Refusal(reason)
        fit = cls(mixture=mixture).ready(context, level, draws, reason)
        return fit._replace(schedule=fit.schedule._replace(together=TOGETHER))
