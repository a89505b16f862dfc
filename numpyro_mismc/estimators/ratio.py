"""The ratio estimator and its error."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..planning.study import ConvergenceStudy
from ..smc.island_stats import IslandStats, bridged_evidence
from ..smc.target import Term, increment
from .allocation import Allocation

# Increments are skewed, so a few islands that miss the tail are both off and close together. Up to
# this many, their variance is not taken below what the pilot and the coarser indices suggest.
FEW_ISLANDS = 32
# Where nearly all scrambles put the same count of points across a jump, those drawn may all agree
# and yet be off by a few points in all. This many are allowed for.
UNSEEN_POINTS = 1.5


class Estimate(NamedTuple):
    """`mean`, `mcse` and `bias` have the columns (log evidence, quantities, events)."""

    mean: Array
    sd: Array
    mcse: Array
    bias: Array
    denominator: float  # F(1), relative to the pilot's evidence
    shares: Array  # term x group, of the variance that islands show
    bridge_error: float  # the part of the log evidence's mcse that is not the denominator's


def ratio_estimate(
    study: ConvergenceStudy, allocation: Allocation, term_stats: Mapping[Term, IslandStats]
) -> Estimate:
    """pi(phi) = F(phi) / F(1), with F = sum_alpha w_alpha F_alpha: equations 43 and 46.

    The variance is the delta method's, on numerator and denominator together. It has three
    parts: the islands' own; what the random weights w_alpha did; and the indices that no draw
    reached. A denominator at or below zero gives NaN, and is never clamped.
    """
    groups, config = study.groups, study.plan.config
    parts = [term_stats[term] for term in allocation.terms]
    means = np.array([stats.mean for stats in parts])
    total = allocation.weights @ means
    evidence = total[0] if total[0] > 0 else np.nan
    wanted = np.r_[: groups.width, 2 * groups.width - 1 : len(total)]  # all but the squares
    ratio = np.append(0.0, total[wanted[1:]] / evidence)

    def linearised(columns: Array) -> Array:
        return (columns[..., wanted] - columns[..., :1] * ratio) / evidence

    columns = np.r_[: groups.width, [1 + column for column, _ in config.cdf_points]].astype(int)
    owner = np.searchsorted(groups.first, columns, side="right") - 1
    pattern = _pattern(study, linearised, owner)

    def spread(per_group: Array) -> Array:
        return per_group[owner] * pattern

    errors = np.array([linearised(stats.deviations()) for stats in parts])
    own = (errors**2).sum(axis=1)
    bridged, bridge_errors = bridged_evidence(parts)
    shared = np.zeros(len(ratio))
    if study.plan.chains:  # all of a chain's terms are summed before the spread over chains
        by_chain = np.tensordot(allocation.weights, errors, 1)
        by_chain[:, 0] += bridge_errors
        shared = (by_chain**2).sum(axis=0) - allocation.weights**2 @ own
        shared[0] += (
            4 * np.spacing(config.offset)
        ) ** 2  # a bridge to a Gaussian has no other error
    for k, (term, stats) in enumerate(zip(allocation.terms, parts, strict=True)):
        if len(term.levels) > 1 and term == increment(term.top, config.start):
            row = study.lattice.rows[term.top]
            modelled = spread(study.moments.variance[row] / stats.islands)
            few = allocation.outcomes is None and stats.islands <= FEW_ISLANDS
            own[k] = np.maximum(
                own[k], modelled * (few | (study.moments.discontinuity[row, owner] > 0))
            )
        elif study.plan.base.quasi_random:
            steps = np.broadcast_to(study.plan.discontinuities.sizes, len(groups.names))[owner]
            steps[groups.width :] = 1.0  # events
            own[k] += (UNSEEN_POINTS * steps / stats.islands) ** 2
    if allocation.outcomes is None:
        drawn = allocation.coverage > 0
        selection = spread((allocation.coverage[drawn] - 1) ** 2 @ study.moments.mean_square[drawn])
    else:
        counts = allocation.outcomes[allocation.outcomes > 0]
        assert allocation.loadings is not None
        values = allocation.loadings @ linearised(means) - linearised(total)
        selection = counts @ values**2 / float(counts.sum()) ** 2
    own *= allocation.weights[:, None] ** 2
    unreached = study.left_out((allocation.coverage == 0) & ~allocation.excluded)
    variance = own.sum(axis=0) + shared + selection + spread(unreached**2)

    centre = np.concatenate(
        [
            [np.log(evidence) + bridged + config.offset],
            config.centre,
            np.zeros(len(config.cdf_points)),
        ]
    )
    return Estimate(
        centre + ratio,
        np.sqrt(np.maximum(groups.variance(total), 0.0)) + 0 * evidence,
        np.sqrt(np.where(variance < 1e-250, 0.0, variance)),  # the floor that stands for zero
        np.sqrt(spread(study.left_out(allocation.excluded) ** 2)),
        float(total[0]),
        groups.mean(own),
        float(np.linalg.norm(bridge_errors)),
    )


def _pattern(study: ConvergenceStudy, linearised: Callable[[Array], Array], owner: Array) -> Array:
    """Each column's squared increments over its group's: how to share out a group's tail."""
    shares = []
    for index, stats in study.stats.items():
        if index != study.lattice.start:
            size = linearised(stats.mean) ** 2 + (linearised(stats.deviations()) ** 2).sum(axis=0)
            average = study.groups.mean(size)[owner]
            shares.append(np.where(average > 0, size / average, 1.0))
    return np.mean(shares, axis=0) if shares else np.ones(len(owner))
