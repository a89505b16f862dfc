"""Learn a kernel's metric and length from the states of chains that are warming up."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..model.gaussian import DENSE_SIZE, Gaussian
from ..model.rescaling import Rescaling, candidate_hypers, straightened
from .kernels.base import Kernel
from .kernels.hmc import HMC
from .metric import fit_metric, metric_points
from .straightening import fit_rescaling
from .target import CoupledTarget, Particles

# Without a gradient, secants of this length stand in, in standard deviations. A long secant
# ignores a solver's rounding noise and small jumps, and adds only 1% to the gradients' variance.
SECANT = 0.2
SECANT_ROWS = 2**14  # solves at once
FARTHEST = 1e6  # standard deviations; a rescaling can send a point of another region to infinity
SLOWEST = 6  # the power by which slow coordinates outweigh fast ones
LONGEST_JUMP = 3.0  # variances; nearer 4, chains only swing from side to side
FEWEST_MOVED = 8  # chains, under which the trajectories say nothing of their length


def secants(
    target: CoupledTarget, at: Particles, metric: Gaussian, temperature: float, side: int = 1
) -> Array:
    """Differences along the metric's axes, to one side or the other in turn, `side` first."""
    count, size = at.z.shape
    lengths = side * SECANT * (-1.0) ** np.arange(count)[:, None]
    axes, slopes = metric.root(np.eye(size)), []
    for rows in np.array_split(np.arange(count), math.ceil(count * size / SECANT_ROWS)):
        ends = at.z[rows, None] + lengths[rows, None] * axes
        heights = target.evaluate(ends.reshape(-1, size)).log_density(temperature)
        rise = heights.reshape(len(rows), size) - at.log_density(temperature)[rows, None]
        slopes.append(rise / lengths[rows])
    # Across a wall, take the slope that the Gaussian itself has.
    slope, guess = np.concatenate(slopes), -metric.inverse_root(at.z - metric.mean)
    return metric.colour_gradient(np.where(np.isfinite(slope), slope, guess))


def with_gradients(
    target: CoupledTarget, states: Particles, metric: Gaussian, temperature: float
) -> Particles:
    """The states, or if they have no gradients, just enough of the latest with secants."""
    if states.gradient is not None:
        return states
    few = states.take(np.arange(len(states.z))[-metric_points(target.size) :])
    return few._replace(gradient=secants(target, few, metric, temperature))


class Geometry(NamedTuple):
    """A metric in the straight coordinates of a rescaling."""

    metric: Gaussian
    rescaling: Rescaling = ()

    def straight(self, z: Array) -> Array:
        return straightened(self.rescaling, z)[0]

    def width(self, z: Array) -> float:
        """The largest standard deviation of z in the metric's units, less its sampling noise."""
        standard = self.metric.inverse_root(self.straight(z) - self.metric.mean)
        standard = np.nan_to_num(np.clip(standard, -FARTHEST, FARTHEST))
        standard -= standard.mean(axis=0)
        count, size = standard.shape
        gram = standard.T @ standard if size < count else standard @ standard.T
        edge = 1 + math.sqrt(size / count)  # of the Marchenko-Pastur law
        return max(math.sqrt(np.linalg.eigvalsh(gram)[-1] / count) / edge, 1.0)


def refitted(
    target: CoupledTarget,
    states: Particles,
    old: Geometry,
    hypers: list[int],
    temperature: float = 1.0,
) -> Geometry:
    """The best geometry for these states, with a rescaling if one of the `hypers` calls for it."""
    assert states.gradient is not None

    def gradient_at(z: Array) -> Array:
        return np.asarray(target.evaluate(z, temperature).gradient)

    rescaling = fit_rescaling(states.z, states.gradient, hypers, gradient_at)
    metric = fit_metric(*straightened(rescaling, states.z, states.gradient)[:2])
    return old if metric is None else Geometry(metric, rescaling)


def points_to_refit(size: int, rescaled: bool) -> int:
    """Twice the coefficients of each regression: one for a latent, or two under a rescaling."""
    return (4 if rescaled else 2) * min(size, DENSE_SIZE) + 8


def hypers_for(kernel: Kernel, target: CoupledTarget, strained: bool) -> list[int]:
    """Only Hamiltonian chains have the gradients to learn a rescaling from.

    With very many latents a rescaling covers only some, and pays only if the chains are `strained`.
    """
    wanted = isinstance(kernel, HMC) and (strained or target.size <= DENSE_SIZE)
    return candidate_hypers(target.finest.layout) if wanted else []


def gain_from_length(travel: Array) -> float:
    """d log(effective draws) / d log(length of a trajectory), for the slowest coordinates.

    A mean squared jump of J variances gives the autocorrelation time 4 / J - 1. The derivative of J
    is that of ChEES (Hoffman, Radul and Sountsov), but taken coordinate by coordinate, since `tol`
    is met last by the slowest.
    """
    points, jumps, sweeps = travel.swapaxes(0, 1)
    variance, moved = points.var(axis=0), jumps.any(axis=1)
    if moved.sum() < FEWEST_MOVED:
        return 1.0
    square = (jumps**2).sum(axis=0)
    size = np.clip(square / (len(jumps) * variance), 1e-9, LONGEST_JUMP)
    gain = 2 * (jumps[moved] * sweeps[moved]).sum(axis=0) / square * 4 / (4 - size)
    return float(np.nan_to_num(np.average(gain, weights=(size.min() / size) ** SLOWEST), nan=1.0))


def steps_needed(kernel: Kernel, step_size: float, width: float, size: int, most: int) -> int:
    """To cross a target that is `width` standard deviations of the metric wide."""
    wanted = kernel.moves_to_cross(width, step_size, size)
    return kernel.moves or int(np.clip(math.ceil(wanted), 1, most))
