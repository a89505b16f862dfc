"""What sampling adds to the cost of a solve, in the units of `model.jaxprs`."""

from ..arrays import Level
from ..model.problem import Problem
from ..model.programs import COMPILE_COST
from ..smc.metric import metric_points
from ..smc.mixture import Mixture
from ..smc.target import Term

PARTICLE_COST = 400.0  # of its weight and its sums; these three were timed against solves
COORDINATE_COST = 40.0  # mostly for its random number
QUANTITY_COST = 20.0  # of one number's mixed difference and its square
# What typical fits take. They serve the forecast alone, and no plan rests on them.
TYPICAL_LEVELS, METRIC_FITS = 5, 16
MIXTURE_PILOT, WARM_UP_STATES = 1500, 4500  # solves, and states of chains
TRAJECTORY_SOLVES, DIFFUSION_SOLVES = 8, 5  # in one move, with a gradient and without


def particle_cost(problem: Problem, mixture: Mixture, term: Term) -> float:
    """Draw one particle, and evaluate it at every corner."""
    own = PARTICLE_COST + mixture.cost + COORDINATE_COST * problem.at(term.top).layout.size
    sums = QUANTITY_COST * problem.quantities.size
    return own + sum(problem.cost(level) + sums for level in term.levels)


def forecast(problem: Problem, level: Level, draws: float, by_chains: bool) -> float:
    """The cost of the pilot and this many effective draws, for progress: good to a factor of 3."""
    solver = problem.at(level)
    size = solver.layout.size
    compiling = 0.0 if problem.is_black_box else TYPICAL_LEVELS * COMPILE_COST
    if not by_chains:
        solves = MIXTURE_PILOT + draws
    elif solver.differentiation is not None:
        solves = TRAJECTORY_SOLVES * (WARM_UP_STATES + 2 * draws)
    else:
        secants = METRIC_FITS * metric_points(size) * size
        solves = secants + DIFFUSION_SOLVES * (WARM_UP_STATES + 2 * draws)
    return compiling + solves * problem.cost(level)
