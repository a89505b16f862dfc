"""Tune chains on the posterior, and run them until they have forgotten where they began.

They run in windows of doubling length. Within a window the step size and the length of a trajectory
adapt, and after it each mode's metric and rescaling are fitted again.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Array, Rng
from ...model.gaussian import DENSE_SIZE
from ...model.rescaling import Rescaling, straightened
from ...smc.annealing import MOST_STEPS, SHORT_STEP
from ...smc.geometry import (
    Geometry,
    gain_from_length,
    hypers_for,
    refitted,
    steps_needed,
    with_gradients,
)
from ...smc.kernels.base import Kernel
from ...smc.kernels.hmc import HMC
from ...smc.metric import fit_covariance
from ...smc.stepping import adapted
from ...smc.target import CoupledTarget, Particles, concatenate
from .bridge import solve_bridge
from .moves import CHAINS, Chains, Mode, Segment, advance

BURST = 2  # moves between changes of the step size
FIRST_WINDOW, LAST_WINDOW = 6, 192  # moves between fits of the metric
IACTS_SPANNED = 3.0  # autocorrelation times that the last window must span
BURN_IN = 2.0  # autocorrelation times on a slightly different target, which leave 2% of the change
TAIL = 0.03  # left out of that at each end, where one chain's excursion would decide it
RESCALING_STATES = 16  # for each latent, that a rescaling needs to be right in the tails too
DRIFT = 4.0  # standard errors by which log density may differ between its halves
# Mean score x sd. Chains that stop two sds short of a normal's end leave this, and miss 2% of it.
LEAST_PULL = 0.05
LONGEST_MOVE = 512  # steps
LENGTH_GAIN = 0.3  # the most that a burst changes the log of a trajectory's length
POOR_OVERLAP = 0.08  # below which the evidence would take longer than the means
MOST_PROPOSALS = 64  # for each state, past which the states limit the bridge
HALF_TRUSTED = 16  # moves in a mode, that take its step size half way to where they point
STATES_PER_LATENT = 4  # in a light mode, for its metric to be fitted again
WALLED = 0.5  # nats by which their covariance must fit the states better, which chance cannot give
STATE_BYTES = 2**25  # kept of a window


class Warmup(NamedTuple):
    chains: Chains
    states: Particles  # of the last window
    log_evidence: float
    overlap: float
    iact: float  # the longest autocorrelation time, in moves
    labels: Array  # the mode of each state
    dead: Array  # some points near the posterior whose likelihood is zero
    moves: int  # in that window
    steady: bool  # long beside the IACT, with no drift
    crowded: bool = False  # modes that may matter were left out
    unreached: int | None = None  # a scale whose range the chains have not covered


def autocorrelation_time(values: Array) -> Array:
    """Of each column of move x chain x column, from the spread of the chains' means.

    It cannot exceed the number of moves, which it reaches where the chains do not move at all.
    """
    between, total = values.mean(axis=0).var(axis=0, ddof=1), values.var(axis=(0, 1))
    return len(values) * between / np.maximum(total, TINY)


def unreached_scale(rescaling: Rescaling, states: Particles, count: int) -> int | None:
    """A scale parameter whose mean score, over `count` chains, is not zero.

    Under the posterior it is zero (Stein's identity). If the chains stop short of a funnel's neck,
    it is the density where they stop, however well they agree with one another. Only in straight
    coordinates is the score quiet enough to show that.
    """
    if states.gradient is None or not rescaling:
        return None
    hypers = sorted({int(layer.hyper.argmax()) for layer in rescaling})
    scores = straightened(rescaling, states.z, states.gradient)[1][:, hypers]
    pulls = (scores * states.z[:, hypers].std(axis=0)).reshape(-1, count, len(hypers)).mean(axis=0)
    allowed = np.maximum(DRIFT * pulls.std(axis=0) / np.sqrt(count), LEAST_PULL)
    excess = np.nan_to_num(np.abs(pulls.mean(axis=0)) / allowed)
    return hypers[int(excess.argmax())] if excess.max() > 1 else None


def _retuned(chains: Chains, segment: Segment, solve_cost: float, most_steps: int) -> Chains:
    """Adapt each mode's step size, and the length of its trajectories."""
    stepless = chains._replace(modes=tuple(mode._replace(steps=0) for mode in chains.modes))
    price = 1 - stepless.cost(solve_cost) / chains.cost(solve_cost)  # d log(cost) / d log(length)
    modes = []
    for k, mode in enumerate(chains.modes):
        own = segment.labels == k
        trust = own.sum() / (own.sum() + HALF_TRUSTED)
        if own.any():
            chance = segment.scores[own].mean()
            size = float(adapted(chains.kernel, np.array(mode.step_size), chance, 2 * trust))
            steps = mode.steps
            if isinstance(chains.kernel, HMC):
                gain = gain_from_length(segment.travel[own])
                steps *= mode.step_size / size * np.exp(LENGTH_GAIN * trust * np.tanh(gain - price))
            mode = mode._replace(step_size=size, steps=float(np.clip(steps, 1, most_steps)))
        modes.append(mode)
    return chains._replace(modes=tuple(modes))


def geometry_of(mode: Mode) -> Geometry:
    return Geometry(mode.metric, mode.rescaling)


def _refitted_mode(
    kernel: Kernel, target: CoupledTarget, mode: Mode, states: Particles, most_steps: int
) -> Mode:
    old, known = geometry_of(mode), with_gradients(target, states, mode.metric, 1.0)
    strained = bool(old.rescaling) or mode.step_size < SHORT_STEP or mode.steps > MOST_STEPS
    new = refitted(target, known, old, hypers_for(kernel, target, strained))
    width, step_size = new.width(states.z), mode.step_size
    if not isinstance(kernel, HMC):
        steps: float = steps_needed(kernel, step_size, width, target.size, most_steps)
    elif (gain := old.width(states.z) / width) > 2 and step_size < SHORT_STEP:
        # A much better geometry, to which the step would take many moves to adapt.
        step_size = min(gain * step_size, 2 * SHORT_STEP)
        steps = steps_needed(kernel, step_size, width, target.size, most_steps)
    else:
        steps = mode.steps
    return Mode(*new, step_size, steps, mode.mass)


def _within_walls(kernel: Kernel, mode: Mode, states: Particles) -> Mode:
    """Use the states' covariance if hard constraints shape the mode, as no gradient shows those."""
    plain, z = fit_covariance(states.z, np.ones(len(states.z))), states.z
    if plain is None or np.mean(plain.log_density(z) - mode.log_density(z)) < WALLED:
        return mode
    steps = steps_needed(kernel, kernel.tuning.first, 1.0, z.shape[1], MOST_STEPS)
    return Mode(plain, (), kernel.step_size or kernel.tuning.first, steps, mode.mass)


def window(
    chains: Chains, target: CoupledTarget, moves: int, rng: Rng, most_steps: int = LONGEST_MOVE
) -> Warmup:
    """Run, then refit each mode."""
    count, bursts = len(chains.z), moves // BURST
    stride = -(-moves * count * 8 * target.size // STATE_BYTES)
    kept, ratios = [], []
    for number in range(bursts):
        chains, segment = advance(chains, target, BURST, rng)
        chains = _retuned(chains, segment, target.problem.cost(target.config.start), most_steps)
        ratios.append((segment.at_proposals, segment.at_states))
        if (bursts - 1 - number) % stride == 0:
            kept.append(segment)
    states = concatenate([segment.states for segment in kept])
    labels = np.concatenate([segment.labels.ravel() for segment in kept])
    dead, modes = np.concatenate([segment.dead.z for segment in kept]), []
    for k, mode in enumerate(chains.modes):
        own = states.take(labels == k)
        if mode.learns and len(own.z) > min(STATES_PER_LATENT * target.size, len(states.z) / 2):
            mode = _refitted_mode(chains.kernel, target, mode, own, most_steps)
            mode = _within_walls(chains.kernel, mode, own) if len(dead) else mode
        modes.append(mode)
    table = np.column_stack([states.log_density(1.0), states.z]).reshape(-1, count, target.size + 1)
    bulk = np.clip(table, *np.quantile(table, [TAIL, 1 - TAIL], axis=(0, 1)))
    iact = stride * float(autocorrelation_time(bulk).max())
    early, late = (half.mean(axis=0) for half in np.array_split(table[..., 0], 2))
    steady = abs((late - early).mean()) <= DRIFT * (late - early).std() / np.sqrt(count)
    rescaled = target.size <= DENSE_SIZE and any(mode.rescaling for mode in modes)
    learned = moves * count >= RESCALING_STATES * target.size * rescaled
    # A step that has leapt with a new geometry is only a guess until it has been tuned.
    learned &= bool(len(dead)) or [m.step_size for m in modes] == [
        m.step_size for m in chains.modes
    ]
    main = modes[int(np.bincount(labels).argmax())].rescaling
    # A wall of zero likelihood stops the chains too, and rightly.
    unreached = None if len(dead) else unreached_scale(main, states, count)
    bridge = solve_bridge(*(np.concatenate(part) for part in zip(*ratios, strict=True)))
    steady = bool(steady and moves >= IACTS_SPANNED * iact and learned and unreached is None)
    chains = chains._replace(modes=tuple(modes))
    return Warmup(
        chains, states, *bridge, iact, labels, dead[:CHAINS], moves, steady, False, unreached
    )


def equilibrated(
    chains: Chains,
    target: CoupledTarget,
    rng: Rng,
    moves: int = FIRST_WINDOW,
    last: int = LAST_WINDOW,
) -> Warmup:
    """Run windows that double from `moves`, until one is long beside the chains' IACT."""
    while True:
        warmup = window(chains, target, moves, rng)
        if (warmup.steady and moves > FIRST_WINDOW) or moves >= last:
            return warmup
        chains, moves = warmup.chains, 2 * moves


def balanced(warmup: Warmup) -> Chains:
    """The chains for the run, with their work shared between the jumps and the kernel.

    If the evidence would hold up the run, as much goes to further proposals as to the steps, which
    balances the two sides of the bridge. If most jumps are accepted, few repetitions are needed.
    """
    chains, poor = warmup.chains, warmup.overlap < POOR_OVERLAP
    if not (isinstance(chains.kernel, HMC) or chains.kernel.moves):
        share = min(2 - 4 * warmup.overlap, 1.0)  # the overlap of a perfect proposal is a half
        modes = tuple(own._replace(steps=max(share * own.steps, 1)) for own in chains.modes)
        chains = chains._replace(modes=modes)
    return chains._replace(proposals=int(np.clip(poor * chains.solves, 1, MOST_PROPOSALS)))


def under_kernel(warmup: Warmup, kernel: Kernel, target: CoupledTarget, rng: Rng) -> Warmup:
    """The same chains and geometry, with the step tuned for a kernel that the user named."""
    size, cost = kernel.step_size or kernel.tuning.first, target.problem.cost(target.config.start)
    modes = tuple(mode._replace(step_size=size, steps=1) for mode in warmup.chains.modes)
    chains = Chains(kernel, modes, warmup.chains.z)
    for _ in range(FIRST_WINDOW):
        chains = _retuned(*advance(chains, target, BURST, rng), cost, LONGEST_MOVE)
    crossing = partial(steps_needed, kernel, width=1.0, size=target.size, most=LONGEST_MOVE)
    modes = tuple(mode._replace(steps=crossing(mode.step_size)) for mode in chains.modes)
    return warmup._replace(chains=chains._replace(modes=modes))
