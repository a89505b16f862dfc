"""Check that a coarser level's latents are the leading block of a finer level's."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from ..arrays import Array, Level, Rng, Workload
from ..errors import MISMCError
from .problem import Problem, level_dependent_prior
from .programs import COMPILE_COST

POINTS = 4  # a prior that does not nest differs almost everywhere
ROUNDING = 1e-9  # relative, between the programs of two levels
ALIKE = 3  # factor within which log L has the same spread at two levels
COMPARED = 192  # prior draws, for the likelihoods of two levels
RESHUFFLED = 0.1  # of the difference between two independent draws
STEADY = 0.45  # of the first level's change, that every later one must keep


def _latents(
    problem: Problem, level: Level, z: Array, workload: Workload
) -> tuple[dict[str, Array], Array]:
    """Each latent site's value, and the log prior density of each coordinate."""
    solver, quantities = problem.at(level), problem.quantities
    names = tuple(solver.layout.shapes)
    dear = problem.is_black_box or POINTS * problem.cost(level) > COMPILE_COST / 4
    if dear or not set(names) <= set(quantities.shapes):
        return solver.latents(z)
    solves = problem.solve(level, z, None, workload.get(level, np.inf))  # compiled anyway
    values = {name: quantities.site(solves.quantities, name) for name in names}
    return values, -0.5 * (z**2 + np.log(2 * np.pi)) if solves.prior is None else solves.prior


def check_nested(
    problem: Problem, coarse: Level, fine: Level, rng: Rng, workload: Workload
) -> None:
    """At the same coordinates, the block must have the same values and the same density.

    The finer level's other coordinates are random, so a prior that ties the block to them fails.
    """
    low, high = problem.at(coarse), problem.at(fine)
    for name, shape in low.layout.shapes.items():
        if not high.layout.holds(name, shape):
            raise level_dependent_prior(name, low.label, high.label)
    z, block = rng.standard_normal((POINTS, high.layout.size)), high.layout.positions(low.layout)
    low_values, low_prior = _latents(problem, coarse, z[:, block], workload)
    high_values, high_prior = _latents(problem, fine, z, workload)
    for name, value in low_values.items():
        part = low.layout.slices[name]
        pairs = (
            (value, high_values[name][tuple(map(slice, value.shape))]),
            (low_prior[:, part], high_prior[:, block[part]]),
        )
        for a, b in pairs:
            slack = ROUNDING * np.abs(a[np.isfinite(a)]).max(initial=0.0)
            if not np.allclose(a, b, rtol=ROUNDING, atol=slack, equal_nan=True):
                raise level_dependent_prior(name, low.label, high.label)


def _reshuffled(problem: Problem, coarse: Level, fine: Level, rng: Rng) -> float:
    """The change in log L at the same latents, the new ones zero, over that between two draws.

    It is 0 unless log L has about the same spread at both levels, as it does where only the order
    of the latents differs.
    """
    low, high = problem.at(coarse).layout, problem.at(fine).layout
    count = COMPARED // 4 if problem.is_black_box else COMPARED
    z, padded = rng.standard_normal((count, low.size)), np.zeros((count, high.size))
    padded[:, high.positions(low)] = z
    before, after = (
        problem.solve(level, rows, None, count).log_likelihood
        for level, rows in ((coarse, z), (fine, padded))
    )
    small, large = sorted(np.median(np.abs(v - np.roll(v, 1))) for v in (before, after))
    return float(np.median(np.abs(after - before)) / large) if large < ALIKE * small else 0.0


def check_meaning(
    problem: Problem, levels: Sequence[Level], allowed: Callable[[Level], bool], rng: Rng
) -> None:
    """Refuse latents whose leading block stands for something else at each of these levels.

    Even Euler's scheme for an SDE, whose error falls by only 2^-1/2 a level, is well clear of this.
    """
    changes: list[float] = []
    for coarse, fine in pairwise(levels):
        changes.append(_reshuffled(problem, coarse, fine, rng) if allowed(fine) else 0.0)
        if not changes[-1] > max(RESHUFFLED, STEADY * changes[0]):
            return
    low, high = (problem.at(level) for level in levels[:2])
    names = [n for n, shape in high.layout.shapes.items() if low.layout.shapes.get(n) != shape]
    raise MISMCError(
        f"The leading entries of site {names[0]!r} mean something else at each level from "
        f"{low.label} to {problem.at(levels[-1]).label}, so the levels cannot share them. Keep one "
        "axis of the site for each axis of the modes, with the coarsest first, and flatten "
        "afterwards; or use mismc.fields. If the levels do share them, raise `start`."
    )
