"""How far the model's own levels lie from the extrapolated ones, for the table of `by_level`.

An extrapolated level's program solves the plain one too, so this compiles nothing new.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from ..arrays import Array, Level, finite
from ..model.extrapolation import Extrapolation
from ..model.problem import STEP_COST
from ..references.base import Fit
from ..references.context import Context
from ..smc.target import CoupledTarget, single
from ..smc.weights import effective_size, resample
from .plan import Plan

FEWEST_POINTS, MOST_POINTS = 12, 256
DEAREST = 4 * STEP_COST  # of one level's fewest points, past which it is left out
# Effective points, and their share. With less, a level's posterior is too far away to be told.
LEAST_EFFECTIVE, LEAST_SHARE = 6, 0.1


def _estimate(table: Array, divisor: Array) -> tuple[Array, Array, bool]:
    """From columns of log L and quantities: log Z and the means, and each point's part in their
    errors. Last comes whether enough points have weight."""
    logs = finite(np.where(table[:, 0] < np.inf, table[:, 0], -np.inf) - divisor)
    weights, values = softmax(logs), np.nan_to_num(table[:, 1:])
    mean = weights @ values
    errors = np.column_stack([weights - 1 / len(logs), weights[:, None] * (values - mean)])
    enough = effective_size(weights) > max(LEAST_EFFECTIVE, LEAST_SHARE * len(logs))
    return np.append(logsumexp(logs), mean), errors, enough


def _gaps(context: Context, plan: Plan, fit: Fit) -> dict[Level, Array]:
    """For probed levels, the plain estimates less the extrapolated ones, and the errors of that.

    If all are too far away, the last stands alone, with errors that are not known.
    """
    problem, start, rng = context.problem, plan.config.start, context.stream("plain levels")
    sample, free = fit.sample, plan.reference.few_solves  # an emulator tells all its levels
    rows = rng.permutation(resample(sample.weights[None], MOST_POINTS, rng))
    levels = [
        v for v in plan.probes if v == start or free or FEWEST_POINTS * problem.cost(v) < DEAREST
    ]
    found: dict[Level, Array] = {}
    for level in levels:
        points = sample.particles.take(
            rows[: problem.affordable(level, FEWEST_POINTS, MOST_POINTS)]
        )
        target = CoupledTarget(problem, plan.config, single(level))
        z = target.at_corner(target.extend(points.z, start, rng), level)
        solved = fit.reference.solve(context.runner, level, z)
        table = np.column_stack([solved.log_likelihood, solved.quantities])
        plain, errors, near = _estimate(
            table if solved.plain is None else solved.plain, points.log_likelihood
        )
        own, own_errors, own_near = _estimate(table, points.log_likelihood)
        if near and own_near:
            found[level] = np.array([plain - own, np.linalg.norm(errors - own_errors, axis=0)])
    return found or {level: np.array([plain - own, np.nan * own])}


def with_extrapolation(context: Context, plan: Plan, fit: Fit, rule: Extrapolation | None) -> Plan:
    """Record it in the plan, if it changes any level."""
    if rule is None or not any(rule.factors):
        return plan
    return plan._replace(extrapolation=rule, plain_levels=_gaps(context, plan, fit))
