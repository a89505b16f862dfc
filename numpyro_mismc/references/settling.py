"""From an annealed population to tuned chains in equilibrium, each mode with its mass.

Chains that never meet are taken to be in separate modes. Each mode is tuned alone and weighed by
bridge sampling. The chains are then dealt out by those masses, and run until they have forgotten
where they began.
"""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.special import softmax

from ..arrays import Array
from ..options import Kernel
from ..smc.kernels import BEHAVIOUR, Stage
from ..smc.metric import Metric
from ..smc.sampler import resample
from ..smc.target import CoupledTarget, Particles, concatenate
from .annealing import MOST_STEPS, STEP_GAIN, Population
from .bridge import solve_bridge
from .chains import CHAINS, Chains, Mode, Stretch, adapted, advance, gradient_power, kernel_step
from .proposal import Proposal, fit_proposal
from .tuning import gain_from_length, refitted, steps_needed, widest, with_gradients

SORTING_MOVES = 4  # that show where each chain is, and how far it wanders
APART = 5.0  # standard deviations between chains of different modes, beyond their own scatter
MOST_MODES = 12
MODE_CHAINS = 32  # that tune and weigh one mode
MODE_WINDOWS = 4
NEGLIGIBLE = 10.0  # log mass below the heaviest mode's
LEAST_SHARE = 0.02  # of the proposals, so that a light mode is still visited
BURST = 2  # moves between changes of the step size
FIRST_WINDOW, LAST_WINDOW = 6, 192  # moves between fits of the metric
MEMORY = 3.0  # autocorrelation times that the last window must span
DRIFT = 4.0  # standard errors by which log density may differ between its halves
LONGEST_MOVE = 512  # steps
LENGTH_GAIN = 0.3  # the most that a burst changes the log of a trajectory's length
POOR_OVERLAP = 0.08  # below which the evidence would take longer than the means
MOST_PROPOSALS = 64
STATE_BYTES = 2**25  # kept of a window


class Settled(NamedTuple):
    chains: Chains
    states: Particles  # of the last window
    log_evidence: float
    overlap: float
    memory: float  # the longest autocorrelation time, in moves
    labels: Array  # the mode of each state
    dead: Array  # some points near the posterior whose likelihood is zero
    crowded: bool = False  # there were more modes than are kept


def local_means(standard: Array) -> Array:
    """Each chain's mean, from move x chain x coordinate, in units of the spread within a chain.

    A metric fitted to several modes at once is too wide along the lines between them. Those lines
    are principal axes of the means, and along each the chains' own spread corrects it.
    """
    means = standard.mean(axis=0) - standard.mean(axis=(0, 1))
    axes = np.linalg.svd(means, full_matrices=False)[2].T
    within = ((standard - standard.mean(axis=0)) @ axes).std(axis=(0, 1))
    return means @ axes / np.clip(within / np.median(within), 1e-6, 1.0)


def group_chains(means: Array) -> list[Array]:
    """Rows that lie together, given each chain's mean in units of the spread within a mode.

    Single linkage, cut at APART beyond the usual distance to a nearest neighbour. A chain that has
    merely stood still lies as far out as a single point does, so one or two must lie further.
    """
    tree = linkage(means)
    close, far = (
        fcluster(tree, np.hypot(1.5 * scatter, APART), "distance")
        for scatter in (np.median(tree[:, 2]), max(np.median(tree[:, 2]), means.shape[1] ** 0.5))
    )
    sizes = np.bincount(close)
    for row in np.flatnonzero(sizes[close] < 3):
        near = close[far == far[row]]
        close[row] = near[np.argmax(sizes[near])]
    return [np.flatnonzero(close == label) for label in np.unique(close)]


def autocorrelation_time(values: Array) -> Array:
    """Of each column of move x chain x column, from the spread of the chains' means.

    It cannot exceed the number of moves, which it reaches where the chains do not move at all.
    """
    between, total = values.mean(axis=0).var(axis=0, ddof=1), values.var(axis=(0, 1))
    return len(values) * between / np.maximum(total, 1e-300)


def _sorted_into_modes(
    kernel: Kernel,
    target: CoupledTarget,
    last: Population,
    metric: Metric,
    rng: np.random.Generator,
) -> list[Chains]:
    """One set of chains for each group that keeps apart, the highest first."""
    here, states = target.evaluate(last.z, gradient_power(kernel)), []
    step_sizes = last.step_sizes
    for _ in range(SORTING_MOVES):
        steps = steps_needed(kernel, np.median(step_sizes), 1.0, target.size, MOST_STEPS)
        step = kernel_step(kernel, target, here, Stage(1.0, metric, step_sizes, steps), rng)
        step_sizes = adapted(kernel, step_sizes, step.chances[:, None], STEP_GAIN / 2)
        states.append(here := step.particles)
    groups = group_chains(local_means(metric.inverse_root(np.array([s.z for s in states]))))
    heights = np.mean([s.log_density(1.0) for s in states], axis=0)
    found = []
    for rows in sorted(groups, key=lambda rows: -heights[rows].mean()):
        own = concatenate([s.take(rows) for s in states])
        fit = metric._replace(mean=own.z.mean(axis=0)) if len(groups) > 1 else metric
        if own.gradient is not None and len(own.z) > 2 * target.size + 8:
            fit = refitted(own, fit)
        step_size = float(np.median(step_sizes[rows]))
        steps = steps_needed(kernel, step_size, 1.0, target.size, MOST_STEPS)
        found.append(Chains(kernel, (Mode(fit, Proposal(fit), step_size, steps),), here.z[rows]))
    return found


def _retuned(chains: Chains, stretch: Stretch, solve_cost: float, most_steps: int) -> Chains:
    """Adapt each mode's step size, and the length of its trajectories."""
    stepless = chains._replace(modes=tuple(mode._replace(steps=0) for mode in chains.modes))
    price = 1 - stepless.cost(solve_cost) / chains.cost(solve_cost)  # d log(cost) / d log(length)
    modes = []
    for k, mode in enumerate(chains.modes):
        own = stretch.labels == k
        trust = own.sum() / (own.sum() + 16)  # less where few chains show it
        if own.any():
            chance = stretch.scores[own].mean()
            size = float(adapted(chains.kernel, np.array(mode.step_size), chance, 2 * trust))
            steps = mode.steps
            if chains.kernel.name == "hmc":
                variance = stretch.states.z[own.ravel()].var(axis=0)
                gain = gain_from_length(stretch.jumps[own], stretch.sweeps[own], variance)
                steps *= mode.step_size / size * np.exp(LENGTH_GAIN * trust * np.tanh(gain - price))
            mode = mode._replace(step_size=size, steps=float(np.clip(steps, 1, most_steps)))
        modes.append(mode)
    return chains._replace(modes=tuple(modes))


def _window(
    chains: Chains,
    target: CoupledTarget,
    moves: int,
    rng: np.random.Generator,
    most_steps: int = LONGEST_MOVE,
) -> tuple[Settled, bool]:
    """Run, then refit each mode. Also says whether the chains were in equilibrium."""
    count, bursts = len(chains.z), moves // BURST
    stride = -(-moves * count * 8 * target.size // STATE_BYTES)
    kept, ratios = [], []
    for number in range(bursts):
        chains, stretch = advance(chains, target, BURST, rng)
        chains = _retuned(chains, stretch, target.problem.cost(target.frame.start), most_steps)
        ratios.append((stretch.at_proposals, stretch.at_states))
        if (bursts - 1 - number) % stride == 0:
            kept.append(stretch)
    states = concatenate([stretch.states for stretch in kept])
    labels = np.concatenate([stretch.labels.ravel() for stretch in kept])
    modes = []
    for k, mode in enumerate(chains.modes):
        own = states.take(labels == k)
        if len(own.z) > min(4 * target.size, len(states.z) / 2):
            metric = refitted(with_gradients(target, own, mode.metric, 1.0), mode.metric)
            mode = mode._replace(metric=metric, proposal=Proposal(metric))
            if chains.kernel.name != "hmc":
                size, width = mode.step_size, widest(metric, own.z)
                steps = steps_needed(chains.kernel, size, width, target.size, most_steps)
                mode = mode._replace(steps=steps)
        modes.append(mode)
    table = np.column_stack([states.log_density(1.0), states.z]).reshape(-1, count, target.size + 1)
    memory = stride * float(autocorrelation_time(table).max())
    early, late = (half.mean(axis=0) for half in np.array_split(table[..., 0], 2))
    steady = abs((late - early).mean()) <= DRIFT * (late - early).std() / np.sqrt(count)
    settled = Settled(
        chains._replace(modes=tuple(modes)),
        states,
        *solve_bridge(*(np.concatenate(part) for part in zip(*ratios, strict=True))),
        memory,
        labels,
        np.concatenate([stretch.dead.z for stretch in kept])[:CHAINS],
    )
    return settled, bool(steady and moves >= MEMORY * memory)


def _dealt(z: Array, count: int, rng: np.random.Generator) -> Array:
    return z[np.resize(rng.permutation(len(z)), count)]


def _same_mode(one: Settled, other: Settled) -> bool:
    """Whether their latest states have about the same mean, and the same log density."""
    own, theirs = (mode.states.take(np.arange(-2 * MODE_CHAINS, 0)) for mode in (one, other))
    offset = other.chains.modes[0].metric.inverse_root(own.z - theirs.z.mean(axis=0))
    direction = offset.mean(axis=0)
    distance = np.linalg.norm(direction)
    width = max((offset @ direction).std() / distance, 1.0)
    heights = own.log_density(1.0), theirs.log_density(1.0)
    level = abs(heights[0].mean() - heights[1].mean()) < 3 * np.hypot(*map(np.std, heights))
    return bool(level and distance < 3 * width + np.sqrt(len(direction) / 8))


def _weighed(
    groups: list[Chains], target: CoupledTarget, rng: np.random.Generator
) -> tuple[Chains, bool]:
    """Chains over the modes that matter, and whether others may have been left out."""
    found: list[Settled] = []
    crowded = False
    for number, group in enumerate(groups):
        height = target.evaluate(group.z[:1], gradient_power(group.kernel)).log_density(1.0)[0]
        best = max(found, key=lambda mode: mode.log_evidence, default=None)
        # To matter from so far below, a mode would have to be 7 times wider in every direction.
        if best and height < best.states.log_density(1.0).min() - NEGLIGIBLE - 2 * target.size:
            continue
        if len(found) == MOST_MODES or number == 4 * MOST_MODES:
            assert best is not None
            crowded = bool(height > best.states.log_density(1.0).min())
            break
        chains = group._replace(z=_dealt(group.z, MODE_CHAINS, rng))
        for window in range(MODE_WINDOWS):
            mode = _window(chains, target, SORTING_MOVES, rng, MOST_STEPS)[0]
            chains = mode.chains
            light = best and mode.log_evidence < best.log_evidence - NEGLIGIBLE
            if any(_same_mode(mode, other) for other in found) or (light and window):
                break
        else:
            found.append(mode)
    masses = softmax([mode.log_evidence for mode in found])
    found = [mode for mode, mass in zip(found, masses, strict=True) if mass > np.exp(-NEGLIGIBLE)]
    masses = softmax([mode.log_evidence for mode in found])
    counts = np.bincount(resample(masses[None], CHAINS, rng), minlength=len(found))
    shares = np.maximum(masses, LEAST_SHARE) / np.maximum(masses, LEAST_SHARE).sum()
    modes = (m.chains.modes[0]._replace(mass=float(s)) for m, s in zip(found, shares, strict=True))
    z = np.concatenate([_dealt(m.states.z, n, rng) for m, n in zip(found, counts, strict=True)])
    return Chains(groups[0].kernel, tuple(modes), z[rng.permutation(CHAINS)]), crowded


def equilibrated(chains: Chains, target: CoupledTarget, rng: np.random.Generator) -> Settled:
    """Run windows of doubling length, until one is long beside the chains' memory."""
    moves = FIRST_WINDOW
    while True:
        settled, done = _window(chains, target, moves, rng)
        if (done and moves > FIRST_WINDOW) or moves >= LAST_WINDOW:
            return settled
        chains, moves = settled.chains, 2 * moves


def better_bridge(settled: Settled, target: CoupledTarget, rng: np.random.Generator) -> Settled:
    """Where the Gaussians overlap the posterior poorly, fit closer proposals and make more."""
    if settled.overlap >= POOR_OVERLAP:
        return settled
    chains, modes = settled.chains, []
    held_out = np.arange(len(settled.labels)) % CHAINS < CHAINS // 4
    for k, mode in enumerate(chains.modes):
        own, others = (
            settled.states.take((settled.labels == k) & r) for r in (~held_out, held_out)
        )
        if own.gradient is not None and len(own.z) > 2 * target.size and len(others.z):
            proposal = fit_proposal(own.z, own.gradient, others.z)
            mode = mode._replace(proposal=proposal or mode.proposal)
        modes.append(mode)
    # As much work goes to proposals as to the steps, which balances the two sides of the bridge.
    proposals = int(np.clip(chains.solves, 1, MOST_PROPOSALS))
    chains = chains._replace(modes=tuple(modes), proposals=proposals)
    chains, stretch = advance(chains, target, BURST, rng)
    if solve_bridge(stretch.at_proposals[..., :1], stretch.at_states)[1] >= POOR_OVERLAP:
        chains = chains._replace(proposals=1)
    log_evidence, overlap = solve_bridge(stretch.at_proposals, stretch.at_states)
    return settled._replace(chains=chains, log_evidence=log_evidence, overlap=overlap)


def settle(
    kernel: Kernel,
    target: CoupledTarget,
    last: Population,
    metric: Metric,
    rng: np.random.Generator,
) -> Settled:
    groups = _sorted_into_modes(kernel, target, last, metric, rng)
    if len(groups) == 1:
        chains, crowded = groups[0]._replace(z=_dealt(groups[0].z, CHAINS, rng)), False
    else:
        chains, crowded = _weighed(groups, target, rng)
    return equilibrated(chains, target, rng)._replace(crowded=crowded)


def first_overlap(
    kernel: Kernel,
    target: CoupledTarget,
    last: Population,
    metric: Metric,
    rng: np.random.Generator,
) -> float:
    """How nearly Gaussian the most populous mode is, after a few moves."""
    chains = max(_sorted_into_modes(kernel, target, last, metric, rng), key=lambda c: len(c.z))
    chains = _window(chains._replace(z=_dealt(chains.z, CHAINS, rng)), target, FIRST_WINDOW, rng)[
        0
    ].chains
    return _window(chains, target, FIRST_WINDOW, rng)[0].overlap


def under_kernel(
    settled: Settled, kernel: Kernel, target: CoupledTarget, rng: np.random.Generator
) -> Settled:
    """The same chains, retuned for a kernel that the user named."""
    size = kernel.step_size or BEHAVIOUR[kernel.name].first_step_size
    modes = tuple(
        mode._replace(step_size=size, steps=kernel.moves or 1) for mode in settled.chains.modes
    )
    chains = _window(Chains(kernel, modes, settled.chains.z), target, 2 * FIRST_WINDOW, rng)[
        0
    ].chains
    return equilibrated(chains, target, rng)._replace(crowded=settled.crowded)
