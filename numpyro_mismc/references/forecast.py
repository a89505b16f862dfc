"""A first forecast of a fit's cost, for the progress line and the warning of a long run."""

from ..arrays import Level
from ..model.problem import Problem
from ..model.programs import COMPILE_COST
from ..smc.metric import metric_points
from .context import Context

# What typical fits take. They serve the forecast alone, and no plan rests on them.
TYPICAL_LEVELS, METRIC_FITS = 5, 16
MIXTURE_PILOT, WARM_UP_STATES = 1500, 4500  # solves, and states of chains
TRAJECTORY_SOLVES, DIFFUSION_SOLVES = 8, 5  # in one move, with a gradient and without


def _cost(problem: Problem, level: Level, draws: float, by_chains: bool) -> float:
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


def forecast(context: Context, level: Level, by_chains: bool) -> None:
    problem, draws = context.problem, context.settings.goal.typical_draws
    whole, first = (_cost(problem, level, count, by_chains) for count in (draws, 0))
    context.runner.progress.expect(whole, problem.is_black_box, first)
