"""What sampling adds to the cost of a solve, in the units of `model.jaxprs`."""

from ..model.problem import Problem
from ..smc.reference import Reference
from ..smc.target import Term

COMPILE_COST = 1e9  # of one level
PARTICLE_COST = 400.0
COORDINATE_COST = 40.0  # mostly for its random number
QUANTITY_COST = 20.0


def particle_cost(problem: Problem, reference: Reference, term: Term) -> float:
    """Draw one particle, and evaluate it at every corner."""
    return (
        PARTICLE_COST
        + reference.cost
        + COORDINATE_COST * problem.at(term.top).layout.size
        + sum(
            problem.cost(level) + QUANTITY_COST * problem.quantities.size for level in term.levels
        )
    )
