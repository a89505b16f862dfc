"""The prior as the reference, as in the paper. With tempering, it suits any posterior."""

from ..smc.mixture import PRIOR
from .base import Doubts, Fit, Reference, weighted_draws
from .context import Context
from .population import Population


class Prior(Reference):
    name = "prior"

    @classmethod
    def fit(cls, context: Context, population: Population) -> Fit:
        level = population.stand_in.start
        draws = weighted_draws(context, level, PRIOR)
        reason = f"its weights have an effective share of {draws.share:.0%}"
        last_resort = context.settings.method.reference == "fitted" and context.problem.has_data
        return cls().ready(context, level, draws, reason)._replace(doubts=Doubts(last_resort))
