"""Check our reading of a model against NumPyro's own, before anything is sampled.

Our coordinates rest on knowing what a distribution is: that a LogNormal is the exponential of a
normal, or that `sample` draws from `log_prob`. A subclass can make either false. A site that fails
takes the general path of `Latents`, which trusts `log_prob` alone, as NUTS does. A disagreement
that remains is refused.
"""

from typing import Any

import numpy as np

from ..arrays import Array, stream
from ..errors import MISMCError
from .problem import Problem

POINTS = 3  # a misread site is wrong almost everywhere
SPREAD = 0.5  # of those points, which keeps them where solvers tend to work
ROUNDING = 1e-6  # relative to the log densities that are compared
BLACK_BOX_SLACK = 1e4  # times that
DRAWS, STANDARD_ERRORS = 1024, 6.0  # show a shift of 0.2 sd, and never raise a false alarm
STEP = 1e-5  # of a central difference, near the cube root of rounding error


def _differ(ours: Any, theirs: Any, size: Any) -> bool:
    comparable = np.isfinite(ours) & np.isfinite(theirs)
    return bool((np.abs(ours - theirs) > ROUNDING * (1 + size))[comparable].any())


def audit_points(problem: Problem, count: int = POINTS) -> Array:
    """The other guards begin with the same, so that a black box need not solve them again."""
    size = problem.at(problem.start).layout.size
    return SPREAD * stream(0, "audit").standard_normal((count, size))


def disagreements(problem: Problem) -> list[str]:
    """The sites whose part in the log joint differs from NumPyro's, at the start level."""
    solver = problem.at(problem.start)
    z = audit_points(problem)
    likelihood, found = problem.solve(problem.start, z).log_likelihood, solver.audit(z)
    ours, theirs = found["ours"], found["theirs"]
    size = sum(np.abs(np.nan_to_num(part, posinf=0.0, neginf=0.0)) for part in theirs.values())
    plain = [name for name in ours if name not in solver.structure.factors]
    wrong = [n for n in plain if n in theirs and _differ(ours[n], theirs[n], np.abs(ours[n]))]
    if problem.is_black_box:  # an iterative solver may start from its last answer
        size = BLACK_BOX_SLACK * (1 + size)
    if wrong or not _differ(sum(ours.values()) + likelihood, sum(theirs.values()), size):
        return wrong
    factors, nothing = solver.factors(z), np.zeros(POINTS)
    return [
        name
        for name in {**ours, **factors, **theirs}
        if _differ(ours.get(name, 0) + factors.get(name, nothing), theirs.get(name, nothing), size)
    ]


def misdrawn(problem: Problem) -> list[str]:
    """The sites of a class outside NumPyro whose `sample` does not draw from their `log_prob`.

    By Stein's identity, along any direction v the score has E[v.g] = 0 and E[(v.z)(v.g)] = -v.v.
    """
    solver, rng = problem.at(problem.start), stream(0, "audit")
    foreign, size = sorted(solver.structure.foreign), solver.layout.size
    if not foreign:
        return []
    try:
        z = problem.prior_draws(problem.start, DRAWS, rng)
    except MISMCError:  # it has no `sample` at all
        return foreign
    wrong = []
    for name in foreign:
        part, step = solver.layout.slices[name], np.zeros(size)
        step[part] = STEP
        rise = (solver.log_prior(z + step) - solver.log_prior(z - step)).sum(axis=1) / (2 * STEP)
        along = z[:, part].mean(axis=1)
        means = np.array([rise, (along - along.mean()) * rise + 1])[:, np.isfinite(rise)]
        error = STANDARD_ERRORS * means.std(axis=1) / np.sqrt(DRAWS)
        if not means.size or (np.abs(means.mean(axis=1)) > error + ROUNDING).any():
            wrong.append(name)
    return wrong


def audited(problem: Problem) -> Problem:
    """The problem, with the general path for the sites that need it."""
    latents = problem.at(problem.start).layout.shapes
    wrong = disagreements(problem)
    if general := frozenset(name for name in wrong + misdrawn(problem) if name in latents):
        problem = problem.with_model(general=general)
        wrong = disagreements(problem)
    if wrong:
        raise MISMCError(
            f"The log density of site {wrong[0]!r} differs between fit's reading of the model and "
            "NumPyro's own. The model may change from one call to the next, as with unseeded "
            "random numbers, or a handler may act on that site in a way that fit cannot follow."
        )
    return problem
