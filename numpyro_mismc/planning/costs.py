"""What sampling adds to the cost of a solve, in the units of `model.jaxprs`."""

from ..model.problem import Problem
from ..smc.target import TargetConfig, Term

PARTICLE_COST = 400.0  # of its weight and its sums; these three were timed against solves
COORDINATE_COST = 40.0  # mostly for its random number
QUANTITY_COST = 20.0  # of one number's mixed difference and its square


def particle_cost(problem: Problem, config: TargetConfig, term: Term) -> float:
    """Draw one particle, and evaluate it at every corner."""
    own = PARTICLE_COST + config.mixture.cost + COORDINATE_COST * problem.at(term.top).layout.size
    if conditional := config.mixture.conditional:
        own += len(conditional.probes) * problem.cost(config.start)
    sums = QUANTITY_COST * problem.quantities.size
    return own + sum(problem.cost(level) + sums for level in term.levels)
