"""Diagnostics of the far ends of a site's range: mass on a bound, and moments that do not exist."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from ..arrays import TINY, Array, Level, stream
from ..estimators.draws import Draws
from ..estimators.rounds import Run
from ..model.problem import Problem

PRIOR_DRAWS, PRIOR_NUMBERS = 1024, 2**16  # at most, that look for a pile
LOST = 0.003  # of the mass, from which a pile is warned of
BEYOND = 700.0  # a coordinate whose exponential is as good as 0 or infinity
FEWEST_DRAWS = 400  # that say anything of a tail
# A Pareto shape k leaves moments below 1 / k. Its estimate from 1,000 draws has about this error.
NO_SD, SHAPE_ERROR = 0.5, 0.1
SUSPECTS = 4  # elements of a site whose tails are fitted
RAY = 2.0 ** np.arange(9)  # times the offset of the farthest draw
GROWING = 0.2  # in the log of a site's size, over the last doubling of that offset


def lost_mass(run: Run) -> Iterator[str]:
    """A pile is a coordinate that several prior draws share. It matters if the data allow it."""
    problem, start, points = run.problem, run.plan.config.start, run.plan.points
    solver, rng = problem.at(start), stream(0, "piles")
    if solver.structure.standard or not len(points) or problem.model.ledger.capped:
        return
    size = solver.layout.size
    count = int(np.clip(PRIOR_NUMBERS // size, 2, PRIOR_DRAWS))
    z = problem.prior_draws(start, count, rng)
    for name in sorted(solver.structure.constrained):
        own = z[:, (part := solver.layout.slices[name])]
        for end in (np.fmin.reduce(own, None), np.fmax.reduce(own, None)):
            if (piled := own == end).sum() < 3:
                continue
            moved = points.copy()
            moved[:, part.start + piled.sum(axis=0).argmax()] = np.nan_to_num(
                end, posinf=BEYOND, neginf=-BEYOND
            )
            here, there = (problem.solve(start, own).log_likelihood for own in (points, moved))
            if piled.mean() * np.exp(np.median(np.nan_to_num(there - here, nan=-np.inf))) > LOST:
                yield (
                    f"{piled.mean():.1%} of the prior of site {name!r} rounds onto a bound, where "
                    "the data allow it. That mass is lost from the means and the evidence. Sample "
                    "the site's log or logit instead, or use a prior that is less extreme."
                )
                break


def pareto_shape(excess: Array) -> float:
    """Of sorted excesses over a threshold, by Zhang and Stephens' empirical Bayes estimate."""
    count, points = len(excess), 30 + math.isqrt(len(excess))
    if not (quartile := excess[count // 4]) > 0:  # an atom, as of an indicator
        return 0.0
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float(np.log1p(-rate * excess).mean())


def _along(problem: Problem, level: Level, name: str, ray: Array) -> tuple[Array, Array]:
    """A site's elements, and the log prior. A latent takes no solve."""
    if name in problem.at(level).layout.shapes:
        latents, prior = problem.at(level).latents(ray)
        return latents[name].reshape(len(ray), -1), prior.sum(axis=1)
    solves = problem.solve(level, ray)
    prior = -(ray**2) / 2 if solves.prior is None else solves.prior
    return solves.quantities[:, problem.quantities.slices[name]], prior.sum(axis=1)


def _held_by_its_prior(problem: Problem, draws: Draws, name: str, element: int) -> bool:
    """Whether the prior falls faster than the square grows, on lines through the farthest draw.

    Under a bounded likelihood the sd then exists, however wide the tail, as a log-normal's does.
    One line comes from the middle, and the others follow the latents that are farthest out.
    """
    z, level = draws.z, draws.level
    if problem.at(level).opaque and name not in problem.at(level).layout.shapes:
        return True  # such a solver might never return from so far out
    values = draws.sites.values[name].reshape(len(z), -1)[:, element].astype(float)
    farthest = z[np.nanargmax(np.abs(values - (middle := np.nanmedian(values))))]
    offset = farthest - np.median(z, axis=0)
    outmost = np.argsort(-np.abs(offset) / (z.std(axis=0) + TINY))[:SUSPECTS]
    for line in (offset, *(offset * (np.arange(len(offset)) == k) for k in outmost)):
        own, prior = _along(problem, level, name, farthest + (RAY[:, None] - 1) * line)
        own = own[:, element]
        if own[0] * own[1] < 0 and np.prod(own[:2] - middle) < 0:  # across a pole
            return False
        rows = np.isfinite(own + prior)
        sizes = np.log(np.abs(own[rows]) + TINY)
        logs = prior[rows] + 2 * sizes + np.log(RAY[rows])  # of the second moment's part there
        if len(logs) > 1 and logs[-1] > logs[-2] and sizes[-1] > sizes[:-1].max() + GROWING:
            return False
    return True


def missing_moments(run: Run, draws: Draws) -> Iterator[str]:
    if (count := len(draws.z)) < FEWEST_DRAWS:
        return
    tail = 3 * math.isqrt(count)  # as in Pareto-smoothed importance sampling
    for name in run.problem.quantities.shapes:
        values = draws.sites.values[name].reshape(count, -1).astype(float)
        sizes = np.nan_to_num(np.abs(values - np.median(values, axis=0)), posinf=0.0)
        ordered = np.sort(sizes, axis=0)[-tail - 1 :]
        limit = NO_SD + SHAPE_ERROR * math.sqrt(2 * math.log(values.shape[1]))
        for k in np.argsort(-ordered[-1] / (ordered[0] + TINY))[:SUSPECTS]:
            shape = pareto_shape(ordered[1:, k] - ordered[0, k])
            if shape > limit and not _held_by_its_prior(run.problem, draws, name, k):
                yield (
                    f"Site {name!r} has a tail of Pareto shape {shape:.1f}. Above 0.5 no sd "
                    "exists, and from 1 no mean, so its `mean`, `sd` and `mcse` may mean nothing. "
                    "Ask for its `quantiles`, or give it a prior with lighter tails."
                )
                break
