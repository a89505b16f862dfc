"""What each fixed level would have given: the ratio over the increments in the box below it."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Level
from ..planning.study import ConvergenceStudy
from ..smc.island_stats import SLOTS, bridged_evidence

MOST_LEVELS = 256  # the coarsest are kept


class FixedLevel(NamedTuple):
    """The columns are the log evidence and the quantities."""

    level: Level
    mean: Array
    mcse: Array
    error: Array  # its mean less the continuum's
    error_mcse: Array  # small at fine levels, which share most increments with the continuum


def _ratio(
    study: ConvergenceStudy, sums: Array, deviations: Array, inside: Array
) -> tuple[Array, Array]:
    """log F(1) and F(phi) / F(1) over some terms, and each term's and slot's part in its error."""
    total = inside @ sums
    evidence = total[0] if total[0] > 0 else np.nan
    ratio = np.append(0.0, total[1:] / evidence)
    errors = inside[:, None, None] * (deviations - deviations[..., :1] * ratio) / evidence
    ratio[0] = np.log(evidence)
    return ratio, study.plan.reference.units(errors)


def _unextrapolated(row: FixedLevel, gap: Array, gap_error: Array) -> FixedLevel:
    level, mean, mcse, error, error_mcse = row
    errors = np.hypot([mcse, error_mcse], gap_error)
    return FixedLevel(level, mean + gap, errors[0], error + gap, errors[1])


def fixed_levels(study: ConvergenceStudy, columns: Array) -> list[FixedLevel]:
    """For the levels from the start up to the deepest measured in each direction.

    `columns` picks those of the tallies, the evidence first. Increments that never ran count in
    the errors, at their extrapolated size.
    """
    lattice, config, term_stats = study.lattice, study.plan.config, list(study.stats.values())
    rows = np.array([lattice.rows[index] for index in study.stats])
    sums = np.array([stats.mean[columns] for stats in term_stats])
    deviations = np.array([stats.deviations()[:, columns] for stats in term_stats])
    bridged, bridge_errors = bridged_evidence(term_stats)
    centre = np.append(config.offset + bridged, config.centre)[columns]
    unseen = ~np.isin(np.arange(len(lattice)), rows)
    whole, whole_errors = _ratio(study, sums, deviations, np.ones(len(rows)))

    def spread(errors: Array, missing: Array) -> Array:
        tail = study.groups.spread(study.left_out(unseen & missing))[columns]
        return np.sqrt((errors**2).sum(axis=0) + tail**2)

    found = []
    reached = (lattice.depth <= lattice.depth[rows].max(axis=0)).all(axis=1)
    for row in np.flatnonzero(reached)[:MOST_LEVELS]:
        box = lattice.box(lattice.levels[row])
        ratio, errors = _ratio(study, sums, deviations, box[rows].astype(float))
        difference = (ratio - whole, spread(errors - whole_errors, ~box))
        errors[:SLOTS, 0] += bridge_errors
        mcse = spread(errors, box)
        found.append(FixedLevel(lattice.levels[row], centre + ratio, mcse, *difference))
    if (gaps := study.plan.plain_levels) is None:
        return found
    return [
        _unextrapolated(own, *gaps[own.level][:, columns]) for own in found if own.level in gaps
    ]
