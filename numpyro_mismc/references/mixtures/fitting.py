"""Improve a mixture: weight its draws, add them to the points so far, and fit it again.

It is judged by the effective share of its weights, not by its likelihood: a mixture that misses a
little of the mass is far worse than one that is a little too wide. Its own draws cannot show what
it misses, so it is also judged on all the other points.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Level, Rng
from ...model.gaussian import DENSE_SIZE, Gaussian, principal
from ...smc.metric import FEW_LATENTS, fit_covariance, fit_metric, metric_points
from ...smc.mixture import Mixture, with_prior
from ...smc.sample import Sample
from ...smc.target import Particles, concatenate
from ...smc.weights import effective_size, resample
from ..base import weighted_draws
from ..context import Context
from ..population import PARTICLE_BYTES, StandIn, needs_chains, particle_count
from .splitting import split_mixture

TRIALS = 4  # mixtures at most; later ones seldom gain
# A mode that a survey barely touched takes one trial to be drawn and two more to be fitted.
INSISTENT_TRIALS = 8
# Effective shares: one that no refit would repay, and one that none would mend.
GOOD_ENOUGH, HOPELESS = 0.75, 0.05
WORTH_REFITTING = 1.1  # gain in the effective share
GLANCE = 128  # draws, which tell a hopeless mixture from a fair one
# A long run meets rarer tails, so this share of its draws judge each refit, up to a limit.
TRIAL_WORK, MOST_DRAWS = 0.03, 2**14
FLATTEN = 0.6  # over the root of the latents: how far below 1 the power of the fitted density is
MOST_FLATTENED = 2.0  # nats that this adds to a weight, so that no stray point decides a width
MOST_WEIGHT = 0.01  # of a cluster, for one point; with heavier ones no cut would count as proven
WIDE_MASS = 0.04  # of a component twice as wide as the whole sample, which covers the gaps


class Judged(NamedTuple):
    mixture: Mixture
    draws: Sample  # its own
    share: float  # the lower of theirs, and of what all the points predict


def predicted_share(mixture: Mixture, points: Sample) -> float:
    """Of the mixture's draws: 1 / E[posterior / mixture], under the posterior."""
    own = points.particles.take(rows := points.weights > 0)
    logs = own.log_likelihood - mixture.log_tilt(own.z, own.log_prior) - points.log_evidence
    average = np.average(np.exp(logs - logs.max()), weights=points.weights[rows])
    return float(np.exp(-logs.max()) / average)


def _judged(mixture: Mixture, draws: Sample, points: Sample) -> Judged:
    return Judged(mixture, draws, min(draws.share, predicted_share(mixture, points)))


def _pooled(points: Sample, trials: list[Sample]) -> Sample:
    """With the trials' draws, once one of them has shown the evidence to divide them by."""
    best = max(trials, key=lambda trial: trial.share)
    trials = trials if effective_size(best.weights) > HOPELESS * GLANCE else []
    weights = [np.exp(np.minimum(t.particles.log_ratio - best.log_evidence, 30)) for t in trials]
    particles = [own.particles._replace(difference=own.weights) for own in (points, *trials)]
    weights.insert(0, points.weights / points.weights.mean())
    return Sample(concatenate(particles), np.concatenate(weights), best.log_evidence)


def _flattened(part: Gaussian, own: Particles, weights: Array) -> Gaussian:
    """A component, fitted again to a power below 1 of its points' density.

    Straight components leave the ends of a curved ridge uncovered, and mass that is never drawn
    is an error that no error bar shows. Fitting a flatter density makes them reach further.
    """
    heights = own.log_prior + own.log_likelihood
    depth = FLATTEN / np.sqrt(len(part.mean)) * (heights.max(initial=-np.inf) - heights)
    return fit_covariance(own.z, weights * np.exp(np.minimum(depth, MOST_FLATTENED))) or part


def clustered(points: Sample, rng: Rng, expected: int = 1) -> Mixture:
    """With as many components as the points call for. `expected` is a guess at their number."""
    own, weights = points.particles.take(rows := points.weights > 0), points.weights[rows]
    weights = np.minimum(weights, MOST_WEIGHT * weights.sum() / expected)
    chosen = resample(weights[None], min(len(weights), MOST_DRAWS // 2), rng)
    z, counts = np.unique(own.z[chosen], axis=0, return_counts=True)
    order = rng.permutation(len(z))
    parts = split_mixture(z[order], counts[order].astype(float))
    members = with_prior(parts).nearest(own.z) == np.arange(len(parts))[:, None]
    parts = [
        _flattened(part, own.take(k), weights[k]) for part, k in zip(parts, members, strict=True)
    ]
    masses = members @ weights / weights.sum()
    if whole := fit_covariance(own.z, weights):
        parts = [*parts, whole._replace(scale=2 * whole.scale)]
        masses = np.append(masses, WIDE_MASS)
    return with_prior(parts, masses)


def _refitted(context: Context, stand_in: StandIn, points: Sample, last: Mixture) -> Mixture:
    """Many latents get one Gaussian, from its own draws' gradients if there are any."""
    rng, size = context.stream("mixture"), points.particles.z.shape[1]
    if size <= FEW_LATENTS:
        return clustered(points, rng)
    if needs_chains(context.problem, stand_in.level):
        count = metric_points(min(size, DENSE_SIZE))
        draws = stand_in.target(context.runner).evaluate(last.draw_components(count, rng), 1.0)
        assert draws.gradient is not None
        gaussian = fit_metric(draws.z, draws.gradient)
    else:
        gaussian = fit_covariance(points.particles.z, points.weights)
    return with_prior([principal(gaussian)]) if gaussian else last


def _draws_to_judge(context: Context, stand_in: StandIn, points: Sample) -> int:
    problem, goal = context.problem, context.settings.goal
    row = 8 * (points.particles.z.shape[1] + 2 * problem.quantities.size)
    wanted = TRIAL_WORK * goal.draws_needed(problem, points.moments[1])
    affordable = min(wanted, MOST_DRAWS, PARTICLE_BYTES / row)
    return int(max(affordable, particle_count(problem, stand_in.start)))


def best_refit(
    points: Sample,
    first: Mixture,
    draw: Callable[[Mixture, int], Sample],
    refit: Callable[[Sample, Mixture], Mixture],
    count: int,
    later: int = 0,
    insist_on: float = 0.0,
) -> Judged:
    """Of `first` and its refits. `count` draws judge that one, and `later` the others if given.

    Draws that find new mass lower the share, before a refit raises it. So where solves are cheap,
    `insist_on` is the share below which no lack of gain ends the trials.
    """
    mixture, trials = first, list[Sample]()
    best: Judged | None = None
    while True:
        trials.append(draw(mixture, min(GLANCE, count)))
        if count > GLANCE and (insist_on or trials[-1].share > HOPELESS / 2):
            trials[-1] = draw(mixture, count)
        pool = _pooled(points, trials)
        last = _judged(mixture, trials[-1], pool)
        before = best and _judged(best.mixture, best.draws, pool)
        best = before if before and before.share >= last.share else last
        stalled = before and last.share < max(WORTH_REFITTING * before.share, HOPELESS)
        enough = last.share > GOOD_ENOUGH or stalled or len(trials) >= TRIALS
        if (enough and last.share >= insist_on) or len(trials) == INSISTENT_TRIALS:
            return best
        mixture, count = refit(pool, mixture), later or count


def improved(context: Context, stand_in: StandIn, points: Sample, first: Mixture) -> Judged:
    """The best of `first` and its refits, at the start level. `points` are of its posterior."""
    problem, level = context.problem, stand_in.start
    draw, refit = partial(weighted_draws, context, level), partial(_refitted, context, stand_in)
    wanted = particle_count(problem, level), _draws_to_judge(context, stand_in, points)
    counts = (problem.affordable(level, GLANCE, own) for own in wanted)
    return best_refit(points, first, draw, refit, *counts)


def perfected(context: Context, level: Level, points: Sample, best: Judged, share: float) -> Judged:
    """The same with many more draws, which a ridge's ends and a long tail need to be covered."""
    pool = _pooled(points, [best.draws])
    return covering(context, level, pool, context.stream("mixture"), insist_on=share)


def covering(context: Context, level: Level, points: Sample, rng: Rng, insist_on: float) -> Judged:
    """The best mixture on a survey's points, which may be very few in some of many modes."""

    def refit(pool: Sample, last: Mixture) -> Mixture:
        return clustered(pool, rng, expected=len(last.components))

    draw, first = partial(weighted_draws, context, level), clustered(points, rng)
    count = context.problem.affordable(level, GLANCE, MOST_DRAWS)
    return best_refit(points, first, draw, refit, count, insist_on=insist_on)
