"""Look for modes that the emulator hides, since its weights cannot show a region it never visits.

The search has an emulator of its own, fitted to all the solves over the whole prior. Chains climb
on that from the prior, and none is dropped, so each ends in whatever basin it began in. A point on
their way is in doubt if the emulator's error there could make it as good as the known posterior.
"""

import numpy as np

from ...arrays import TINY, Array, distinct_rows, finite
from ...smc.annealing import Annealer, hotter
from .emulated import Emulated
from .followers import Followers, abreast
from .needs import most_telling

# Standard deviations of its error by which log L may rise. Under a Gaussian likelihood, the outputs
# would then have to be wrong by twice as many.
OPTIMISM = 2.0
LAST_STAGES = 3  # at the final temperature, to reach the floor of each basin
MOST_DOUBTS = 128  # the likeliest, among which a batch is chosen


def _trail(followers: Followers, wide: Emulated) -> tuple[Array, Array]:
    """The scouts at the start, half way and at the end; and their log priors."""
    target, final = followers.on(wide)[1], followers.temperature
    trail = [followers.from_prior(target)[1]]
    annealer = Annealer(followers.kernel, trail[0], followers.rng)
    while sum(stage.temperature == final for stage in trail) < LAST_STAGES:
        last = trail[-1]
        temperature = final if last.temperature == final else hotter(last, final)
        trail.append(annealer.stage(target, abreast(last), temperature))
    z = np.concatenate([trail[k].z for k in (0, len(trail) // 2, -1)])
    z = z[distinct_rows(z)]
    return z, target.evaluate(z).log_prior


def doubtful(followers: Followers, wide: Emulated, found: Array, count: int) -> Array:
    """Up to this many points that `wide` cannot rule out, away from the chains and those found."""
    z, log_prior = _trail(followers, wide)
    points, temperature = wide.at(z), followers.temperature
    simulated = [own.log_likelihood for own in wide.simulated(points, 0, followers.rng)]
    changes = finite(np.array(simulated) - points.values.log_likelihood)
    spread = temperature * np.where(np.isfinite(simulated), changes, 0.0).std(axis=0)
    shortfall = followers.least_height() - log_prior - temperature * points.log_likelihood
    surprise = np.maximum(shortfall, 0.0) / (spread + TINY)
    apart = followers.apart(points, np.vstack([followers.cloud, found]))
    rows = np.flatnonzero((surprise < OPTIMISM) & apart)
    rows = rows[np.argsort(surprise[rows], kind="stable")[:MOST_DOUBTS]]
    if not len(rows):
        return z[rows]
    related = wide.error_correlation(points.take(rows), 0)
    return z[rows[most_telling(related, np.exp(-(surprise[rows] ** 2)), count)]]


def least_known(wide: Emulated, prior: Array, count: int) -> Array:
    """The draws of the prior whose solves would tell most about the rest."""
    points = wide.at(prior)
    pairs = zip(wide.boxes, wide.scaled_inputs(points.inputs), strict=True)
    spreads = np.array([box.fits[0].spread(inputs) for box, inputs in pairs])
    sizes = np.nan_to_num(spreads / np.nanmedian(spreads, axis=1, keepdims=True)).max(axis=0)
    return prior[most_telling(wide.error_correlation(points, 0), sizes, count)]
