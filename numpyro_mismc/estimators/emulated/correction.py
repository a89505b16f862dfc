"""Correct a frozen emulator's answer with fresh true solves.

Write L_e for the emulated likelihood, and L_k for that of level k's true outputs plus what the
finer levels are emulated to add. Then L_top = L_e + (L_0 - L_e) + (L_1 - L_0) + ..., whatever the
emulator is. The first term is sampled with no solves. Each of the others is an average over a few
points, drawn mostly where that term is predicted to be large, and weighted by their chances.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ...arrays import Array, Rng, finite, likelihood_ratio
from ...execution.runner import Runner
from ...model.given import Given, given
from ...planning.emulation.emulated import Emulated, Points, Sample, weighted
from ...planning.emulation.needs import flat_power
from ...planning.emulation.solves import Batch
from ...references.chains.moves import CHAINS, Chains, advance
from ...references.chains.warmup import BURN_IN, FIRST_WINDOW, LAST_WINDOW, STATE_BYTES
from ...references.population import StandIn
from ...smc.island_stats import IslandStats, summarise_islands
from ...smc.target import TargetConfig, mixed_difference
from ...smc.weights import resample
from ..ratio import Estimate, ratio

POOL_MOVES = 48  # whose states a round's points are drawn from
POOL_PER_SOLVE = 6  # states at least, so that the pool's own error stays small
PREDICTION_WEIGHT = 32  # solves that the predicted variance counts for, beside the sample's own


class Warm(NamedTuple):
    """Chains on the frozen emulator's posterior."""

    chains: Chains
    log_likelihood: Array  # of some of their states
    iact: float


def pools(local: Runner, emulated: Emulated, warm: Warm, rng: Rng) -> Iterator[Sample]:
    """States of chains, move after move, on the emulator's posterior mixed with a flattened one."""
    logs = warm.log_likelihood
    power = flat_power(logs)
    offset = np.log(len(logs)) - logsumexp((power - 1) * logs)  # about equal masses
    emulators = emulated.emulators(np.array([power, offset]))
    problem = local.problem.with_emulators(emulators)
    target, chains = StandIn().target(local.on(problem)), warm.chains._replace(proposals=1)
    burn_in = int(np.clip(2 * BURN_IN * warm.iact, 2 * FIRST_WINDOW, LAST_WINDOW))
    chains = advance(chains, target, burn_in, rng)[0]
    width = problem.quantities.size + len(emulated.at(chains.z[:1]).outputs[0])
    moves = int(np.clip(STATE_BYTES // (8 * CHAINS * width), POOL_PER_SOLVE, POOL_MOVES))
    while True:
        chains, segment = advance(chains, target, moves, rng)
        points = emulated.at(segment.states.z)
        flat = emulators.flattened(points.log_likelihood, np)
        yield weighted(emulated.problem, points, points.log_likelihood - flat)


def drawn(chances: Array, count: int, rng: Rng) -> Array:
    """Rows with these chances, none twice unless its chance calls for it."""
    order = rng.permutation(len(chances))
    return order[resample(chances[None, order], count, rng)]


class Compared(NamedTuple):
    """Points of one level's term: its two sides, and the outputs of the finer one."""

    points: Points
    fine: Given
    coarse: Given
    outputs: Array


def compared(emulated: Emulated, level: int, points: Points, batch: Batch) -> Compared:
    sides = [emulated.corrected(k, points, batch.outputs) for k in (level, level - 1) if k >= 0]
    values = [given(emulated.problem, points.z, outputs) for outputs in sides]
    values.append(points.values._replace(log_likelihood=points.log_likelihood))
    return Compared(points, values[0], values[1], sides[0])


def term_stats(
    config: TargetConfig, pool: Sample, rows: Array, chances: Array, sides: Compared
) -> IslandStats:
    """Each point is an island, in the slot of its chain. They are relative to L_e's evidence."""
    logs, values = (np.array([sides.fine[k], sides.coarse[k]]) for k in (0, 1))
    psi = mixed_difference(
        np.array([1.0, -1.0]), logs, values - config.centre, config.events(values)
    )
    ratios = likelihood_ratio(finite(logs.max(axis=0) - sides.points.log_likelihood))
    weights = np.where(
        np.isfinite(logs).any(axis=0), ratios * pool.weights[rows] / chances[rows], 0
    )
    return summarise_islands(pool.groups, rows % CHAINS, weights, psi, pool.groups.mean_square(psi))


class Corrected(NamedTuple):
    estimate: Estimate
    # Of one solve, level x group. A small sample is held to at least part of what was predicted.
    variances: Array
    means: Array  # level x column, of each term's part in the log evidence and the means
    emulator_variance: Array  # by group, the part of mcse^2 that no solve lowers


def corrected(
    base: Estimate,
    config: TargetConfig,
    pool: Sample,
    terms: list[IslandStats],
    predicted: Array,
    bias: Array,
) -> Corrected:
    """The ratio over the emulator's own estimate and the terms, with the delta method's error."""
    groups, centre = pool.groups, np.append(config.centre, np.zeros(len(config.cdf_points)))
    first, events = np.split(base.mean[1:] - centre, [groups.width - 1])
    total = np.r_[1.0, first, base.sd**2 + first**2, events] + sum(own.mean for own in terms)
    wanted = np.r_[: groups.width, 2 * groups.width - 1 : len(total)]  # all but the squares
    estimate, evidence = np.append(0.0, ratio(total[wanted])), total[0] if total[0] > 0 else np.nan

    def linearised(columns: Array) -> Array:
        return (columns[..., wanted] - columns[..., :1] * estimate) / evidence

    counts = np.array([own.islands for own in terms])[:, None]
    shown = np.array([(linearised(own.deviations()) ** 2).sum(axis=0) for own in terms])
    spread = np.append(1.0, base.sd**2)
    pattern = np.nan_to_num(spread / groups.spread(groups.mean(spread)))
    expected = np.zeros_like(shown)
    expected[:, : groups.width] = groups.spread(predicted) * pattern / counts
    trust = PREDICTION_WEIGHT / (PREDICTION_WEIGHT + counts)
    variances = shown + trust * np.maximum(expected - shown, 0.0)
    own = (base.mcse / np.append(1.0, np.full(len(estimate) - 1, evidence))) ** 2
    # An event moves by no more than the shift of its site, in sds, times half.
    relative = np.nan_to_num(bias[1:] / base.sd, posinf=0.0)
    bias = np.append(bias, [relative[column] / 2 for column, _ in config.cdf_points])
    found = base._replace(
        mean=np.append(base.mean[0] + np.log(evidence), centre + estimate[1:]),
        sd=np.sqrt(np.maximum(groups.variance(total), 0.0)) + 0 * evidence,
        mcse=np.sqrt(own + variances.sum(axis=0)),
        bias=bias,
        denominator=float(total[0]),
    )
    means = np.array([linearised(own.mean)[: groups.width] for own in terms])
    return Corrected(found, groups.mean(variances) * counts, means, groups.mean(own))
