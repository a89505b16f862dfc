"""The bias of an emulator's own answer, where weights would vary too much to correct it.

If the outputs were off by a small r everywhere, the mean of a quantity f would move by

    E[df] + Cov(f, d log L),

and the log evidence by E[d log L]. The bias is the root mean square of that over the errors r of
some fresh solves. Nothing is exponentiated, so it holds however uneven the weights are. For a
linear Gaussian model it is the variance that the posterior would gain if r counted as noise.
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
# Times the last level's step, for all the later ones together: that of an error of order 0.6.
REMAINDER = 2.0


def _columns(sample: Posterior, quantities: Array) -> Array:
    return np.hstack([or_zero(quantities), sample.events(or_zero(quantities))])


def _shifts(
    sampler: EmulatedSampler, sample: Posterior, slots: Array, errors: Iterable[Array]
) -> Array:
    """Error x half of the chains x column. An error is a row of outputs, or one a point."""
    problem, base, (z, *_, values) = sampler.runner.problem, sampler.emulated.base, sample.points
    slopes = or_zero(sensitivity(problem, base, z, values.outputs, 0 * values.quantities))
    columns, weights = _columns(sample, values.quantities), sample.weights
    usual = weights @ columns / len(z)
    centred = np.column_stack([np.ones(len(z)), columns - usual])
    halves = [weights * (slots % 2 == k) / max(weights @ (slots % 2 == k), TINY) for k in (0, 1)]
    shifts = []
    for error in errors:
        error = np.broadcast_to(or_zero(error), slopes.shape)
        # An event changes at only a few points, so it needs them all.
        rows = slice(None, None, 1 if sampler.config.cdf_points else len(z) // DIRECT_POINTS)
        moved = given(problem, base, z[rows], (values.outputs + error)[rows]).quantities
        direct = np.average(_columns(sample, moved) - columns[rows], 0, weights[rows] + TINY)
        change = (slopes * error).sum(axis=1)
        shifts.append([own * change @ centred + np.append(0.0, direct) for own in halves])
    return np.reshape(shifts, (-1, 2, centred.shape[1]))


def _mean_square(sample: Posterior, shifts: Array) -> Array:
    """By column, summed over the errors. The two halves' product leaves out their own noise.

    A site's elements share one figure, in proportion to their posterior variances.
    """
    groups, (one, other) = sample.groups, shifts.swapaxes(0, 1)
    square, noise = (one * other).sum(axis=0), ((one - other) ** 2).sum(axis=0) / 4
    own = slice(groups.width)
    offsets = or_zero(sample.points.values.quantities) - sample.mean
    variance = np.append(1.0, sample.weights @ offsets**2)
    shape = np.nan_to_num(variance / groups.spread(groups.mean(variance)), nan=1.0)
    square[own] = groups.spread(groups.mean(square)) * shape
    noise[own] = groups.spread(groups.mean(noise) / np.sqrt(groups.sizes)) * shape
    return np.maximum(square, noise)


def measured_bias(sampler: EmulatedSampler, count: int) -> Array:
    """Of the log evidence, the quantities and the events, from this many fresh solves."""
    emulated, pools = sampler.emulated, [sampler.pool() for _ in range(POOLS)]
    states = States._make(map(np.concatenate, zip(*(own.states for own in pools), strict=True)))
    sample = posterior(emulated, emulated.at(states.z), states.log_divisor)
    sample, top = sample._replace(events=sampler.config.events), emulated.top
    points = sample.points
    fresh = emulated.at(states.z[resample(sample.weights[None], count, sampler.rng)])
    (true,) = sampler.solves.solve([SolveRequest(top, fresh.z)])
    errors = (true - emulated.outputs_at(fresh, top))[np.isfinite(true).any(axis=1)]
    below = (shifted(top, axis, -1) for axis in emulated.problem.refinements(top))
    steps = (
        points.values.outputs - emulated.weighted(points, emulated.weights(v)).outputs
        for v in below
    )
    shifts = _shifts(sampler, sample, states.slots, [*errors, *steps])
    shifts[: len(errors)] /= np.sqrt(len(errors))
    shifts[len(errors) :] *= REMAINDER
    return np.sqrt(_mean_square(sample, shifts)) if 2 * len(errors) > count else np.array(np.inf)
