"""The bias of an emulator's own answer, where weights would vary too much to correct it.

If the outputs were off by a small r, the mean of a quantity f would move by

    E[df] + Cov(f, d log L),

and the log evidence by E[d log L]. Nothing here is exponentiated, so it holds however uneven the
weights are. The bias is the root mean square of that shift over three kinds of r: the errors of
fresh solves, each taken as a constant; the error of a linear emulator's slopes; and the step of
the last level.
"""

from collections.abc import Iterable

import numpy as np

from ...arrays import TINY, Array, shifted
from ...model.given import given, sensitivity
from ...smc.weights import resample
from .correcting import States
from .errors import Posterior, or_zero, posterior
from .sampler import EmulatedSampler
from .solves import SolveRequest

POOLS = 2  # of states, which leave the covariances a noise of about the bias that matters
DIRECT_POINTS = 32  # at which a quantity's own change is found; it varies little between them
RESAMPLINGS = 6  # of the slopes, which give their error to about a quarter
REMAINDER = 2.0  # times the last level's step, for all later ones: that of an error of order 0.6
# A solver's curvature also tilts the posterior, by more than a few solves can measure. Among the
# fields in benchmarks/, that was up to twice the fresh solves' part, and this many sds at most.
MOST_TILT = 0.1


def _columns(sample: Posterior, quantities: Array) -> Array:
    return np.hstack([or_zero(quantities), sample.events(or_zero(quantities))])


class Response:
    """How the estimate's columns follow the outputs, around the emulator's posterior."""

    def __init__(self, sampler: EmulatedSampler) -> None:
        emulated, pools = sampler.emulated, [sampler.pool().states for _ in range(POOLS)]
        z, log_divisor, slots = States._make(map(np.concatenate, zip(*pools, strict=True)))
        sample = posterior(emulated, emulated.at(z), log_divisor)
        self.sample = sample = sample._replace(events=sampler.config.events)
        self._at, values = (emulated.problem, emulated.base), sample.points.values
        self._slopes = or_zero(sensitivity(*self._at, z, values.outputs, 0 * values.quantities))
        self._values, weights = _columns(sample, values.quantities), sample.weights
        centred = self._values - weights @ self._values / len(z)
        self._centred = np.column_stack([np.ones(len(z)), centred])
        self.variance = weights @ self._centred**2 / len(z)
        halves = weights * (slots % 2 == np.arange(2)[:, None])
        self._halves = halves / np.maximum(halves.sum(axis=1, keepdims=True), TINY)
        # An event changes at only a few points, so it needs them all.
        self._rows = slice(None, None, 1 if sampler.config.cdf_points else len(z) // DIRECT_POINTS)

    def _shift(self, error: Array) -> tuple[Array, Array]:
        """As each half of the chains shows it; and E[df] alone."""
        (z, *_, values), rows = self.sample.points, self._rows
        error = np.broadcast_to(or_zero(error), self._slopes.shape)
        moved = given(*self._at, z[rows], values.outputs[rows] + error[rows]).quantities
        changes = _columns(self.sample, moved) - self._values[rows]
        direct = np.append(0.0, np.average(changes, 0, self.sample.weights[rows] + TINY))
        return self._halves * (self._slopes * error).sum(axis=1) @ self._centred + direct, direct

    def mean_square(self, errors: Iterable[Array]) -> tuple[Array, Array]:
        """Of the shift, and of E[df]. An error is one row of outputs, or a row for each state.

        The two halves' product leaves out their own noise. A site's elements share one figure, in
        proportion to their variances.
        """
        shifts, direct = map(np.array, zip(*map(self._shift, errors), strict=True))
        groups, (one, other) = self.sample.groups, shifts.swapaxes(0, 1)
        square, noise = (one * other).mean(axis=0), ((one - other) ** 2).mean(axis=0) / 4
        own, variance = slice(groups.width), self.variance[: groups.width]
        shape = np.nan_to_num(variance / groups.spread(groups.mean(variance)), nan=1.0)
        square[own] = groups.spread(groups.mean(square)) * shape
        noise[own] = groups.spread(groups.mean(noise) / np.sqrt(groups.sizes)) * shape
        return np.maximum(square, noise), (direct**2).mean(axis=0)


def measured_bias(sampler: EmulatedSampler, count: int) -> tuple[Array | float, Array | float]:
    """By column, from this many fresh solves; and the sd that the emulator's posterior lacks.

    Noise widens a posterior by as much as it would move it. Curvature only adds to a forecast.
    """
    emulated, response, top = sampler.emulated, Response(sampler), sampler.emulated.top
    points, rng = response.sample.points, sampler.rng
    fresh = emulated.at(points.z[resample(response.sample.weights[None], count, rng)])
    (true,) = sampler.solves.solve([SolveRequest(top, fresh.z)])
    errors = (true - emulated.outputs_at(fresh, top))[np.isfinite(true).any(axis=1)]
    if 2 * len(errors) <= count:
        return np.inf, 0.0
    square, direct = response.mean_square(errors)
    lacking, usual = square, points.values.outputs
    if sampler.emulation.trainer.wide:
        lacking = np.minimum(square, direct)
        square = np.maximum(square, np.minimum(4 * square, MOST_TILT**2 * response.variance))
        slopes = (emulated.resampled(points, rng) - usual for _ in range(RESAMPLINGS))
        square += response.mean_square(slopes)[0]
    for axis in emulated.problem.refinements(top):
        below = emulated.weighted(points, emulated.weights(shifted(top, axis, -1))).outputs
        square = square + REMAINDER**2 * response.mean_square([usual - below])[0]
    return np.sqrt(square), np.sqrt(lacking)
