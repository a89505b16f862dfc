"""A correction that makes a coarse level's likelihood more like a finer level's.

A coarse level's error is mostly smooth in the latents, so a few fine solves can learn it. A shift
adds the mean error of the solver's output to each prediction of the data (Kaipio and Somersalo's
approximation error). A trend adds how that error varies with each latent, and with the predictions
themselves (as Kennedy and O'Hagan do).

A corrected level only ever proposes points. They are weighted by the true likelihoods, so a wrong
correction costs time and no accuracy.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist

from ..arrays import Array, Level

SIGMOIDS = 3  # of each latent in a trend: enough for an effect that saturates, or that turns once
_LOCATION_FAMILIES = (
    *(dist.Normal, dist.StudentT, dist.Laplace, dist.Cauchy, dist.Logistic),
    *(dist.MultivariateNormal, dist.LowRankMultivariateNormal, dist.MultivariateStudentT),
)


class Trend(NamedTuple):
    """One site's error, as a sum of sigmoids of the latents and of the site's predictions.

    So it stays bounded far from where it was learned. A latent has SIGMOIDS of them, or one.
    """

    centre: Array
    scale: Array
    slopes: Array  # a row for each sigmoid, and a column for each prediction

    def sigmoids(self, z: Any, predictions: Any, xp: Any = jnp) -> Any:
        known = xp.where(xp.isfinite(predictions), predictions, 0.0)  # a masked one may be NaN
        copies = (len(self.centre) - known.shape[-1]) // z.shape[-1]
        inputs = xp.concatenate([*[z] * copies, known], axis=-1)
        return xp.tanh((inputs - self.centre) / self.scale)


class Correction(NamedTuple):
    level: Level  # the one that is corrected
    shifts: Mapping[str, Array]  # by observed site
    constant: Array  # added to log L; of shape (1,), as a plain number would be compiled in
    trends: Mapping[str, Trend]  # by observed site, where one costs little beside a solve

    def output_error(self, name: str, z: Any, distribution: Any) -> Any:
        """What to add to an observed site's predictions."""
        shift = self.shifts[name]
        if (trend := self.trends.get(name)) is None:
            return shift
        predictions = jnp.broadcast_to(location(distribution), shift.shape).ravel()
        return shift + (trend.sigmoids(z, predictions) @ trend.slopes).reshape(shift.shape)


def location(distribution: Any) -> Any:
    """What an observed site predicts, if its noise is added to that; or else None."""
    wrappers = dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution
    while isinstance(distribution, wrappers):
        distribution = distribution.base_dist
    return distribution.loc if isinstance(distribution, _LOCATION_FAMILIES) else None
