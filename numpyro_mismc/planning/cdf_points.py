"""Where to estimate distribution functions, for quantiles and tail probabilities."""

import numpy as np
from scipy.special import ndtr

from ..goal import Goal
from ..model.problem import Problem
from ..smc.sample import Sample

KNOTS, REACH = 49, 3  # quantiles of the pilot's particles, an eighth of an sd apart, out to 3 sds
# Further knots, in widths of those, for a quantity whose spread an emulator has mostly missed.
FARTHER = 1.25 ** np.arange(1, 21)


def choose_cdf_points(
    problem: Problem, goal: Goal, sample: Sample
) -> tuple[tuple[int, float], ...]:
    """The thresholds asked for, and for quantiles a grid that is dense where the mass is."""
    values, weights = sample.quantities
    cdf_points = set()
    for name, thresholds in goal.exceedance.items():
        cdf_points |= {
            (problem.quantities.slices[name].start, float(value)) for value in thresholds
        }
    for name in goal.quantiles:
        column = problem.quantities.slices[name].start
        shares = ndtr(np.linspace(-REACH, REACH, KNOTS))
        inner = np.quantile(values[:, column], shares, weights=weights, method="inverted_cdf")
        width = inner[-1] - inner[0]
        outer = np.linspace(inner[0] - width / 2, inner[-1] + width / 2, KNOTS)
        far = np.outer([-1, 1], width * FARTHER) + np.median(inner)
        cdf_points |= {(column, float(value)) for value in (*inner, *outer, *far.ravel())}
    return tuple(sorted(cdf_points))
