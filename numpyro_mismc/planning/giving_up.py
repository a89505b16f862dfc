"""Hand an emulator's chains over to true solves, if no weights can correct it."""

from ..model.problem import Problem
from ..references.population import Population, plain
from .learning import Learner
from .limits import StartLimits
from .mode_search import judged
from .moving import resumed
from .pilot_chains import caught_up

# True solves alone need ten times those spent so far, and their first stages can take this many.
FEWEST_ALONE = 10_000


def affords_true_chains(problem: Problem) -> bool:
    ledger = problem.model.ledger
    return ledger.left >= max(10 * ledger.counts.total(), FEWEST_ALONE)


def true_population(learner: Learner) -> Population:
    """The chains go on from the temperature that they have reached.

    More start from any good solve that lies apart, in case the emulator has hidden a mode.
    """
    context, chains, start = learner.context, learner.chains, plain(learner.start)
    learner.search()
    before = len(chains.trail[-1].z)
    chains.adopt_strays(*judged(learner.trainer, learner.emulated))
    if len((stage := chains.trail[-1]).z) > before:
        stage = caught_up(start.target(context.runner), stage, learner.rng)
    population = Population(start, [stage], chains.target.evaluate(stage.z))
    limits = StartLimits(learner.problem, context.settings.method)
    return resumed(context, population, start, limits)
