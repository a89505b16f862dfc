"""One NUTS transition on a tempered coupled target, from NumPyro's integrator and tree builder."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc_util import build_tree, euclidean_kinetic_energy, velocity_verlet

from ..arrays import Array
from ..model.programs import by_row, run_in_chunks
from ..model.solver import log_likelihood, naming_level
from .gaussian import Gaussian
from .metric import Metric
from .target import CoupledTarget

CHUNK = 64  # a chunk waits for its longest trajectory


def nuts_transition(
    target: CoupledTarget,
    z: Array,
    temperature: float,
    metric: Gaussian | Metric,
    step_size: float | Array,
    max_tree_depth: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array, Array]:
    """New positions, acceptance rates, divergence flags and numbers of leapfrog steps."""
    top, corners, block = target.term.top, target.term.levels, target.block
    solvers = {level: target.problem.at(level) for level in sorted({top, *corners})}
    programs = {level: solver.program for level, solver in solvers.items()}
    forward = any(solver.differentiation == "forward" for solver in solvers.values())

    def transition(shared: dict[str, Any], z: jax.Array, seed: jax.Array, step: jax.Array) -> Any:
        def position(w: jax.Array) -> jax.Array:
            return z + shared["metric"].root(w, jnp)

        def potential(w: jax.Array) -> jax.Array:
            here, out = position(w), {}
            for (level, program), constants, columns in zip(
                programs.items(), shared["constants"], shared["columns"], strict=True
            ):
                out[level] = program(constants, here if columns is None else here[columns])
            logs = jnp.stack([log_likelihood(out[level]) for level in corners])
            largest = jnp.where(logs < jnp.inf, logs, -jnp.inf).max()
            prior = out[top]["prior"][shared["order"]]
            tilt = shared["reference"].log_tilt(
                here[None, :block], prior[None, :block].sum(1), jnp
            )[0]
            return -(prior.sum() + tilt + shared["temperature"] * (largest - tilt))

        initial, update = velocity_verlet(potential, euclidean_kinetic_energy, forward)
        momentum_key, tree_key = jax.random.split(jax.random.key(seed))
        state = initial(jnp.zeros_like(z), jax.random.normal(momentum_key, z.shape))
        tree = build_tree(
            update,
            euclidean_kinetic_energy,
            state,
            jnp.ones_like(z),
            step,
            tree_key,
            max_tree_depth=max_tree_depth,
        )
        acceptance = tree.sum_accept_probs / tree.num_proposals
        return position(tree.z_proposal), acceptance, tree.diverging, tree.num_proposals

    shared = {
        "constants": [program.constants for program in programs.values()],
        "columns": [target.columns[level] for level in programs],
        "order": target.order,
        "reference": target.frame.reference,
        "metric": metric,
        "temperature": np.float64(temperature),
    }
    roles = tuple((s.program.key, s.derivative_key, v in corners) for v, s in solvers.items())
    with naming_level(target.finest.label, False):
        return run_in_chunks(
            ("nuts", roles, block, max_tree_depth),
            by_row(transition),
            shared,
            (z, rng.integers(2**62, size=len(z)), np.broadcast_to(step_size, (len(z), 1))[:, 0]),
            1 if target.problem.is_black_box else min(CHUNK, target.finest.chunk),
            list(programs.values()),
            target.finest.halted,
        )
