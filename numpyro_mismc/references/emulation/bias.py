"""The bias of an emulator's own answer, where weights would vary too much to correct it.

If the outputs were off by a small r, the mean of a quantity f would move by

    E[df] + Cov(f, d log L),

and the log evidence by E[d log L]. Nothing here is exponentiated, so it holds however uneven the
weights are. The bias is the root mean square of that shift over three kinds of r: the errors of
fresh solves, each taken as a constant; the error of a linear emulator's slopes; and the step of
the last level.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Array, shifted
from ...model.given import given, sensitivity
from ...smc.weights import resample
from .correcting import States
from .errors import or_zero, posterior
from .sampler import EmulatedSampler
from .solves import SolveRequest

POOLS = 2  # of states, which leave the covariances a noise of about the bias that matters
DIRECT_POINTS = 32  # at which a quantity's own change is found; it varies little between them
RESAMPLINGS = 6  # of the slopes, which give their error to about a quarter
REMAINDER = 2.0  # times the last level's step, for all later ones: that of an error of order 0.6
# A line's errors change sign over the posterior, so they move a mean by a part of what a constant
# one would. And two halves of the solves share the error that a ridge's shrinkage makes. These
# factors on the two shifts are from 20 fits of the fields in benchmarks/, on seeds of their own.
VARYING, SHRUNK = 0.5, 1.5


class Response:
    """How the estimate's columns follow the outputs, around the emulator's posterior."""

    def __init__(self, sampler: EmulatedSampler) -> None:
        emulated, pools = sampler.emulated, [sampler.pool().states for _ in range(POOLS)]
        z, log_divisor, slots = States._make(map(np.concatenate, zip(*pools, strict=True)))
        self.sample = sample = posterior(emulated, emulated.at(z), log_divisor)
        self._at, values = (emulated.problem, emulated.base), sample.points.values
        self._slopes = or_zero(sensitivity(*self._at, z, values.outputs, 0 * values.quantities))
        self._quantities, self._config = or_zero(values.quantities), sampler.config
        self._weights = sample.weights / len(z)
        self._centred = np.column_stack([np.ones(len(z)), self._quantities - sample.mean])
        self.variance = self._weights @ self._centred**2
        halves = self._weights * (slots % 2 == np.arange(2)[:, None])
        self._halves = halves / np.maximum(halves.sum(axis=1, keepdims=True), TINY)

    def of_the_latents(self, errors: Array) -> Array:
        """Their shift under each of these constant errors."""
        z = self.sample.points.z
        return (errors @ self._slopes.T * self._weights) @ (z - self._weights @ z)

    def nats(self, errors: Array) -> float:
        """The root mean square of the change that they would make in log L."""
        return float(np.sqrt(np.mean((errors @ self._slopes.T) ** 2 @ self._weights)))

    def _shift(self, error: Array) -> tuple[Array, Array]:
        """As each half of the chains shows it; and E[df] alone."""
        z, *_, values = self.sample.points
        error = np.broadcast_to(or_zero(error), self._slopes.shape)
        rows = slice(None, None, len(z) // DIRECT_POINTS)
        moved = or_zero(given(*self._at, z[rows], values.outputs[rows] + error[rows]).quantities)
        direct = np.average(moved - self._quantities[rows], 0, self._weights[rows] + TINY)
        direct = np.append(0.0, direct)
        return self._halves * (self._slopes * error).sum(axis=1) @ self._centred + direct, direct

    def mean_square(self, errors: Iterable[Array]) -> tuple[Array, Array]:
        """Of the shift, and of E[df]. An error is one row of outputs, or a row for each state.

        The two halves' product leaves out their own noise. A site's elements share one figure, in
        proportion to their variances.
        """
        shifts, direct = map(np.array, zip(*map(self._shift, errors), strict=True))
        groups, (one, other) = self.sample.groups, shifts.swapaxes(0, 1)
        square, noise = groups.mean((one * other).mean(0)), groups.mean_square(one - other).mean(0)
        shape = np.nan_to_num(self.variance / groups.spread(groups.mean(self.variance)), nan=1.0)
        square = np.maximum(square, noise / 4 / np.sqrt(groups.sizes))
        return groups.spread(square) * shape, (direct**2).mean(axis=0)

    def with_events(self, bias: Array) -> Array:
        """A probability's is half of its change, when its quantity moves by twice its bias."""
        events, quantities = self._config.events, self._quantities
        usual, *moved = (self._weights @ events(quantities + k * bias[1:]) for k in (0, -2, 2))
        return np.append(bias, np.abs(np.array(moved) - usual).max(axis=0) / 2)


class Measured(NamedTuple):
    """The errors of an emulator's own answer."""

    bias: Array | float = np.inf  # by column of the estimate
    lacking: Array | float = 0.0  # by quantity, the sd that its posterior lacks
    # For noise: the errors of some solves, and how far each moves the latents. A row each.
    noise: tuple[Array, Array] | None = None


def measured(sampler: EmulatedSampler, count: int, steps: Iterable[Array]) -> Measured:
    """From this many fresh solves. `steps` are some true changes of the outputs, for each direction
    that the emulator cannot learn.

    Noise widens a posterior by as much as it would move it. Curvature only adds to a forecast.
    """
    emulated, response, top = sampler.emulated, Response(sampler), sampler.emulated.top
    points, rng = response.sample.points, sampler.rng
    fresh = emulated.at(points.z[resample(response.sample.weights[None], count, rng)])
    (true,) = sampler.solves.solve([SolveRequest(top, fresh.z)])
    errors = or_zero(true - emulated.outputs_at(fresh, top))[np.isfinite(true).any(axis=1)]
    if (failed := 1 - len(errors) / count) >= 1 / 2:
        return Measured()
    square, direct = response.mean_square(errors)
    lacking, usual, noise = square, points.values.outputs, None
    if sampler.emulation.trainer.wide:
        lacking = np.minimum(square, direct)
        # Curvature also tilts the posterior, by no more sds than it changes log L in nats.
        tilt = min(response.nats(errors), sampler.emulation.trainer.responses.error(emulated))
        square = np.maximum(VARYING**2 * square, tilt**2 * response.variance)
        slopes = (emulated.resampled(points, rng) - usual for _ in range(RESAMPLINGS))
        square += SHRUNK**2 * response.mean_square(slopes)[0]
    else:
        noise = errors - errors.mean(axis=0), response.of_the_latents(errors - errors.mean(axis=0))
    learned = (
        shifted(top, k, -1) for k in emulated.problem.refinements(top) if top[k] > emulated.base[k]
    )
    last = (usual - emulated.weighted(points, emulated.weights(own)).outputs for own in learned)
    for changes in (*(step[None] for step in last), *steps):
        square = square + REMAINDER**2 * response.mean_square(changes)[0]
    # Leaving out a tail moves a mean by up to about twice its share, in sds.
    square = square + (2 * failed) ** 2 * response.variance
    return Measured(response.with_events(np.sqrt(square)), np.sqrt(lacking[1:]), noise)
