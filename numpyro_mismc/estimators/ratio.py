"""The ratio estimator and its error.

The terms estimate unnormalised integrals without bias, so they are summed first and divided once.
The variance is the delta method's, on numerator and denominator together. It has three parts: the
islands' own; what the random weights w_alpha did; and the indices that no draw reached.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array
from ..planning.study import ConvergenceStudy
from ..smc.island_stats import SLOTS, IslandStats, bridged_evidence
from ..smc.target import Term, increment
from .allocation import Allocation

# Increments are skewed, so a few islands that miss the tail are both off and close together. Up to
# this many, their variance is not taken below what the pilot and the coarser indices suggest.
FEW_ISLANDS = 32
# Where nearly all scrambles put the same count of points across a jump, those drawn may all agree
# and yet be off by a few points in all. This many are allowed for.
UNSEEN_POINTS = 1.5
# An exact reference leaves no error but rounding: this much from its sums, and a few units in the
# last place of the log evidence.
ROUNDING = 1e-10
LAST_PLACES = 4


class Estimate(NamedTuple):
    """`mean`, `mcse` and `bias` have the columns (log evidence, quantities, events)."""

    mean: Array
    sd: Array
    mcse: Array
    bias: Array
    denominator: float  # F(1), relative to the pilot's evidence
    shares: Array  # term x group, of the variance that islands show
    bridge_error: float  # the part of the log evidence's mcse that is not the denominator's


def ratio(totals: Array) -> Array:
    """pi(phi) = F(phi) / F(1), from the columns (F(1), F(phi), ...): equation 46.

    A denominator at or below zero gives NaN, where the paper puts a lower bound on it.
    """
    return totals[1:] / (totals[0] if totals[0] > 0 else np.nan)


def rounding_error(study: ConvergenceStudy) -> float:
    """The part of the log evidence's mcse that no number of islands lowers."""
    floor = ROUNDING + LAST_PLACES * np.spacing(abs(study.plan.config.offset))
    return float(floor) * study.problem.has_data


def _islands_variance(
    study: ConvergenceStudy,
    allocation: Allocation,
    parts: list[IslandStats],
    shown: Array,
    owner: Array,
    pattern: Array,
) -> Array:
    """By term, the variance that its islands have `shown`, raised where they may miss some."""
    variance, moments = shown.copy(), study.moments
    for k, (term, stats) in enumerate(zip(allocation.terms, parts, strict=True)):
        if len(term.levels) > 1 and term == increment(term.top, study.lattice.start):
            row = study.lattice.rows[term.top]
            modelled = (moments.variance[row] / stats.islands)[owner] * pattern
            few = allocation.outcomes is None and stats.islands <= FEW_ISLANDS
            variance[k] = np.maximum(
                shown[k], modelled * (few | (moments.discontinuity[row, owner] > 0))
            )
        elif study.plan.base.quasi_random:
            steps = np.broadcast_to(study.plan.discontinuities.sizes, len(study.sd))[owner]
            steps[study.groups.width :] = 1.0  # events
            variance[k] += (UNSEEN_POINTS * steps / stats.islands) ** 2
    return variance * allocation.weights[:, None] ** 2


def _rare_events(study: ConvergenceStudy, mean: Array, owner: Array) -> Array:
    """By column, the variance of a probability whose event no particle has met, or all have."""
    varies = map(study.problem.at(study.lattice.start).varies, study.groups.names[1:])
    indicator = np.array([False, *varies])[owner] & (study.sd[owner] == 0)
    indicator[study.groups.width :] = True
    effective = study.measured[0].effective / max(study.iact[1:].max(initial=1.0), 1.0)
    unmet = indicator & (np.minimum(abs(mean), abs(1 - mean)) < ROUNDING)
    return unmet * (UNSEEN_POINTS / effective) ** 2


def ratio_estimate(
    study: ConvergenceStudy, allocation: Allocation, term_stats: Mapping[Term, IslandStats]
) -> Estimate:
    """The `ratio` of F = sum_alpha w_alpha F_alpha, and its error.

    In equation 43, w_alpha = N_alpha / (N p_alpha). Each design has its own weights.
    """
    groups, config = study.groups, study.plan.config
    parts = [term_stats[term] for term in allocation.terms]
    means = np.array([stats.mean for stats in parts])
    total = allocation.weights @ means
    wanted = np.r_[: groups.width, 2 * groups.width - 1 : len(total)]  # all but the squares
    estimate, evidence = np.append(0.0, ratio(total[wanted])), total[0] if total[0] > 0 else np.nan

    def linearised(columns: Array) -> Array:
        return (columns[..., wanted] - columns[..., :1] * estimate) / evidence

    columns = np.r_[: groups.width, [1 + column for column, _ in config.cdf_points]].astype(int)
    owner = np.searchsorted(groups.first, columns, side="right") - 1  # each column's group
    pattern = _pattern(study, linearised, owner)
    errors = np.array([linearised(stats.deviations()) for stats in parts])
    shown, (bridged, bridge_errors) = (errors**2).sum(axis=1), bridged_evidence(parts)
    own = _islands_variance(study, allocation, parts, shown, owner, pattern)
    units = study.plan.reference.units(allocation.weights[:, None, None] * errors)
    units[:SLOTS, 0] += bridge_errors
    shared = (units**2).sum(axis=0) - allocation.weights**2 @ shown  # by terms with one unit
    shared[0] += rounding_error(study) ** 2
    if allocation.outcomes is None or allocation.loadings is None:
        drawn = allocation.coverage > 0
        selection = (allocation.coverage[drawn] - 1) ** 2 @ study.moments.mean_square[drawn]
        selection = selection[owner] * pattern
    else:
        counts = allocation.outcomes[allocation.outcomes > 0]
        values = allocation.loadings @ linearised(means) - linearised(total)
        selection = counts @ values**2 / float(counts.sum()) ** 2
    unreached = study.left_out((allocation.coverage == 0) & ~allocation.excluded)
    variance = own.sum(axis=0) + shared + selection + (unreached**2)[owner] * pattern
    mean = (
        np.r_[
            np.log(evidence) + bridged + config.offset,
            config.centre,
            np.zeros(len(config.cdf_points)),
        ]
        + estimate
    )
    variance += _rare_events(study, mean, owner)
    mcse = np.sqrt(np.where(variance < 1e-250, 0.0, variance))  # the floor that stands for zero
    bias = np.sqrt((study.left_out(allocation.excluded) ** 2)[owner] * pattern)
    uncorrected, lacking = study.plan.reference.own_errors()
    sd = np.hypot(np.sqrt(np.maximum(groups.variance(total), 0.0)), lacking)
    sd, bias = sd + 0 * evidence, np.hypot(bias, uncorrected)
    bridge_error = float(np.linalg.norm(bridge_errors))
    return Estimate(mean, sd, mcse, bias, float(total[0]), groups.mean(own), bridge_error)


def pooled(estimate: Estimate, other: Estimate) -> Estimate:
    """Two independent runs, each weighted by its precision. Events are the first run's alone."""
    own = slice(1 + len(estimate.sd))
    squares = [run.mcse[own] ** 2 + run.bias[own] ** 2 for run in (estimate, other)]
    precisions = np.nan_to_num(1 / np.maximum(squares, TINY))
    share = precisions[1] / np.maximum(precisions.sum(axis=0), TINY)  # of the other run
    mean, mcse, bias = (np.copy(column) for column in (estimate.mean, estimate.mcse, estimate.bias))

    def parts(ours: Array, theirs: Array) -> Array:
        """A run with no weight adds nothing, though its values may be infinite."""
        return np.where([share < 1, share > 0], [(1 - share) * ours[own], share * theirs[own]], 0.0)

    mean[own], bias[own] = parts(mean, other.mean).sum(0), parts(bias, other.bias).sum(0)
    mcse[own] = np.hypot(*parts(mcse, other.mcse))
    return estimate._replace(mean=mean, mcse=mcse, bias=bias)


def _pattern(study: ConvergenceStudy, linearised: Callable[[Array], Array], owner: Array) -> Array:
    """Each column's squared increments over its group's: how to share out a group's tail."""
    shares = []
    for index, stats in study.stats.items():
        if index != study.lattice.start:
            size = linearised(stats.mean) ** 2 + (linearised(stats.deviations()) ** 2).sum(axis=0)
            average = study.groups.mean(size)[owner]
            shares.append(np.where(average > 0, size / average, 1.0))
    return np.mean(shares, axis=0) if shares else np.ones(len(owner))
