"""The prior as the reference, as in the paper. With tempering, it suits any posterior."""

import math

from ..smc.mixture import PRIOR
from ..smc.sample import unweighted
from .base import Doubts, Fit, Reference, weighted_draws
from .context import Context
from .population import Population


class Prior(Reference):
    name = "prior"

    @classmethod
    def fit(cls, context: Context, population: Population) -> Fit:
        level = population.stand_in.start
        draws = weighted_draws(context, level, PRIOR)
        if not draws.weights.any():  # the population was luckier, and its evidence is about as low
            states = population.stand_in.at_start(context.runner, population.states)
            draws = unweighted(states, -math.log(len(draws.weights)))
        reason = f"its weights have an effective share of {draws.share:.0%}"
        last_resort = context.settings.method.reference == "fitted" and context.problem.has_data
        return cls().ready(context, level, draws, reason)._replace(doubts=Doubts(last_resort))
