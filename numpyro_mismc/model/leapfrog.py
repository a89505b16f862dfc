"""Hamiltonian trajectories of a batch of points, as one compiled loop.

A gradient takes microseconds at a coarse level, and a call into a compiled program takes a hundred,
so the whole trajectory runs inside the program. A plain gradient is one step of length zero. The
optimiser, the kernels and the chains then share one compilation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..arrays import Array

DENSE_SIZE = 256  # coordinates up to which a full matrix is cheap to estimate and to apply


class InverseMass(NamedTuple):
    """D (I + basis (variance - 1) basis') D, with D = diag(spread)."""

    spread: Array
    basis: Array  # orthonormal columns
    variance: Array

    def velocity(self, momentum: Any) -> Any:
        scaled = momentum * self.spread
        along = scaled @ self.basis
        if self.basis.shape[0] == self.basis.shape[1]:  # exact even for a variance far below 1
            return (along * self.variance) @ self.basis.T * self.spread
        return (scaled + (along * (self.variance - 1)) @ self.basis.T) * self.spread


class Trajectory(NamedTuple):
    """How to integrate from each point. The first three have one row a point."""

    momentum: Array
    gradient: Array  # of the log density, at the start
    step_size: Array  # a column
    steps: int
    inverse_mass: InverseMass

    def take(self, rows: slice) -> "Trajectory":
        return Trajectory(self.momentum[rows], self.gradient[rows], self.step_size[rows], *self[3:])


def standing_still(count: int, size: int) -> Trajectory:
    """The trajectory that only evaluates the gradient where it starts."""
    rank, zeros = size if size <= DENSE_SIZE else 0, np.zeros((count, size))
    identity = InverseMass(np.ones(size), np.eye(size, rank), np.ones(rank))
    return Trajectory(zeros, zeros, np.zeros((count, 1)), 1, identity)


def leapfrog(
    evaluate: Callable[[jax.Array], tuple[jax.Array, Any]],
    z: jax.Array,
    blank: Any,
    path: Trajectory,
) -> tuple[jax.Array, jax.Array, jax.Array, Any]:
    """The position, momentum and gradient at the end of `path`, and what else was found there.

    `evaluate` gives the gradient and those other results, which are shaped like `blank`. A
    gradient that is not finite exerts no force; the step stays reversible and keeps volume.
    """

    def kick(momentum: jax.Array, gradient: jax.Array) -> jax.Array:
        force = jax.numpy.where(jax.numpy.isfinite(gradient), gradient, 0.0)
        return momentum + path.step_size / 2 * force

    def step(_: Any, state: Any) -> Any:
        z, momentum, gradient, _ = state
        momentum = kick(momentum, gradient)
        z = z + path.step_size * path.inverse_mass.velocity(momentum)
        gradient, found = evaluate(z)
        return z, kick(momentum, gradient), gradient, found

    return jax.lax.fori_loop(0, path.steps, step, (z, path.momentum, path.gradient, blank))
