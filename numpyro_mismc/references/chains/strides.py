"""The moves of `moves.advance`, several at a time inside one compiled program: a stride.

On a cheap solver the driver's own arithmetic, and handing every trajectory to the workers, take as
long as the solves. Here a worker takes its chains through a whole segment instead. That needs one
more compilation, so it is for long runs; and for Hamiltonian chains in a single mode.

A jump is a trajectory of one step of length zero from the proposed point. So both halves of a move
are one loop body, and the model is compiled once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...arrays import Array, Level, Rng, stream
from ...execution.runner import Runner, Task
from ...model.gaussian import Gaussian
from ...model.leapfrog import Evaluate, Place, leapfrog
from ...model.problem import Problem
from ...model.programs import COMPILE_COST
from ...model.rescaling import Stack, stacked, straightened
from ...model.solver import Solves
from ...smc.kernels.base import GRADIENT_SOLVES
from ...smc.kernels.hmc import DIVERGENCE, HMC, random_steps
from ...smc.stepping import step_fractions
from ...smc.target import CoupledTarget
from .moves import CHAINS, MOVE_COST, Chains, Segment, dead_among, further_proposals
from .proposal import Proposal

STRIDE = 8  # moves, over which the overhead of a call is negligible
# Moves of a run that repay the compilation, half of which an idle core hides.
FEWEST_MOVES = COMPILE_COST / 2 / (CHAINS * MOVE_COST)
DEAREST_MOVE = 50 * MOVE_COST  # beyond which the driver's part is too small to matter


class Settings(NamedTuple):
    """What all the chains share."""

    metric: Gaussian
    proposal: Proposal  # in the straight coordinates
    stack: Stack | None
    steps: Array  # of each half of a move


class Outcome(NamedTuple):
    """Of one half of a move. A log ratio is log(prior x L / proposal)."""

    place: Place
    log_ratio: Any
    proposed_log_ratio: Any
    chance: Any
    diverged: Any


def strides_pay(chains: Chains, target: CoupledTarget, moves: float) -> bool:
    """For a run that will have reached this many moves."""
    simple = isinstance(chains.kernel, HMC) and len(chains.modes) == 1
    solver = target.finest
    uncounted = solver.opaque or solver.program.calls or solver.program.may_call_back
    cheap = not uncounted and chains.cost(target.problem.cost(target.config.start)) < DEAREST_MOVE
    return simple and not chains.jumps.components and cheap and moves > FEWEST_MOVES


def _height(place: Place, stack: Stack | None) -> jax.Array:
    """The log density in the straight coordinates. A failed solve has zero likelihood."""
    prior = jax.scipy.stats.norm.logpdf(place.z) if place.found.prior is None else place.found.prior
    height = place.found.log_likelihood + prior.sum(axis=1)
    height += stack.restore(place.straight)[1] if stack else 0.0
    return jnp.where(jnp.isfinite(height), height, -jnp.inf)


def _stride(evaluate: Evaluate, settings: Settings, *rows: jax.Array) -> tuple[Outcome, Outcome]:
    """The outcomes of the jumps and of the trajectories, chain x move.

    The rows are the straight points; and by half, the normals, step sizes and log uniforms. A first
    half, which stays where it is and is always accepted, evaluates the points.
    """
    (u, *dice), (metric, proposal, stack, steps) = rows, settings

    def half(state: Any, die: Any) -> tuple[Any, Outcome]:
        (here, height, ratio), (number, steps, normals, step_size, log_uniform) = state, die
        jump = number % 2 == 1
        start = here._replace(
            straight=jnp.where(jump, proposal.straight_draw(normals, jnp), here.straight),
            force=jnp.where(jump, 0.0, here.force),
        )
        momentum: Any = metric.colour_gradient(normals)
        shared = steps, metric, stack
        end, momentum = leapfrog(evaluate, start, momentum, step_size[:, None], shared)
        new_height = _height(end, stack)
        new_ratio = new_height - proposal.straight_log_density(end.straight, jnp)
        new_ratio = jnp.where(jnp.isnan(new_ratio), -jnp.inf, new_ratio)
        cooling = (normals**2 - metric.whiten_gradient(momentum) ** 2).sum(axis=1) / 2
        gain = jnp.where(jump, new_ratio - ratio, new_height - height + cooling)
        accept = (log_uniform < gain) | (number == 0)
        state = jax.tree.map(
            lambda new, old: jnp.where(accept, new.T, old.T).T, (end, new_height, new_ratio), state
        )
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0.0)))
        return state, Outcome(state[0], state[2], new_ratio, chance, ~(cooling > -DIVERGENCE))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, u))
    state = Place(u, blank[0], u, *blank), u[:, 0], u[:, 0]
    halves = jnp.arange(len(steps)), steps, *(die.swapaxes(0, 1) for die in dice)
    outcomes = jax.lax.scan(half, state, halves)[1]
    jumps, trajectories = (
        jax.tree.map(lambda own, first=first: own[first::2].swapaxes(0, 1), outcomes)
        for first in (1, 2)
    )
    return jumps._replace(place=None), trajectories


class Walk(NamedTuple):
    """Some chains' segment. The arrays are move x chain."""

    states: Solves
    at_states: Array
    at_proposals: Array
    failed: Any  # the proposals whose ratio is zero, and no others, one row each
    chances: Array
    diverged: Array
    steps: Array


def _walk(problem: Problem, level: Level, chains: Chains, moves: int, rng: Rng) -> Walk:
    """A worker's task."""
    (mode,), (count, size) = chains.modes, chains.z.shape
    names, rescaling = tuple(problem.quantities.shapes), mode.proposal.rescaling
    stack = stacked(rescaling, size) if rescaling else None
    fixed = Settings(mode.metric, mode.proposal._replace(rescaling=()), stack, np.zeros(0))
    fixed = jax.device_put(fixed)  # once, and not at every call
    u, parts, halves = straightened(rescaling, chains.z)[0], [], 2 * STRIDE + 1
    for done in range(0, moves, STRIDE):
        length = min(STRIDE, moves - done)
        steps, step_size = np.zeros(halves, int), np.zeros((count, halves))
        steps[: 2 * length + 1] = 1  # the others, past the segment's end, take no time
        steps[2::2][:length] = [random_steps(mode.stage.moves, rng) for _ in range(length)]
        step_size[:, 2::2] = mode.step_size * step_fractions(chains.kernel, (count, STRIDE), rng)
        normals = rng.standard_normal((count, halves, size))
        rows = u, normals, step_size, -rng.standard_exponential((count, halves))
        settings = fixed._replace(steps=steps)
        found = problem.at(level).run_on_gradients(_stride, names, settings, *rows)
        jumps, ends = jax.tree.map(lambda own, n=length: own[:, :n].swapaxes(0, 1), found)
        proposed, place = jumps.proposed_log_ratio, ends.place
        failed = mode.proposal.draw(normals[:, 1::2].swapaxes(0, 1)[:length][proposed == -np.inf])
        states = place.found._replace(position=place.z, gradient=place.gradient)
        taken, u = np.repeat(steps[2::2][:length, None], count, axis=1), place.straight[-1]
        parts.append(
            Walk(states, ends.log_ratio, proposed, failed, ends.chance, ends.diverged, taken)
        )
    return jax.tree.map(lambda *own: np.concatenate(own), *parts)


def prepare_strides(chains: Chains, runner: Runner, level: Level) -> None:
    """Let an idle core compile them, by one move that is thrown away."""
    runner.prepare_with(_walk, level, chains._replace(z=chains.z[:1]), 1, stream(0))


def _side_by_side(walks: list[Walk]) -> tuple[Walk, Array]:
    """Also the number of the state, move after move, for which each failed proposal was made."""
    whole = jax.tree.map(
        lambda *own: np.concatenate(own, axis=1), *(w._replace(failed=None) for w in walks)
    )
    numbers = np.arange(whole.steps.size).reshape(whole.steps.shape)
    blocks = np.split(numbers, len(walks), axis=1)
    rows = [own[walk.at_proposals == -np.inf] for own, walk in zip(blocks, walks, strict=True)]
    return whole._replace(failed=np.concatenate([w.failed for w in walks])), np.concatenate(rows)


def in_strides(
    chains: Chains, runner: Runner, target: CoupledTarget, moves: int, rng: Rng
) -> tuple[Chains, Segment]:
    """As `advance`, but the segment has nothing to tune by. `runner` has the target's problem."""
    count, level, offset = len(chains.z), target.config.start, target.config.offset
    blocks = np.split(chains.z, max(count // target.finest.gradient_chunk, 1))
    tasks = [
        Task(_walk, (level, Chains(chains.kernel, chains.modes, z), moves, own))
        for z, own in zip(blocks, rng.spawn(len(blocks)), strict=True)
    ]
    walk, rows = _side_by_side(runner.gather(tasks))
    runner.progress.count(int((walk.steps + 1).sum()), runner.problem.describe(level) * bool(level))
    flat = jax.tree.map(lambda own: own.reshape(moves * count, *own.shape[2:]), walk.states)
    states = target.arrived(flat)
    failed = target.evaluate(walk.failed, 1.0) if len(rows) else states.take(rows)
    target.effort.attempts[level] += moves * count - len(rows)  # the proposals that did not fail
    dead, among = dead_among(chains, failed)
    further = np.array([further_proposals(chains, target, rng) for _ in range(moves)])
    return chains._replace(z=states.z[-count:].copy()), Segment(
        states,
        walk.at_states - offset,
        np.dstack([walk.at_proposals - offset, further]),
        np.zeros((moves, count), int),
        walk.chances,
        walk.chances,
        np.zeros((moves, count, 3, 0)),
        int(walk.diverged.sum()),
        float((GRADIENT_SOLVES * walk.steps + chains.proposals).sum()),
        dead,
        rows[among],
    )
