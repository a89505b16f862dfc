"""Check that a coarser level's prior is the leading block of a finer level's."""

import numpy as np

from ..arrays import Array, Demand, Level
from ..model.problem import Problem, level_dependent_prior

POINTS = 4


def _latents(
    problem: Problem, level: Level, z: Array, demand: Demand
) -> tuple[dict[str, Array], Array]:
    """Each latent site's value, and the log prior density of each coordinate."""
    solver, quantities = problem.at(level), problem.quantities
    names = tuple(solver.layout.shapes)
    if problem.is_black_box or not set(names) <= set(quantities.shapes):
        return solver.latents(z)
    solves = problem.solve(level, z, None, demand.get(level, np.inf))  # compiled anyway
    values = {name: quantities.site(solves.quantities, name) for name in names}
    return values, -0.5 * (z**2 + np.log(2 * np.pi)) if solves.prior is None else solves.prior


def check_nested(
    problem: Problem,
    coarse: Level,
    fine: Level,
    rng: np.random.Generator,
    demand: Demand,
) -> None:
    """At the same coordinates, the block must have the same values and the same density.

    The finer level's other coordinates are random, so a prior that ties the block to them fails.
    """
    low, high = problem.at(coarse), problem.at(fine)
    for name, shape in low.layout.shapes.items():
        if not high.layout.holds(name, shape):
            raise level_dependent_prior(name, low.label, high.label)
    z, block = rng.standard_normal((POINTS, high.layout.size)), high.layout.positions(low.layout)
    low_values, low_prior = _latents(problem, coarse, z[:, block], demand)
    high_values, high_prior = _latents(problem, fine, z, demand)
    for name, part in low.layout.slices.items():
        value = low_values[name]
        pairs = (
            (value, high_values[name][tuple(map(slice, value.shape))]),
            (low_prior[:, part], high_prior[:, block[part]]),
        )
        for a, b in pairs:
            slack = 1e-9 * np.abs(a[np.isfinite(a)]).max(initial=0.0)
            if not np.allclose(a, b, rtol=1e-9, atol=slack, equal_nan=True):
                raise level_dependent_prior(name, low.label, high.label)
