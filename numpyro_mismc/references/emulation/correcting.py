"""Measure by fresh solves how far each term is from its emulated value.

The points are states of the chains, drawn mostly where the emulator is predicted to be wrong, and
weighted by their chances. All terms take the same points in the same order. So neighbouring terms
share their solves, and the ratios of their increments are known well from very few.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Array, Level, Rng
from ...model.given import as_solves, extrapolated
from ...model.solver import Solves as Solved
from ...smc.island_stats import SLOTS, Groups, IslandStats, summarise_islands
from ...smc.islands import paired
from ...smc.target import CoupledTarget, TargetConfig, Term, mirror_level, mixed_difference
from .emulated import Emulated, Points
from .errors import or_zero
from .solves import SolveRequest, Solves

# A dozen solves can miss the emulator's worst errors. So their variance has a floor, which comes
# from its leave-one-out errors, and which counts for as much as this many solves.
PREDICTION_WEIGHT = 32


class States(NamedTuple):
    """Points that stand for the chains' target, one row each."""

    z: Array
    log_divisor: Array  # of their importance weights, less the offset
    slots: Array

    def take(self, rows: Array | slice) -> "States":
        return States._make(column[rows] for column in self)


def emulated_term(
    emulated: Emulated, config: TargetConfig, term: Term, points: Points, log_divisor: Array
) -> tuple[Array, Array]:
    """Each point's weight and psi. Corners that the emulator cannot tell apart cancel."""
    signs: dict[Level, float] = defaultdict(float)
    for level, sign in zip(*term, strict=True):
        signs[emulated.nearest(level)] += sign
    values = [emulated.at_level(points, level)[0] for level in signs]
    logs = np.array([own.logs for own in values]) + points.log_chance
    quantities = or_zero(np.array([own.quantities for own in values]))
    centred, events = quantities - config.centre, config.events(quantities)
    psi = mixed_difference(np.array(list(signs.values())), logs, centred, events)
    return np.exp(logs.max(axis=0) - config.offset - log_divisor), psi


def corners(emulated: Emulated, level: Level) -> list[Level]:
    """The levels that are solved for one level's extrapolated value."""
    return [level, *(own for _, own in emulated.rule.coarser(level))]


def unread_only(emulated: Emulated, z: Array, levels: list[Level]) -> list[SolveRequest]:
    """The calls that the likelihood reads are taken as emulated."""
    points = emulated.at(z)
    return [SolveRequest(level, z, emulated.outputs_at(points, level)) for level in levels]


def true_values(
    solves: Solves, emulated: Emulated, level: Level, z: Array, forecasts: bool = False
) -> tuple:
    """As `Emulated.at_level`, by true solves; with `forecasts`, of the unread calls alone."""
    levels = corners(emulated, level)
    every = [SolveRequest(own, z) for own in levels]
    requests = unread_only(emulated, z, levels) if forecasts else every
    outputs = dict(zip(levels, solves.solve(requests), strict=True))
    return extrapolated(solves.problem, emulated.rule, level, z, outputs.__getitem__)


class Correction:
    """One term at some fresh points. `requests` are its solves, to be made along with others'."""

    def __init__(
        self,
        solves: Solves,
        emulated: Emulated,
        config: TargetConfig,
        term: Term,
        at: States,
        rng: Rng,
    ) -> None:
        def solve(level: Level, z: Array, _: float | None) -> Solved:
            return as_solves(*true_values(solves, emulated, level, z))

        self._emulated, self._at = emulated, at
        self._target = target = CoupledTarget(solves.problem, config, term, solve)
        self._z = z = target.extend(at.z, config.start, rng)
        if (level := mirror_level(solves.problem, term)) is not None:
            z = np.vstack([z, target.mirrored(z, level)])
        self.requests: list[SolveRequest] = [
            SolveRequest(own, target.at_corner(z, level))
            for level in term.levels
            for own in corners(emulated, level)
        ]

    def stats(self, predicted: Array, more: Array | float) -> IslandStats:
        """Sum the true less the emulated values. `predicted` is the variance of one, by column.

        An island is one point and a part of every chain, so it counts in all slots alike. `more`
        is added to each island's error.
        """
        target, (z, log_divisor, slots) = self._target, self._at
        groups, count, points = target.groups, len(z), self._emulated.at(z)
        weights, psi, second_moment, _ = paired(target, self._z, True, log_divisor)
        theirs, own = emulated_term(self._emulated, target.config, target.term, points, log_divisor)
        errors = weights[:, None] * psi - theirs[:, None] * own + more
        self.unusable = ~np.isfinite(errors)
        stats = summarise_islands(groups, slots, np.ones(count), errors, second_moment)
        centred = (
            (errors - errors.mean(axis=0)) * np.sqrt(count / (count - 1)) if count > 1 else errors
        )
        sums = np.tile((errors - centred * (count == 1)).sum(axis=0) / SLOTS, (SLOTS, 1))
        np.add.at(sums, slots, centred)
        shortfall = np.maximum(count * predicted - (centred**2).sum(axis=0), 0)
        return replace(
            stats,
            sums=sums,
            counts=np.full(SLOTS, count / SLOTS),
            second_moment=weights @ second_moment - theirs @ groups.mean_square(own),
            mass=float(weights.sum()),
            mass_squares=float(weights @ weights),
            unseen=np.nan_to_num(shortfall) * PREDICTION_WEIGHT / (PREDICTION_WEIGHT + count),
            effort=target.effort,
        )


def bias_in_sds(groups: Groups, corrections: list[IslandStats], totals: list[IslandStats]) -> Array:
    """By group, how far fresh solves moved the mean or the sd, plus two standard errors."""
    true = np.sum([own.mean for own in totals], axis=0)
    emulated = true - sum(own.mean for own in corrections)
    means = [own[1 : groups.width] / own[0] for own in (true, emulated)]
    sds = [np.sqrt(np.maximum(groups.variance(own), 0.0)) for own in (true, emulated)]
    error = (
        np.linalg.norm(np.sum([own.deviations() for own in corrections], axis=0), axis=0) / true[0]
    )
    columns = means[0] - means[1], sds[0] - sds[1], error[1 : groups.width], sds[0]
    mean, sd, error, scale = (np.sqrt(groups.mean_square(np.append(0.0, v))) for v in columns)
    moved = (np.maximum(mean, sd) + 2 * error) / np.where(scale > TINY, scale, np.inf)
    return np.nan_to_num(moved)
