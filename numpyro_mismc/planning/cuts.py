"""Where to estimate distribution functions, for quantiles and tail probabilities."""

import numpy as np
from scipy.special import ndtr

from ..model.problem import Problem
from .explore import Exploration
from .goal import Goal

KNOTS = 49


def choose_cuts(problem: Problem, goal: Goal, found: Exploration) -> tuple[tuple[int, float], ...]:
    """The thresholds asked for, and for quantiles a grid that is dense where the mass is."""
    values, weights = found.quantities()
    cuts = set()
    for name, thresholds in goal.exceedance.items():
        cuts |= {(problem.quantities.slices[name].start, float(value)) for value in thresholds}
    for name in goal.quantiles:
        column = problem.quantities.slices[name].start
        shares = ndtr(np.linspace(-3, 3, KNOTS))
        inner = np.quantile(values[:, column], shares, weights=weights, method="inverted_cdf")
        width = inner[-1] - inner[0]
        outer = np.linspace(inner[0] - width / 2, inner[-1] + width / 2, KNOTS)
        cuts |= {(column, float(value)) for value in (*inner, *outer)}
    return tuple(sorted(cuts))
