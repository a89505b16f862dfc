"""Quantities and likelihoods that jump, such as indicators and hard constraints.

Their increments are zero for nearly every particle and large for the few that a change of level
carries across the jump. A probe that meets none of those has not shown the increment to be small.
"""

import numpy as np

from ..arrays import Array
from ..model.problem import Problem
from ..smc.tally import Groups
from .explore import Exploration

ATOM = 0.02  # share of distinct particles with one value that marks a jump


def _gap(values: Array) -> float:
    """The distance from a value that many particles share to the next; NaN if all share it.

    A kink, such as max(x, 0), has such a value too, but no gap beside it.
    """
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) == 1:
        return np.nan
    gap = np.partition(np.abs(distinct - distinct[counts.argmax()]), 1)[1]
    apart = gap > 10 * np.ptp(distinct) / (len(values) - counts.max()) or len(distinct) < 16
    return float(gap) if counts.max() > max(ATOM * len(values), 2) and apart else 0.0


def _walls(problem: Problem, found: Exploration) -> list[str]:
    """The sites whose likelihood is zero somewhere close to the posterior's mass."""
    particles, reference = found.sample.particles, found.reference
    dead = np.isneginf(particles.log_likelihood)
    if reference.components:  # what only the prior's share reaches is far away
        dead &= particles.log_tilt > np.log(2 * reference.shares[-1])
    z = particles.z[dead] if reference.components else found.dead
    if not len(z):
        return []
    factors = problem.at(found.level).factors(z[:16])
    return [name for name, values in factors.items() if not np.isfinite(values).all()]


def find_jumps(problem: Problem, found: Exploration) -> Array:
    """Direction x group: the size of a jump that moves with the level, or 0."""
    layout, groups = problem.quantities, Groups(problem.quantities)
    alive = found.sample.weights > 0
    distinct = np.unique(found.sample.particles.z[alive, :4].sum(axis=1), return_index=True)[1]
    values = found.quantities()[0][distinct]
    sd = np.sqrt(groups.mean(np.append(0.25, found.moments()[1])))
    here, walls = problem.at(found.level), _walls(problem, found)
    jumps = np.zeros((len(found.level), len(groups.names)))
    for axis, level in problem.refinements(found.level).items():
        moved = {
            name for name, mark in problem.at(level).marks.items() if here.marks.get(name) != mark
        }
        if moved & set(walls):
            jumps[axis] = 2 * sd
        for group, (name, part) in enumerate(layout.slices.items(), start=1):
            if name in moved and name not in here.layout.shapes and here.varies(name):
                columns = values[:, part][:, :: 1 + (part.stop - part.start) // 16].T
                gaps = np.array([_gap(column) for column in columns])
                # A constant element of an array is a boundary value; a constant site, a rare event.
                size = 1.0 if np.isnan(gaps).all() else np.nanmax(gaps)
                jumps[axis, group] = max(jumps[axis, group], size / np.sqrt(groups.sizes[group]))
    return np.nan_to_num(jumps)
