"""Markov chains on the start level's posterior, whose every state is a particle.

Each mode has a Gaussian fit, with the kernel's settings there. A move has two parts:

1. A jump: an independent proposal from the mixture of those Gaussians. It carries chains between
   modes, which gives each mode its right mass. The same proposals give the evidence (`bridge`).
2. A step of the kernel, preconditioned by the Gaussian of the mode that the chain is in.

Nothing here adapts. The chains share no random number that bears on their mean, so their errors
are uncorrelated, and the spread over chains gives the error bar.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ...arrays import Array, Level, Rng
from ...model.correction import Correction
from ...model.gaussian import Gaussian
from ...model.rescaling import Rescaling, restored, straightened
from ...smc.island_stats import SLOTS
from ...smc.kernels.base import Kernel, Move, Stage
from ...smc.mixture import PRIOR, Mixture
from ...smc.stepping import gradient_power, kernel_step
from ...smc.target import CoupledTarget, Particles, concatenate

CHAINS = SLOTS  # one slot of the running sums for each
MOVE_COST = 1e5  # the driver's part in one move of one chain, in the units of `model.jaxprs`
OUT_OF_RANGE = 1e300  # minus the log density of a point that a rescaling sends to infinity
FINER_JUMPS = 0.75  # the share of `Chains.jumps`; the rest make sure that it can do little harm


class Mode(NamedTuple):
    """One mode's Gaussian fit, and the kernel's settings there."""

    metric: Gaussian  # in the straight coordinates of the rescaling
    rescaling: Rescaling
    step_size: float
    steps: float  # leapfrog steps, or repetitions of any other kernel
    mass: float = 1.0  # its share of the proposals
    learns: bool = True  # its geometry from the chains' states; a ledge's has too few to do better

    @property
    def stage(self) -> Stage:
        return Stage(1.0, self.metric, self.step_size, math.ceil(self.steps), self.rescaling)

    def draw(self, normals: Array) -> Array:
        return restored(self.rescaling, self.metric.mean + self.metric.root(normals))

    def log_density(self, z: Array) -> Array:
        u, _, log_volume = straightened(self.rescaling, z)
        density = self.metric.log_density(u) - log_volume
        return np.nan_to_num(density, nan=-OUT_OF_RANGE, neginf=-OUT_OF_RANGE)


class Chains(NamedTuple):
    kernel: Kernel
    modes: tuple[Mode, ...]
    z: Array  # where each chain is
    proposals: int = 1  # for each move of a chain; those after the first serve the evidence alone
    correction: Correction | None = None  # of a coarser level, if they run there instead
    jumps: Mixture = PRIOR  # whose components, if it has any, make some of the jumps

    def level(self, start: Level) -> Level:
        """The one whose solves move them."""
        return start if self.correction is None else self.correction.level

    @property
    def solves(self) -> float:
        """In one move of one chain, a gradient counted as several."""
        steps = sum(mode.mass * math.ceil(mode.steps) for mode in self.modes)
        evaluations = self.kernel.evaluations * steps + 1
        return self.kernel.solves_each * evaluations + self.proposals - 1

    def cost(self, solve: float) -> float:
        """Of one move of one chain, given the cost of one solve."""
        return MOVE_COST + self.solves * (solve + self.modes[0].metric.basis.size / 4)


class Segment(NamedTuple):
    """Some moves of every chain. The arrays are move x chain."""

    states: Particles  # move after move
    at_states: Array  # log(prior x L / mixture)
    at_proposals: Array  # with a last axis for the proposals of one move
    labels: Array  # the mode that each step used
    chances: Array  # of accepting that step
    scores: Array  # see `Move.scores`
    travel: Array  # see `Move.travel`
    divergences: int
    solves: float
    # The first proposals whose likelihood is zero, and the states that they were made for. Their
    # `log_likelihood` is log(mixture / prior), which stands for it in an importance weight.
    dead: Particles
    dead_rows: Array


def _log_parts(modes: tuple[Mode, ...], z: Array) -> Array:
    """log(mass x density), one row a mode."""
    return np.array([np.log(mode.mass) + mode.log_density(z) for mode in modes])


def _log_mixture(chains: Chains, z: Array) -> Array:
    own = np.logaddexp.reduce(_log_parts(chains.modes, z), axis=0)
    if not chains.jumps.components:
        return own
    finer = np.nan_to_num(chains.jumps.log_components(z), nan=-OUT_OF_RANGE)
    return np.logaddexp(np.log(1 - FINER_JUMPS) + own, np.log(FINER_JUMPS) + finer)


def log_ratio(chains: Chains, particles: Particles) -> Array:
    """log(prior x L / mixture)."""
    ratio = particles.log_density(1.0) - _log_mixture(chains, particles.z)
    return np.where(np.isnan(ratio), -np.inf, ratio)


def _of_proposals(ratios: Array) -> Array:
    """One so far out that its density overflows is refused, not taken for a very heavy one."""
    return np.where(ratios > OUT_OF_RANGE / 2, -np.inf, ratios)


def propose(modes: tuple[Mode, ...], count: int, rng: Rng) -> Array:
    """Independent draws from the mixture."""
    origins = rng.choice(len(modes), count, p=[mode.mass for mode in modes])
    z = rng.standard_normal((count, len(modes[0].metric.mean)))
    for k, mode in enumerate(modes):
        z[origins == k] = mode.draw(z[origins == k])
    return z


def _jumps(chains: Chains, count: int, rng: Rng) -> Array:
    z = propose(chains.modes, count, rng)
    if chains.jumps.components:
        finer = rng.random(count) < FINER_JUMPS
        z[finer] = chains.jumps.draw_components(int(finer.sum()), rng)
    return z


def dead_among(chains: Chains, proposals: Particles) -> tuple[Particles, Array]:
    """See `Segment.dead`."""
    rows = np.flatnonzero(np.isneginf(proposals.log_likelihood) & np.isfinite(proposals.log_prior))
    dead = proposals.take(rows)
    return dead._replace(log_likelihood=_log_mixture(chains, dead.z) - dead.log_prior), rows


def dead_proposals(
    chains: Chains, target: CoupledTarget, count: int, rng: Rng
) -> tuple[Particles, Array]:
    return dead_among(chains, target.evaluate(_jumps(chains, count, rng)))


def _step_in_modes(
    chains: Chains, target: CoupledTarget, old: Particles, rng: Rng
) -> tuple[Move, Array]:
    """Draw each chain's mode from its responsibilities, and step with that mode's settings.

    A second acceptance, by the ratio of those responsibilities, keeps the posterior invariant.
    """
    stages = [mode.stage for mode in chains.modes]
    rows = np.arange(len(old.z))
    if len(stages) == 1:
        return kernel_step(chains.kernel, target, old, stages[0], rng), 0 * rows
    before = _log_parts(chains.modes, old.z)
    labels = np.argmax(before + rng.gumbel(size=before.shape), axis=0)
    moves = [
        kernel_step(chains.kernel, target, old.take(labels == k), stages[k], rng)
        for k in np.unique(labels)
    ]
    back = np.argsort(np.argsort(labels, kind="stable"))
    new = concatenate([part.particles for part in moves]).take(back)
    after = _log_parts(chains.modes, new.z)
    change = (after - logsumexp(after, axis=0)) - (before - logsumexp(before, axis=0))
    accept = np.log(rng.random(len(rows))) < change[labels, rows]
    per_chain = ([m.chances, m.travel, m.scores] for m in moves)
    chances, travel, scores = (np.concatenate(own)[back] for own in zip(*per_chain, strict=True))
    solves = sum(part.solves * len(part.chances) for part in moves) / len(rows)
    divergences = sum(part.divergences for part in moves)
    return Move(old.updated(accept, new), chances, divergences, solves, travel, scores), labels


def further_proposals(chains: Chains, target: CoupledTarget, rng: Rng) -> Array:
    """The log ratios of each chain's proposals after the first, which need no gradient."""
    count, extra = len(chains.z), chains.proposals - 1
    if not extra:
        return np.zeros((count, 0))
    particles = target.evaluate(_jumps(chains, count * extra, rng))
    return _of_proposals(log_ratio(chains, particles)).reshape(count, extra)


def advance(chains: Chains, target: CoupledTarget, moves: int, rng: Rng) -> tuple[Chains, Segment]:
    """Move every chain `moves` times. `target` is their level alone, from the prior."""
    count = len(chains.z)
    both = np.concatenate([chains.z, _jumps(chains, moves * count, rng)])
    known = target.evaluate(both, gradient_power(chains.kernel))
    ratios = log_ratio(chains, known).reshape(moves + 1, count)
    ratios[1:] = _of_proposals(ratios[1:])
    here, at_states = known.take(np.arange(count)), [ratios[0]]
    steps, labels, at_proposals = [], [], []
    for number in range(1, moves + 1):
        leaves = np.log(rng.random(count)) < ratios[number] - at_states[-1]
        here = here.updated(leaves, known.take(number * count + np.arange(count)))
        step, label = _step_in_modes(chains, target, here, rng)
        steps.append(step)
        labels.append(label)
        here = step.particles
        at_states.append(log_ratio(chains, here))
        further = further_proposals(chains, target, rng)
        at_proposals.append(np.column_stack([ratios[number], further]))
    return chains._replace(z=here.z), Segment(
        concatenate([step.particles for step in steps]),
        np.array(at_states[1:]),
        np.array(at_proposals),
        np.array(labels),
        np.array([step.chances for step in steps]),
        np.array([step.scores for step in steps]),
        np.array([step.travel for step in steps]),
        sum(step.divergences for step in steps),
        count * sum(step.solves + chains.proposals for step in steps),
        *dead_among(chains, known.take(np.arange(count, len(both)))),
    )
