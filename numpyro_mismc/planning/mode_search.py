"""Look for modes that an emulator hides, since its weights cannot show a region it never visits.

The search has an emulator of its own, fitted to all the solves. Chains climb on that, and none is
dropped, so each ends in whatever basin it began in. They begin from the prior, and in a second part
from the known posterior with one latent redrawn. A point on their way is in doubt if the emulator's
error there could make it as good as the known posterior. An end lies on the floor of a basin, and
is in doubt unless that mode must be negligible. So is any point that only a hard constraint rules
out, since the smallest feature can lift that.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array, distinct_rows, finite
from ..emulator.design import farthest_first, most_telling
from ..model.given import given
from ..references.emulation.emulated import Emulated, Points
from ..references.emulation.solves import SolveRequest
from ..references.emulation.trainer import BATCH_STEP, Trainer, batch_size
from ..references.population import StandIn
from ..smc.annealing import NEGLIGIBLE, Annealer, hotter
from .pilot_chains import (
    COPIES,
    LAST_STAGES,
    TRUSTED,
    PilotChains,
    abreast,
    descended,
    first_positions,
)

# Each part takes at most this many solves, or this share of those so far, in this many batches.
SOLVES, SHARE, BATCHES = 64, 0.25, 4
# Standard deviations of its error by which log L may rise. Under a Gaussian likelihood, the outputs
# would then have to be wrong by twice as many.
OPTIMISM = 2.0
# The highest points in doubt, for each solve, that a batch is chosen from. Where the error is vast
# nearly all are in doubt, and solves on the high ground of other basins tell most.
CANDIDATES = 3
FEWEST_INPUTS = 3  # with fewer, a point that has one of them redrawn is much like any of the prior
OVER_THE_PRIOR = 4 * BATCH_STEP  # solves: the first batch, and as many again where it knows least
Fitter = Callable[[Array, Emulated | None], Emulated]  # around some inputs, from its last fit


class Climb(NamedTuple):
    """Where the search's chains have been."""

    way: Array
    ends: Array


def _with_truth(
    trainer: Trainer, emulated: Emulated, z: Array, outputs: Array
) -> tuple[Points, Array]:
    points = emulated.at(z)
    change = points.values.outputs - emulated.at_level(points, trainer.base)[1].outputs
    return points, given(trainer.problem, trainer.base, z, outputs + change).logs


def judged(trainer: Trainer, emulated: Emulated, newest: int = 0) -> tuple[Points, Array]:
    """The base level's solved points, and their log L if the other layers are as emulated."""
    z, (outputs,) = trainer.solves.examples((trainer.base,))
    return _with_truth(trainer, emulated, z[-newest:], outputs[-newest:])


def _redrawn(chains: PilotChains, prior: Array) -> Array:
    """The chains, each with one latent drawn anew from the prior.

    Modes often differ in one latent alone, as where a rate fits both when slow and when saturated.
    """
    z, rng = chains.trail[-1].z, chains.rng
    changed = np.arange(z.shape[1]) == rng.integers(z.shape[1], size=(len(z), 1))
    return np.where(changed, rng.choice(prior, len(z)), z)


def _from_the_prior(chains: PilotChains, wide: Emulated) -> Climb:
    """Of chains on `wide`. Their way is the start and the middle."""
    target, final = StandIn().target(chains.on(wide.emulators())), chains.temperature
    if (first := first_positions(target, chains.rng)) is None:
        return Climb(chains.cloud, chains.cloud)
    trail, annealer = [first], Annealer(chains.annealer.kernel, first, chains.rng)
    while sum(stage.temperature == final for stage in trail) < LAST_STAGES:
        last = trail[-1]
        temperature = final if last.temperature == final else hotter(last, final)
        trail.append(annealer.stage(target, abreast(last), temperature))
    return Climb(np.vstack([first.z, trail[len(trail) // 2].z]), trail[-1].z)


def _from_beside(z: Array, chains: PilotChains, wide: Emulated) -> Climb:
    """Of chains on `wide` that begin at these points."""
    target = StandIn().target(chains.on(wide.emulators()))
    return Climb(z, descended(target, chains.trail[-1], z, chains.rng))


def _doubtful(chains: PilotChains, wide: Emulated, climb: Climb, found: Array, count: int) -> Array:
    """Up to this many points that `wide` cannot rule out, away from the chains and those found."""
    kept, temperature = distinct_rows(z := np.vstack(climb)), chains.temperature
    points = wide.at(z[kept])
    least = chains.least_height() - temperature * NEGLIGIBLE * (kept >= len(climb.way))
    first = np.eye(len(wide.layers))[0]
    simulated = np.array([own.logs for own in wide.simulated(points, first, chains.rng)])
    changes = np.where(np.isfinite(simulated), finite(simulated - points.values.logs), 0.0)
    height = points.values.prior.sum(axis=1) + temperature * points.log_likelihood
    surprise = np.maximum(least - height, 0.0) / (temperature * changes.std(0) + TINY)
    apart = chains.apart(points, np.vstack([chains.cloud, found]))
    rows = np.flatnonzero((surprise < OPTIMISM) & apart)
    if not len(rows := rows[np.argsort(-height[rows], kind="stable")[: CANDIDATES * count]]):
        return points.z[rows]
    related = wide.error_correlation(wide.at(points.z[rows]), wide.layers[0])
    return points.z[rows[most_telling(related, np.exp(-(surprise[rows] ** 2)), count)]]


def _behind_walls(trainer: Trainer, chains: PilotChains, count: int) -> Array:
    """Points whose emulated likelihood is zero and would otherwise be good, in the widest gaps."""
    emulated, middle = chains.emulated, chains.cloud.mean(axis=0)
    wider = [middle + factor * (chains.cloud - middle) for factor in (2, 4)]
    points = emulated.at(np.vstack([trainer.prior, *wider]))
    values, known = points.values, judged(trainer, emulated)[0]
    height = values.prior.sum(axis=1) + chains.temperature * (values.unwalled + points.log_chance)
    rows = np.flatnonzero(np.isneginf(values.log_likelihood) & (height > chains.least_height()))
    here, there = map(emulated.flat_inputs, (points, known))
    return points.z[rows[farthest_first(here[rows], there, count)]]


def _least_known(wide: Emulated, prior: Array, count: int) -> Array:
    """The draws of the prior whose solves would tell most about the rest."""
    pairs = zip(wide.boxes, wide.scaled_inputs(points := wide.at(prior)), strict=True)
    spreads = np.vstack([box.first.spread(own).reshape(len(prior), -1).T for box, own in pairs])
    sizes = np.nan_to_num(spreads / np.nanmedian(spreads, axis=1, keepdims=True)).max(axis=0)
    related = np.nan_to_num(wide.error_correlation(points, wide.layers[0]))
    return prior[most_telling(related, sizes, count)]


def _batches(
    trainer: Trainer, chains: PilotChains, fitted: Fitter, found: list[Array]
) -> Iterator[tuple[Emulated, Array]]:
    """Points to solve, with the emulator that chose them. The caller adds to `found`."""
    count = batch_size(max(SOLVES, SHARE * trainer.own((trainer.base,))) / BATCHES)

    def in_doubt(
        inputs: Array, wide: Emulated | None, climbed: Callable[[Emulated], Climb], batches: int
    ) -> Iterator[tuple[Emulated, Array]]:
        for _ in range(batches):
            wide = fitted(inputs, wide)
            if not len(z := _doubtful(chains, wide, climbed(wide), np.vstack(found), count)):
                return
            yield wide, z

    wide = fitted(trainer.prior_inputs, None)
    unknown = _least_known(wide, trainer.prior, OVER_THE_PRIOR // 2)
    yield wide, np.vstack([unknown, _behind_walls(trainer, chains, OVER_THE_PRIOR)])
    yield from in_doubt(trainer.prior_inputs, wide, partial(_from_the_prior, chains), BATCHES - 1)
    if trainer.size >= FEWEST_INPUTS:
        beside = _redrawn(chains, trainer.prior)
        around = chains.emulated.at(np.vstack([chains.trail[-1].z, beside])).values.inputs
        yield from in_doubt(around, None, partial(_from_beside, beside, chains), BATCHES)


def search_for_modes(
    trainer: Trainer, chains: PilotChains, fitted: Fitter, affordable: Callable[[int], bool]
) -> tuple[Array, bool]:
    """Solve where there is doubt, until there is none or the search has used up its share.

    Returns the solved points that are as good as the chains and lie apart from them, and whether
    the user's limits cut it short.
    """
    found = [chains.cloud[:0]]
    for wide, z in _batches(trainer, chains, fitted, found):
        if not affordable(len(z)):
            return np.vstack(found), True
        trainer.solves.learn([SolveRequest(trainer.base, z)])
        found.append(chains.strays(*judged(trainer, wide, len(z)))[0])
    return np.vstack(found), False


def light_modes(trainer: Trainer, chains: PilotChains, affordable: Callable[[int], bool]) -> Array:
    """Where to start chains in the emulator's other basins, if a few solves bear those out.

    A thousandth of the mass, twenty sds away, moves a mean by the default `tol`.
    """
    z = chains.other_basins(trainer.solves.examples((trainer.base,))[0])
    z = np.unique(z[farthest_first(z, chains.cloud, BATCH_STEP)], axis=0)
    if not (len(z) and affordable(len(z))):
        return z[:0]
    (outputs,) = trainer.solves.solve([SolveRequest(trainer.base, z)])
    points, truth = _with_truth(trainer, chains.emulated, z, outputs)
    return np.tile(z[np.abs(truth - points.values.logs) < TRUSTED], (COPIES // 2, 1))
