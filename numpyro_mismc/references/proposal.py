"""The density that chains jump by and that bridge sampling starts from, for one mode.

It is a Gaussian in coordinates that may be skewed one by one. Data often bound a latent on one side
only, and with tens of such latents a plain Gaussian has almost no overlap with the posterior.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..smc.metric import Metric, fit_metric

SKEWS = np.linspace(-0.9, 0.9, 13)
KINKS = (-0.7, 0.0, 0.7)  # standard deviations from the median
WIDTHS = (0.25, 0.7)  # of the bend, in standard deviations
SKEW_POINTS = 512  # that choose among those
# Skewing a coordinate bends any thin ridge that it is part of. So it must have at least this much
# of its spread when all the others are held fixed.
FREEDOM = 0.25
# The Fisher metric is narrower than the points where they are not Gaussian, and a bridge prefers
# too wide to too narrow. These shares of the points' own covariance are tried.
WIDENINGS = (0.0, 0.5)


class Skew(NamedTuple):
    """z = kink + width (u + skew sqrt(1 + u^2)): a hyperbola, with one slope on each side."""

    skew: Array
    kink: Array
    width: Array

    def apply(self, u: Array) -> Array:
        return self.kink + self.width * (u + self.skew * np.sqrt(1 + u * u))

    def undo(self, z: Array) -> tuple[Array, Array, Array]:
        """u, and its first two derivatives in z."""
        x, flatness = (z - self.kink) / self.width, 1 - self.skew**2
        root = np.sqrt(x * x + flatness)
        slope = (1 - self.skew * x / root) / (flatness * self.width)
        return (x - self.skew * root) / flatness, slope, -self.skew / root**3 / self.width**2


class Proposal(NamedTuple):
    gaussian: Metric
    skew: Skew | None = None

    def draw(self, normals: Array) -> Array:
        u = self.gaussian.mean + self.gaussian.root(normals)
        return u if self.skew is None else self.skew.apply(u)

    def log_density(self, z: Array) -> Array:
        if self.skew is None:
            return self.gaussian.log_density(z)
        u, slope, _ = self.skew.undo(z)
        return self.gaussian.log_density(u) + np.log(slope).sum(axis=1)


def fit_skew(z: Array, gradients: Array) -> Skew:
    """For each coordinate, the skew on a small grid under which it is most nearly normal."""
    free = z.std(axis=0) * gradients.std(axis=0) < 1 / FREEDOM
    z = z[:: -(-len(z) // SKEW_POINTS)]
    middle, sd = np.median(z, axis=0), z.std(axis=0)
    skews = [
        Skew(skew * free, middle + kink * sd, width * sd)
        for skew, kink, width in itertools.product(SKEWS, KINKS, WIDTHS)
    ]
    undone = (skew.undo(z) for skew in skews)
    best = np.argmax([np.log(slope).mean(0) - np.log(u.std(0)) for u, slope, _ in undone], axis=0)
    return Skew(*np.array(skews)[best, :, np.arange(len(sd))].T)


def _fitted(z: Array, gradients: Array, skew: Skew | None) -> list[Proposal]:
    if skew is not None:
        z, slope, bend = skew.undo(z)
        gradients = (gradients - bend / slope) / slope
    if (metric := fit_metric(z, gradients)) is None:
        return []
    standard = metric.inverse_root(z - z.mean(axis=0))
    return [Proposal(metric.widened(standard, power), skew) for power in WIDENINGS]


def fit_proposal(z: Array, gradients: Array, held_out: Array) -> Proposal | None:
    """Of the candidates fitted to z, the one under which the held-out points are likeliest."""
    candidates = _fitted(z, gradients, None) + _fitted(z, gradients, fit_skew(z, gradients))
    scores = np.nan_to_num([c.log_density(held_out).mean() for c in candidates], nan=-np.inf)
    return candidates[int(np.argmax(scores))] if np.isfinite(scores).any() else None
