"""Hamiltonian trajectories of a batch of points, as one compiled loop.

A gradient takes microseconds at a coarse level, and a call into a compiled program takes a hundred,
so the whole trajectory runs inside the program. A plain gradient is one step of length zero. The
kernels and the chains then share one compilation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..arrays import Array
from .gaussian import Gaussian, diagonal
from .rescaling import Rescaling, Stack, stacked


class Trajectory(NamedTuple):
    """How to integrate from each point. The first three have one row a point.

    Points, momenta and gradients at the start are in the straight coordinates of `rescaling`.
    """

    momentum: Array
    gradient: Array  # of the log density, at the start
    step_size: Array  # a column
    steps: int
    metric: Gaussian  # whose covariance is the inverse mass
    rescaling: Rescaling = ()

    def take(self, rows: slice) -> "Trajectory":
        return Trajectory(self.momentum[rows], self.gradient[rows], self.step_size[rows], *self[3:])


class Place(NamedTuple):
    """Where a batch of points is, and what the model gave there."""

    straight: Any
    force: Any  # the gradient in those coordinates, or zero where it is not finite
    z: Any
    gradient: Any
    found: Any


Evaluate = Callable[[jax.Array], tuple[jax.Array, Any]]  # the gradient, and what else is found


def standing_still(count: int, size: int) -> Trajectory:
    """The trajectory that only evaluates the gradient where it starts."""
    zeros = np.zeros((count, size))
    return Trajectory(zeros, zeros, np.zeros((count, 1)), 1, diagonal(zeros[0], np.ones(size)))


def settings(path: Trajectory, rescalable: bool) -> tuple[Any, Gaussian, Stack | None]:
    """What all the rows share, in arrays whose shapes seldom change.

    The loops of a rescaling are a third of the compilation, so a model with no scale has none.
    """
    stack = stacked(path.rescaling, len(path.metric.mean)) if rescalable or path.rescaling else None
    return np.int64(path.steps), path.metric, stack


def leapfrog(
    evaluate: Evaluate,
    start: Place,
    momentum: jax.Array,
    step_size: jax.Array,
    shared: tuple[Any, Gaussian, Stack | None],
) -> tuple[Place, jax.Array]:
    """The end and its momentum. Past its first two fields, only the shapes of `start` matter.

    A gradient that is not finite exerts no force; the step stays reversible and keeps volume.
    """
    steps, metric, stack = shared

    def step(_: Any, state: Any) -> Any:
        (u, force, *_), momentum = state
        momentum = momentum + step_size / 2 * force
        u = u + step_size * metric.velocity(momentum)
        z = stack.restore(u)[0] if stack else u
        gradient, found = evaluate(z)
        force = jax.numpy.where(jax.numpy.isfinite(gradient), gradient, 0.0)
        force = stack.pull_back(z, force) if stack else force
        return Place(u, force, z, gradient, found), momentum + step_size / 2 * force

    return jax.lax.fori_loop(0, steps, step, (start, momentum))
