"""Check a reference against independent surveys of the prior, and mend it while they disagree."""

import numpy as np
from scipy.special import logsumexp

from ...arrays import Array, Level, Rng, finite
from ...execution.runner import Runner
from ...model.problem import Problem
from ...references.chains.moves import log_ratio
from ...references.mixtures.em import GOOD_ENOUGH
from ...references.mixtures.fitting import ReferenceFit
from ...references.mixtures.splitting import split_mixture
from ...references.mixtures.survey import MOST_STAGES, UNSURVEYED, Search, Survey, Surveyor
from ...smc.adaptive import Tempered
from ...smc.gaussian import effective_size, from_log
from ...smc.islands import resample
from ...smc.kernels.pcn import PCN
from ...smc.reference import Reference, mixture
from ...smc.target import CoupledTarget, Particles, single, unscaled

MOST_LATENTS = 16  # beyond which moves without a gradient are too slow to find anything
SURVEY_COST = 2e9  # of the first, at most: about half a second
POINT_COST, COLUMN_COST = 300, 100  # of handling one point, and each of its latents and quantities
HIDDEN = 16  # times its counted cost, that a while loop may take far out in the prior
MOST_DRAWS, FEWEST_DRAWS = 2**20, 2**15
POPULATION, LARGEST_POPULATION = 1024, 8192  # of the first survey, and of the later ones
MOST_SURVEYS, MOVES = 6, 3  # each has twice the draws of the one before, and this many more moves
UNSEEN = 2.0  # in log weight, beyond those that the reference has met
CHANCE = 4.0  # factor by which two correlated samples may differ in the share of a tail
MISSED = 0.003  # of the mass, from which the reference is mended: a seventh of the default `tol`
OVERLOOKED = 0.02  # of the known mass; a survey that misses more may well miss an unknown mode too
OUTWEIGHS = 6.0  # nats of evidence, from which a survey's points are all that matters
KEPT = 8  # one in so many points of a refit is the survey's, so that no badly fitted mode is lost
WEIGHED, REFITS = 2**14, 3  # draws that judge a mixture and improve it, and how often


def first_draws(problem: Problem, level: Level, effort: int = 1) -> int:
    """Of the prior, in the first survey; 0 if none is affordable."""
    solver = problem.at(level)
    size, outside = solver.layout.size, problem.is_black_box or solver.program.may_call_back
    if size > MOST_LATENTS or outside or not problem.has_data:
        return 0
    each = (
        problem.cost(level) * (HIDDEN if solver.opaque else 1)
        + POINT_COST
        + COLUMN_COST * (size + problem.quantities.size)
    )
    draws = effort * SURVEY_COST / each - POPULATION * MOVES * MOST_STAGES / 2
    return min(2 ** int(np.log2(draws)), MOST_DRAWS) if draws >= FEWEST_DRAWS else 0


def _log_weights(found: ReferenceFit, z: Array, log_prior: Array, log_likelihood: Array) -> Array:
    if found.warmup is None:
        return log_likelihood - found.reference.log_tilt(z, log_prior)
    return log_ratio(found.warmup.chains, Particles(z, log_prior, 0 * log_prior, log_likelihood, z))


def missed_mass(found: ReferenceFit, survey: Survey) -> float:
    """The share of the mass whose weights are far heavier than the reference's own sample shows.

    It is counted beyond the usual weights, where that sample has a little, and beyond all of them.
    """
    points = found.sample.particles.take(rows := found.sample.weights > 0)
    own = finite(_log_weights(found, points.z, points.log_prior, points.log_likelihood))
    theirs = _log_weights(found, *survey[:3])
    high, highest = np.quantile(own, [0.9, 1])
    limits = np.array([[high + UNSEEN], [highest + max(UNSEEN, highest - high)]])
    known = np.average(own > limits, 1, found.sample.weights[rows])
    ratio = np.exp(np.clip(survey.log_evidence - found.sample.log_evidence, -300, 300))
    odds = max(np.max(ratio * np.mean(theirs > limits, axis=1) - CHANCE * known), 0.0)
    return float(odds / (1 + odds))


def overlooked_mass(found: ReferenceFit, survey: Survey) -> float:
    """The share of a mixture's own sample in components where the survey has no point."""
    own, nearest = found.sample.particles, found.reference.nearest
    least = np.quantile(
        own.log_density(1.0), OVERLOOKED, weights=found.sample.weights, method="inverted_cdf"
    )
    good = survey.z[survey.log_prior + survey.log_likelihood > least]
    return float(np.average(~np.isin(nearest(own.z), nearest(good)), weights=found.sample.weights))


def _judged(runner: Runner, level: Level, reference: Reference, rng: Rng) -> ReferenceFit:
    problem = runner.problem
    target = CoupledTarget(problem, unscaled(problem, level, reference), single(level))
    particles = target.sample(WEIGHED, rng)
    logs = np.nan_to_num(particles.log_ratio, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    sample = Tempered(particles, from_log(logs), (), float(logsumexp(logs) - np.log(WEIGHED)))
    dead = particles.z[np.isneginf(particles.log_likelihood)][:POPULATION]
    share = effective_size(sample.weights) / WEIGHED
    return ReferenceFit(level, reference, share, sample, PCN(), dead)


def _points(sample: Tempered, rng: Rng) -> Array:
    """No one weight may take over, or a rough mixture's draws would shrink to a few points."""
    weights = np.minimum(sample.weights, sample.weights.mean() * np.sqrt(len(sample.weights)))
    return sample.particles.z[resample(weights[None], LARGEST_POPULATION, rng)]


def _covering(runner: Runner, level: Level, z: Array, rng: Rng) -> ReferenceFit:
    """A mixture on these points, refitted to its own weighted draws while that helps."""
    fits, first = list[ReferenceFit](), rng.permutation(z)[: LARGEST_POPULATION // KEPT]
    for _ in range(REFITS):
        runner.check_time()
        points, counts = np.unique(z, axis=0, return_counts=True)
        order = rng.permutation(len(points))
        reference = mixture(*split_mixture(points[order], counts[order].astype(float)))
        fits.append(_judged(runner, level, reference, rng))
        if fits[-1].share > GOOD_ENOUGH**2:
            break
        z = np.vstack([_points(fits[-1].sample, rng), first])
    return max(fits, key=lambda fit: fit.share)


def surveyed(
    runner: Runner, found: ReferenceFit, effort: int, rng: Rng
) -> tuple[ReferenceFit, Search]:
    """The same reference if a survey finds no more mass, or else a mixture that covers it all.

    An `effort` above 1 says that a coarser level had mass which only a survey found.
    """
    if not (draws := first_draws(runner.problem, found.level, effort)):
        return found, UNSURVEYED._replace(unsettled=effort > 1)
    surveyor, best, total = Surveyor(runner, found.level, rng), found, 0
    for number in range(MOST_SURVEYS):
        population = LARGEST_POPULATION if number else POPULATION
        survey = surveyor.survey(draws << number, population, MOVES * (1 + number))
        total += draws << number
        if survey is None:
            return best, Search(total)
        if missed_mass(best, survey) > MISSED:
            gain = survey.log_evidence - best.sample.log_evidence
            known = _points(best.sample, rng)[:: LARGEST_POPULATION // len(survey.z)]
            z = survey.z if gain > OUTWEIGHS else np.vstack([survey.z, known])
            best = _covering(runner, found.level, z, rng)
        elif best is not found and overlooked_mass(best, survey) < OVERLOOKED:
            return best, Search(total)
        elif best is found and (number or not (found.warmup and found.warmup.crowded)):
            return found, Search(total)  # chains that doubt their modes take a large one to clear
    return best, Search(total, unsettled=True)
