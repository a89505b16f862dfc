"""Quantities and likelihoods that jump, such as indicators and hard constraints.

Their increments are zero for nearly every particle and large for the few that a change of level
carries across the jump. A probe that meets none of those has not shown the increment to be small.
Sobol scrambles likewise differ by a whole point across a jump, or not at all.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, distinct_rows
from ..model.problem import Problem
from ..references.base import Fit
from ..smc.island_stats import Groups

ATOM = 0.02  # share of distinct particles with one value, which a continuous quantity never has
APART = 10  # mean spacings of the other values, that make the gap beside an atom a jump
FEW_VALUES = 16  # distinct ones, under which a quantity is discrete
EXAMINED = 16  # elements of an array, or dead points: enough to find the site at fault
CONSTANT = 1e-9  # sd over the jump, under which a quantity varies by rounding alone
WALL_SD = 0.5  # that a wall gives the evidence at most, as for an indicator


class Discontinuities(NamedTuple):
    sizes: Array | float  # by group, of a jump of any kind; 0 for none
    moving: Array  # direction x group, of a jump whose place moves with the level


def _gap(values: Array) -> float:
    """The distance from a value that many particles share to the next; NaN if all share it.

    A kink, such as max(x, 0), has such a value too, but no gap beside it.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) == 1:
        return np.nan
    gap = np.partition(np.abs(distinct - distinct[counts.argmax()]), 1)[1]
    spacing = np.ptp(distinct) / (len(values) - counts.max())
    apart = gap > APART * spacing or len(distinct) < FEW_VALUES
    return float(gap) if counts.max() > max(ATOM * len(values), 2) and apart else 0.0


def _walls(problem: Problem, found: Fit) -> list[str]:
    """The sites whose likelihood is zero somewhere close to the posterior's mass."""
    if not len(found.dead):
        return []
    if found.reference.few_solves:  # which cannot spare any to tell
        return list(problem.at(found.level).structure.factors)
    factors = problem.at(found.level).factors(found.dead[:EXAMINED])
    return [name for name, values in factors.items() if not np.isfinite(values).all()]


def find_discontinuities(problem: Problem, found: Fit) -> Discontinuities:
    layout, groups = problem.quantities, Groups(problem.quantities)
    distinct = distinct_rows(found.sample.particles.z[found.sample.weights > 0])
    values = found.sample.quantities[0][distinct]
    sd = np.sqrt(groups.mean(np.append(WALL_SD**2, found.sample.moments[1])))
    here, walls = problem.at(found.level), set(_walls(problem, found))
    own = np.zeros(len(groups.names))
    for group, (name, part) in enumerate(layout.slices.items(), start=1):
        if name not in here.layout.shapes and here.varies(name):
            columns = values[:, part][:, :: 1 + (part.stop - part.start) // EXAMINED].T
            gaps = np.array([_gap(column) for column in columns])
            # A constant element of an array is a boundary value; a constant site, a rare event.
            size = 1.0 if np.isnan(gaps).all() else np.nanmax(gaps)
            own[group] = size / np.sqrt(groups.sizes[group])

    def sizes(sites: set[str]) -> Array:
        among = np.isin(groups.names, list(sites))
        return np.nan_to_num(np.maximum(own * among, 2 * sd * bool(sites & walls)))

    moving = np.zeros((len(found.level), len(groups.names)))
    for axis, level in problem.refinements(found.level).items():
        marks = problem.at(level).marks
        moving[axis] = sizes({name for name in marks if here.marks.get(name) != marks[name]})
    return Discontinuities(sizes({*walls, *layout.shapes}) * (sd > CONSTANT * own), moving)
