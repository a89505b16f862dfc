"""One NUTS transition on a tempered coupled target, from NumPyro's integrator and tree builder."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc_util import build_tree, euclidean_kinetic_energy, velocity_verlet

from ...arrays import Array, Rng
from ...model.programs import Job, by_row
from ...model.rescaling import stacked
from ...model.solver import log_likelihood, naming_level
from ...options import require_count
from ..target import CoupledTarget, Particles
from .base import GRADIENT_SOLVES, Kernel, Move, Stage, Tuning

SHALLOWEST = 2  # doublings; one would be a Langevin step


@dataclass(frozen=True, kw_only=True)
class NUTS(Kernel):
    """NumPyro's No-U-Turn sampler. The step is divided by the fourth root of the dimension."""

    name = "nuts"
    tuning = Tuning(acceptance=0.85, first=0.7, largest=2.0)
    needs_gradient = True
    evaluations = 6  # leapfrog steps in a typical trajectory under a fitted metric
    max_tree_depth: int = 7

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("max_tree_depth", self.max_tree_depth)

    def move(self, target: CoupledTarget, old: Particles, stage: Stage, rng: Rng) -> Move:
        z, acceptance, diverged, steps = _transitions(
            target, old.z, stage, self.max_tree_depth, rng
        )
        alive = np.isfinite(old.log_likelihood)
        new = old.updated(alive, target.evaluate(z))
        solves = 1 + GRADIENT_SOLVES * (1 + float(steps.mean()))
        return Move(new, np.nan_to_num(acceptance), int(diverged[alive].sum()), solves)

    def retuned(self, stage: Stage, tried: Callable[[Stage], Move]) -> Stage:
        """One doubling short of the usual tree. That is a quarter of an orbit, where a U-turn is
        half of one, so it forgets the likelihood sooner at half the cost.
        """
        steps = (tried(stage._replace(depth=0)).solves - 1) / GRADIENT_SOLVES
        return stage._replace(depth=max(round(math.log2(steps)) - 1, SHALLOWEST))

    def moves_to_cross(self, width: float, step_size: float, size: int) -> float:
        return 1


def _transitions(
    target: CoupledTarget, z: Array, stage: Stage, max_tree_depth: int, rng: Rng
) -> tuple[Array, Array, Array, Array]:
    """New positions, acceptance rates, divergence flags and numbers of leapfrog steps."""
    top, corners, block = target.term.top, target.term.levels, target.block
    solvers = {level: target.problem.at(level) for level in sorted({top, *corners})}
    programs = {level: solver.program for level, solver in solvers.items()}
    forward = any(solver.differentiation == "forward" for solver in solvers.values())
    derivative: Any = jax.jacfwd if forward else jax.grad

    def transition(shared: dict[str, Any], z: jax.Array, seed: jax.Array, step: jax.Array) -> Any:
        def position(w: jax.Array) -> jax.Array:
            return z + shared["metric"].root(w, jnp)

        def log_density(here: jax.Array) -> jax.Array:
            out = {}
            for (level, program), constants, columns in zip(
                programs.items(), shared["constants"], shared["columns"], strict=True
            ):
                out[level] = program(constants, here if columns is None else here[columns])
            logs = jnp.stack([log_likelihood(out[level]) for level in corners])
            largest = jnp.where(logs < jnp.inf, logs, -jnp.inf).max()
            prior = out[top]["prior"][shared["order"]]
            mixture, leading = shared["mixture"], (None, slice(block))
            tilt = mixture.log_tilt(here[leading], prior[leading].sum(1), jnp)[0]
            return prior.sum() + tilt + shared["temperature"] * (largest - tilt)

        def potential(w: jax.Array) -> jax.Array:
            """Linearised at w by hand, as a rescaling's loop has no reverse mode."""
            u, stack = jax.lax.stop_gradient(position(w)), shared["rescaling"]
            own, log_volume = stack.restore(u[None, :block])
            both = derivative(lambda z: (log_density(z),) * 2, has_aux=True)
            force, value = both(u.at[:block].set(own[0]))
            force = jnp.where(jnp.isfinite(force), force, 0.0)
            force = force.at[:block].set(stack.pull_back(own, force[None, :block])[0])
            return -(value + log_volume[0] + force @ (position(w) - u))

        initial, update = velocity_verlet(potential, euclidean_kinetic_energy)
        momentum_key, tree_key = jax.random.split(jax.random.key(seed))
        state = initial(jnp.zeros_like(z), jax.random.normal(momentum_key, z.shape))
        mass, kinetic = jnp.ones_like(z), euclidean_kinetic_energy
        tree = build_tree(
            update,
            kinetic,
            state,
            mass,
            step,
            tree_key,
            max_tree_depth=(shared["depth"], max_tree_depth),
        )
        acceptance = tree.sum_accept_probs / tree.num_proposals
        return position(tree.z_proposal), acceptance, tree.diverging, tree.num_proposals

    shared = {
        "constants": [program.constants for program in programs.values()],
        "columns": [target.columns[level] for level in programs],
        "order": target.order,
        "mixture": target.config.mixture,
        "metric": stage.metric,
        "rescaling": stacked(stage.rescaling, block),
        "depth": np.int64(min(stage.depth or max_tree_depth, max_tree_depth)),
        "temperature": np.float64(stage.temperature),
    }
    steps = np.broadcast_to(stage.step_size / target.size**0.25, (len(z), 1))
    roles = tuple((s.program.key, s.derivative_key, v in corners) for v, s in solvers.items())
    most = 2 * target.finest.device.gradient_rows  # a chunk waits for its longest trajectory
    chunk = 1 if target.problem.is_black_box else min(most, target.finest.chunk)
    job = Job(("nuts", roles, block, max_tree_depth), by_row(transition), shared, chunk)
    rows = (z, rng.integers(2**62, size=len(z)), steps[:, 0])
    with naming_level(target.finest.label, False):
        return job.run(rows, list(programs.values()), target.finest.halted)
