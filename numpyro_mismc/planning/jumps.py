"""Quantities and likelihoods that jump, such as indicators and hard constraints.

Their increments are zero for nearly every particle and large for the few that a change of level
carries across the jump. A probe that meets none of those has not shown the increment to be small.
Sobol scrambles likewise differ by a whole point across a jump, or not at all.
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


def find_jumps(problem: Problem, found: Exploration) -> tuple[Array, Array]:
    """The size of each group's jump, or 0; and by direction, that of one that moves with it."""
    layout, groups = problem.quantities, Groups(problem.quantities)
    alive = found.sample.weights > 0
    distinct = np.unique(found.sample.particles.z[alive, :4].sum(axis=1), return_index=True)[1]
    values = found.quantities()[0][distinct]
    sd = np.sqrt(groups.mean(np.append(0.25, found.moments()[1])))
    here, walls = problem.at(found.level), set(_walls(problem, found))
    own = np.zeros(len(groups.names))
    for group, (name, part) in enumerate(layout.slices.items(), start=1):
        if name not in here.layout.shapes and here.varies(name):
            columns = values[:, part][:, :: 1 + (part.stop - part.start) // 16].T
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
    return sizes({*walls, *layout.shapes}) * (sd > 1e-9 * own), moving
