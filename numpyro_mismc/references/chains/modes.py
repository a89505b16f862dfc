"""Sort annealed chains into modes, weigh each mode, and deal the chains out by those masses.

Chains that never meet are taken to be in separate modes. A false split only costs time: the parts
are found to be one when they are run, or else the jumps between them keep their masses right.
"""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from scipy.special import softmax

from ...arrays import Array, Rng
from ...model.rescaling import straightened
from ...smc.annealing import MOST_STEPS, NEGLIGIBLE, Positions, wander
from ...smc.geometry import FARTHEST, Geometry, hypers_for, points_to_refit, refitted, steps_needed
from ...smc.kernels.base import Kernel
from ...smc.stepping import gradient_power
from ...smc.target import CoupledTarget, Particles, concatenate
from ...smc.weights import resample
from .ledges import with_ledges
from .moves import CHAINS, Chains, Mode, advance, log_ratio
from .warmup import BURN_IN, LAST_WINDOW, Warmup, equilibrated, geometry_of, window

SORTING_MOVES = 4  # that show where each chain is, and how far it wanders
APART = 3.5  # standard deviations between chains of different modes
SCATTER = 1.8  # or this many times the usual distance to the nearest chain, with many latents
UNEXPLAINED = 5.0  # log weight, above a mode's own, from which its proposal does not reach a chain
TRIAL_WINDOW = 24  # moves, after which a group's proposal is tuned enough to judge the others by
PRINCIPAL_AXES = 4  # of the chains' means, which are compared along with the coordinates
MOST_COLUMNS = 128  # compared, the least mixed first
MOST_MODES = 12  # kept; every proposal is weighed under each
LOST_MASS = 0.002  # in the others, from which they are warned of: a tenth of the default `tol`
MOST_GROUPS = 64  # that are run to see whether they are modes
MODE_CHAINS = 32  # that tune and weigh one mode
MODE_WINDOWS = 4  # of a few moves each, which weigh a mode to a fraction of a nat
MOST_MODE_WINDOWS = 16  # for a group that starts under another mode's geometry, and must retune
LEAST_OVERLAP = 0.005  # under which a bridge can err low by hundreds of nats
STEADY_WEIGHT = 2.0  # nats between two windows; chains that still spread show more mass each time
LEAST_SHARE = 0.02  # of the proposals, so that a light mode is still visited


class Trial(NamedTuple):
    """One group of chains, run on its own as a mode."""

    mode: Warmup
    weighed: bool  # its bridge overlaps, and has settled from one window to the next


def group_chains(points: Array, gradients: Array | None) -> list[Array]:
    """The chains that lie together, from move x chain x coordinate in a metric's standard units.

    The distance between two chains is the largest between their means in any coordinate, in units
    of the geometric mean of their own spreads. So a narrow mode stands out beside a broad one.
    """
    means = points.mean(axis=0)
    axes = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)[2][:PRINCIPAL_AXES].T
    points = np.concatenate([points, points @ axes], axis=-1)
    means, spread = points.mean(axis=0), points.std(axis=0, ddof=1)
    if gradients is None:
        spread = np.maximum(spread, np.median(spread, axis=0))
    else:  # the gradient tells the width even where a chain has stood still
        slopes = np.concatenate([gradients, gradients @ axes], axis=-1)
        narrowest = 1 / np.maximum(np.sqrt(np.mean(slopes**2, axis=0)), 1.0)
        spread = np.maximum(np.sqrt(spread * narrowest), narrowest)
    spread = np.maximum(spread, 1e-12)
    columns = np.argsort(-means.std(axis=0) / np.median(spread, axis=0))[:MOST_COLUMNS]
    means, spread = means[:, columns], np.sqrt(spread[:, columns])
    distances = [
        (np.abs(means[k + 1 :] - means[k]) / (spread[k + 1 :] * spread[k])).max(axis=1)
        for k in range(len(means) - 1)
    ]
    pairs = np.nan_to_num(np.concatenate(distances))
    nearest = np.median(np.sort(squareform(pairs), axis=1)[:, 1])
    labels = fcluster(linkage(pairs, "average"), max(APART, SCATTER * nearest), "distance")
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def sorted_into_groups(
    kernel: Kernel, target: CoupledTarget, last: Positions, geometry: Geometry, rng: Rng
) -> list[Chains]:
    """One set of chains for each group that keeps apart: the largest, then the highest first."""
    here, states = wander(kernel, target, last, geometry, SORTING_MOVES, rng)
    step_sizes, (metric, rescaling) = here.step_sizes, geometry
    every, shape = concatenate(states), (SORTING_MOVES, *here.z.shape)
    u, gradients, _ = straightened(rescaling, every.z, every.gradient)
    points = np.nan_to_num(np.clip(metric.inverse_root(u), -FARTHEST, FARTHEST)).reshape(shape)
    slopes = None if every.gradient is None else np.nan_to_num(metric.whiten_gradient(gradients))
    groups = group_chains(points, None if slopes is None else slopes.reshape(shape))
    heights, most, found = every.log_density(1.0).reshape(shape[:2]), max(map(len, groups)), []
    for rows in sorted(groups, key=lambda rows: (len(rows) < most, -heights[:, rows].mean())):
        own = concatenate([part.take(rows) for part in states])
        fit = Geometry(metric._replace(mean=geometry.straight(own.z).mean(axis=0)), rescaling)
        if own.gradient is not None and len(own.z) > points_to_refit(target.size, bool(rescaling)):
            fit = refitted(target, own, fit, hypers_for(kernel, target, bool(rescaling)))
        step_size = float(np.median(step_sizes[rows]))
        steps = steps_needed(kernel, step_size, 1.0, target.size, MOST_STEPS)
        mode = Mode(*fit, step_size, steps)
        found.append(Chains(kernel, (mode,), here.z[rows]))
    return found


def _dealt(z: Array, count: int, rng: Rng) -> Array:
    return z[np.resize(rng.permutation(len(z)), count)]


def explains(mode: Warmup, members: Particles) -> bool:
    """Whether a mode's proposal reaches these chains about as well as it does its own.

    The spread of its weights is taken from the light side. The heavy side is where the proposal
    misses its own mode, and by that measure a poor one would explain anything.
    """
    own, theirs = (log_ratio(mode.chains, p) for p in (mode.states, members))
    low, middle = np.quantile(own, [0.1, 0.5])
    high = 2 * middle - low
    return bool(np.median(theirs) < high + max(UNEXPLAINED, 2 * (high - middle)))


def _same_mode(one: Warmup, other: Warmup) -> bool:
    """Whether their latest states have about the same mean, and the same log density."""
    own, theirs = (mode.states.take(np.arange(-2 * MODE_CHAINS, 0)) for mode in (one, other))
    # Far from its own mode a rescaling can scatter points so widely that no distance shows.
    spread = np.hypot(own.z.std(axis=0), theirs.z.std(axis=0))
    if (np.abs(own.z.mean(axis=0) - theirs.z.mean(axis=0)) > APART * spread).any():
        return False
    geometry = geometry_of(other.chains.modes[0])
    middle = geometry.straight(theirs.z).mean(axis=0)
    offset = geometry.metric.inverse_root(geometry.straight(own.z) - middle)
    direction = offset.mean(axis=0)
    distance = np.linalg.norm(direction)
    width = max((offset @ direction).std() / distance, 1.0)
    heights = own.log_density(1.0), theirs.log_density(1.0)
    level = abs(np.diff(np.mean(heights, axis=1))[0]) < np.hypot(*np.std(heights, axis=1))
    return bool(level and distance < 2 * width + np.sqrt(len(direction) / 8))


def outweighs(known: Trial, new: Trial) -> bool:
    """By their bridges if both are weighed; or else by height, with a nat for each latent."""
    if known.weighed and new.weighed:
        return new.mode.log_evidence < known.mode.log_evidence - NEGLIGIBLE
    own, theirs = (np.median(mode.states.log_density(1.0)) for mode, _ in (new, known))
    return bool(own + new.mode.states.z.shape[1] < theirs - NEGLIGIBLE)


def _as_a_mode(group: Chains, found: list[Trial], target: CoupledTarget, rng: Rng) -> Trial | None:
    """The group, tuned and weighed; None if it is part of a known mode, or too light to matter."""
    members = target.evaluate(group.z[:MODE_CHAINS], gradient_power(group.kernel))
    heaviest = max((mode.log_evidence for mode, _ in found), default=-np.inf)
    # A mode's mass is at most its highest likelihood, which is within `size` of its chains'.
    hopeless = members.log_likelihood.max() + target.size < heaviest - 2 * NEGLIGIBLE
    if hopeless or any(explains(mode, members) for mode, _ in found):
        return None
    chains, before = group._replace(z=_dealt(group.z, MODE_CHAINS, rng)), -np.inf
    for number in range(1, MOST_MODE_WINDOWS + 1):
        mode = window(chains, target, SORTING_MOVES, rng, MOST_STEPS)
        weighed = mode.overlap > LEAST_OVERLAP and abs(mode.log_evidence - before) < STEADY_WEIGHT
        trial, chains, before = Trial(mode, weighed), mode.chains, mode.log_evidence
        if any(outweighs(other, trial) or _same_mode(mode, other.mode) for other in found):
            return None
        if weighed and number >= MODE_WINDOWS:
            break
    return trial


def _together(modes: list[Warmup], masses: Array, rng: Rng) -> Chains:
    """Chains over several modes, dealt out by their masses."""
    counts = np.bincount(resample(masses[None], CHAINS, rng), minlength=len(modes))
    shares = np.maximum(masses, LEAST_SHARE) / np.maximum(masses, LEAST_SHARE).sum()
    own = (m.chains.modes[0]._replace(mass=float(s)) for m, s in zip(modes, shares, strict=True))
    z = np.concatenate([_dealt(m.states.z, n, rng) for m, n in zip(modes, counts, strict=True)])
    return Chains(modes[0].chains.kernel, tuple(own), z[rng.permutation(CHAINS)])


def _keep_apart(warmup: Warmup, groups: list[Array], target: CoupledTarget, rng: Rng) -> bool:
    """Whether these chains stay where the warm ones never go, even with their moves and jumps.

    With hundreds of latents no group can be weighed on trial, though all may be one slow mode.
    """
    z = _dealt(np.concatenate(groups), CHAINS, rng)
    moves = int(np.clip(BURN_IN * warmup.iact, TRIAL_WINDOW, LAST_WINDOW))
    z = advance(warmup.chains._replace(z=z), target, moves, rng)[0].z
    own = warmup.states.z
    low, high = own.min(axis=0) - APART * own.std(axis=0), own.max(axis=0) + APART * own.std(axis=0)
    return bool(((z < low) | (z > high)).any())


def warm_up(
    kernel: Kernel, target: CoupledTarget, last: Positions, geometry: Geometry, rng: Rng
) -> Warmup:
    """CHAINS chains in equilibrium, from an annealed population.

    The largest group warms up first, as its tuned proposal explains most of the others away.
    """
    largest, *others = sorted_into_groups(kernel, target, last, geometry, rng)
    chains = largest._replace(z=_dealt(largest.z, CHAINS, rng))
    main = equilibrated(chains, target, rng, last=TRIAL_WINDOW)
    if main.overlap < LEAST_OVERLAP and not main.steady:  # its proposal explains nothing yet
        main = equilibrated(main.chains, target, rng, 2 * TRIAL_WINDOW)
    trials = [Trial(main, main.overlap > LEAST_OVERLAP)]
    for group in others[:MOST_GROUPS]:
        if len(trials) <= 2 * MOST_MODES and (trial := _as_a_mode(group, trials, target, rng)):
            trials.append(trial)
    trials.sort(key=lambda trial: -trial.mode.log_evidence)
    masses = softmax([mode.log_evidence for mode, _ in trials])
    kept = min(int((masses > np.exp(-NEGLIGIBLE)).sum()), MOST_MODES)
    modes = [mode for mode, _ in trials[:kept]]
    if kept > 1 or modes[0] is not main:
        main = equilibrated(_together(modes, masses[:kept], rng), target, rng)
    elif not main.steady and main.moves < LAST_WINDOW:
        main = equilibrated(main.chains, target, rng, 2 * main.moves)
    every = tuple(
        own
        for k, mode in enumerate(main.chains.modes)
        for own in with_ledges(target, mode, main.states.take(main.labels == k), rng)
    )
    if len(every) > kept:
        main = equilibrated(main.chains._replace(modes=every), target, rng, TRIAL_WINDOW)
    unweighed = [mode.chains.z for mode, weighed in trials[kept:] if not weighed]
    crowded = masses[kept:].sum() > LOST_MASS
    return main._replace(
        crowded=bool(crowded or (unweighed and _keep_apart(main, unweighed, target, rng)))
    )
