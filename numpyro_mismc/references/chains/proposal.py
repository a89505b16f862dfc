"""The density that chains jump by and that bridge sampling starts from, for one mode.

It is a Gaussian in the straight coordinates of a rescaling, which may also be skewed one by one.
Data often bound a latent on one side only, and with tens of such latents a plain Gaussian has
almost no overlap with the posterior.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...model.gaussian import Gaussian
from ...model.rescaling import Rescaling, restored, straightened
from ...smc.metric import fit_metric

SKEWS = np.linspace(-0.9, 0.9, 13)
KINKS = (-0.7, 0.0, 0.7)  # standard deviations from the median
WIDTHS = (0.25, 0.7)  # of the bend, in standard deviations
OUT_OF_RANGE = 1e300  # minus the log density of a point that a rescaling sends to infinity
SKEW_POINTS = 512  # that choose among those
# Skewing a coordinate bends any thin ridge that it is part of. So it must have at least this much
# of its spread when all the others are held fixed.
FREEDOM = 0.25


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
    gaussian: Gaussian
    rescaling: Rescaling = ()
    skew: Skew | None = None

    def draw(self, normals: Array) -> Array:
        u = self.gaussian.mean + self.gaussian.root(normals)
        return restored(self.rescaling, u if self.skew is None else self.skew.apply(u))

    def log_density(self, z: Array) -> Array:
        u, _, log_volume = straightened(self.rescaling, z)
        if self.skew is not None:
            u, slope, _ = self.skew.undo(u)
            log_volume -= np.log(slope).sum(axis=1)
        density = self.gaussian.log_density(u) - log_volume
        return np.nan_to_num(density, nan=-OUT_OF_RANGE, neginf=-OUT_OF_RANGE)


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
    metric = fit_metric(z, gradients)
    return [] if metric is None else [Proposal(metric, (), skew)]


def fit_proposal(
    z: Array, gradients: Array, held_out: Array, rescaling: Rescaling
) -> Proposal | None:
    """Of the candidates fitted to z, the one under which the held-out points are likeliest."""
    z, gradients, _ = straightened(rescaling, z, gradients)
    held_out = straightened(rescaling, held_out)[0]
    candidates = _fitted(z, gradients, None) + _fitted(z, gradients, fit_skew(z, gradients))
    scores = [candidate.log_density(held_out).mean() for candidate in candidates]
    return candidates[int(np.argmax(scores))]._replace(rescaling=rescaling) if candidates else None
