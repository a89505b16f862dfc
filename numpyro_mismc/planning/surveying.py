"""Check a reference against independent surveys of the prior, and mend it while they disagree."""

import numpy as np

from ..arrays import Array, Level, finite
from ..model.problem import Problem
from ..references.base import UNSURVEYED, Doubts, Fit, Search
from ..references.context import Context
from ..references.mixtures.fitting import HOPELESS, covering
from ..references.mixtures.reference import GOOD_SHARE, FittedMixture, weights_well
from ..references.mixtures.survey import MOST_STAGES, Surveyor
from ..smc.metric import FEW_LATENTS
from ..smc.mixture import PRIOR_SHARE
from ..smc.sample import Sample, unweighted
from ..smc.target import Particles, concatenate
from ..smc.weights import resample

SURVEY_COST = 2e9  # of the first, at most: about half a second
POINT_COST, COLUMN_COST = 300, 100  # of handling one point, and each of its latents and quantities
HIDDEN = 16  # times its counted cost, that a while loop may take far out in the prior
FEWEST_WEIGHED, MOST_WEIGHED = 2**15, 2**20  # draws of the prior, in the first survey
POPULATION, LARGEST_POPULATION = 1024, 8192  # of the first survey, and of the later ones
MOST_SURVEYS, MOVES = 6, 3  # each has twice the draws of the one before, and this many more moves
UNSEEN = 2.0  # in log weight, beyond those that the reference has met
CHANCE = 4.0  # factor by which two correlated samples may differ in the share of a tail
MISSED = 0.003  # of the mass, from which the reference is mended: a seventh of the default `tol`
OVERLOOKED = 0.02  # of the known mass; a survey that misses more may well miss an unknown mode too
OUTWEIGHS = 6.0  # nats of evidence, from which a survey's points are all that matters
KNOWN_TO_HIDE = 32  # times the usual cost of a survey, once a coarser level has hidden some mass


def first_draws(problem: Problem, level: Level, effort: int = 1) -> int:
    """Of the prior, in the first survey; 0 if none is affordable."""
    solver = problem.at(level)
    size, outside = solver.layout.size, problem.is_black_box or solver.program.may_call_back
    if size > FEW_LATENTS or outside:
        return 0
    each = (
        problem.cost(level) * (HIDDEN if solver.opaque else 1)
        + POINT_COST
        + COLUMN_COST * (size + problem.quantities.size)
    )
    draws = effort * SURVEY_COST / each - POPULATION * MOVES * MOST_STAGES / 2
    return min(2 ** int(np.log2(draws)), MOST_WEIGHED) if draws >= FEWEST_WEIGHED else 0


def _excess(own: Array, weights: Array, theirs: Array, ratio: float) -> float:
    """The odds of a survey's log weights beyond the usual ones, and beyond all of them."""
    high, highest = np.quantile(own, [0.9, 1])
    limits = np.array([[high + UNSEEN], [highest + max(UNSEEN, highest - high)]])
    known = np.average(own > limits, 1, weights)
    return max(np.max(ratio * np.mean(theirs > limits, axis=1) - CHANCE * known), 0.0)


def missed_mass(context: Context, fit: Fit, survey: Sample) -> float:
    """The share of the mass whose weights are far heavier than the reference's own sample shows.

    Nothing stands out among the weights of a proposal that fits its own sample badly. So they are
    also judged with the bound that a share of the prior would put on them.
    """

    def log_weights(points: Particles) -> tuple[Array, Array]:
        logs = finite(fit.reference.log_weights(context, fit.level, points))
        return logs, np.minimum(logs, points.log_likelihood - np.log(PRIOR_SHARE))

    points = fit.sample.particles.take(rows := fit.sample.weights > 0)
    ratio = np.exp(np.clip(survey.log_evidence - fit.sample.log_evidence, -300, 300))
    pairs = zip(log_weights(points), log_weights(survey.particles), strict=True)
    odds = max(_excess(own, fit.sample.weights[rows], theirs, ratio) for own, theirs in pairs)
    return float(odds / (1 + odds))


def overlooked_mass(fit: Fit, survey: Sample) -> float:
    """The share of a mixture's own sample in components where the survey has no point."""
    (own, weights, _), nearest = fit.sample, fit.reference.mixture.nearest
    least = np.quantile(own.log_density(1.0), OVERLOOKED, weights=weights, method="inverted_cdf")
    good = survey.particles.z[survey.particles.log_density(1.0) > least]
    return float(np.average(~np.isin(nearest(own.z), nearest(good)), weights=weights))


class Surveys:
    def __init__(self, context: Context, wanted: bool) -> None:
        self.context, self.wanted = context, wanted
        self._found_mass = False  # on this level or a coarser one

    def _covering(self, fit: Fit, survey: Sample) -> tuple[Fit, bool]:
        """A mixture on the survey's mass and the known mass, and whether it weights well."""
        context, rng, points = self.context, self.context.stream("covering"), survey.particles
        if survey.log_evidence - fit.sample.log_evidence < OUTWEIGHS:
            own, weights, _ = fit.sample
            # No one weight may take over, or a rough mixture's draws would shrink to a few points.
            weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
            known = own.take(resample(weights[None], len(points.z), rng))
            points = concatenate([points, known._replace(difference=points.difference)])
        best = covering(context, fit.level, unweighted(points), rng, insist_on=GOOD_SHARE)
        reason = f"{fit.reason} A survey found more mass; its mixture's share is {best.share:.0%}."
        doubts = Doubts(poor_fit=best.share < HOPELESS)
        new = FittedMixture(mixture=best.mixture)
        return fit._replace(
            reference=new, reason=reason, sample=best.draws, doubts=doubts
        ), weights_well(context, best)

    def _until_settled(self, first: Fit, draws: int) -> tuple[Fit, bool, Search]:
        surveyor = Surveyor(self.context.runner, first.level, self.context.stream("survey"))
        best, good, total = first, True, 0
        for number in range(MOST_SURVEYS):
            population = LARGEST_POPULATION if number else POPULATION
            survey = surveyor.survey(draws << number, population, MOVES * (1 + number))
            total += draws << number
            if survey is not None and missed_mass(self.context, best, survey) > MISSED:
                best, good = self._covering(best, survey)
            elif best is first and first.doubts.crowded and not number:
                continue  # the modes that chains left out may take a large survey to find
            elif survey is None or best is first or overlooked_mass(best, survey) < OVERLOOKED:
                return best, good, Search(total)
        return best, good, Search(total, unsettled=True)

    def check(self, fit: Fit) -> Fit:
        """The same reference if a survey finds no more mass, or else one that covers it all."""
        effort = KNOWN_TO_HIDE if self._found_mass else 1
        if not (draws := self.wanted and first_draws(self.context.problem, fit.level, effort)):
            search = UNSURVEYED._replace(unsettled=self._found_mass)
            return fit._replace(doubts=fit.doubts._replace(search=search))
        best, good, search = self._until_settled(fit, draws)
        if best is not fit:
            self._found_mass = True
            helped = None if good else fit.reference.helped_by(self.context, best)
            best = helped or best.reference.ready(
                self.context, best.level, best.sample, best.reason
            )._replace(doubts=best.doubts)
        return best._replace(doubts=best.doubts._replace(search=search))
