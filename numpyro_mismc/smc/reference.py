"""The distribution that particles start from: heavy-tailed components mixed with the prior.

The prior's share bounds every importance weight and keeps modes that the fit missed. The
reference covers the start level's coordinates; those that finer levels add come from the prior.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from .gaussian import LOG_2PI, Gaussian

PRIOR_SHARE = 1 / 32


class Component(NamedTuple):
    """A Gaussian whose standard coordinates x along its basis become sinh(tail * x) / tail.

    These tails are heavier than any exponential, the density is in closed form, and one
    coordinate of a Sobol point drives one direction.
    """

    gaussian: Gaussian
    tail: Array

    def log_density(self, block: Any, xp: Any = np) -> Any:
        mean, basis, scale = self.gaussian
        offset = block - mean
        along = offset @ basis
        t = self.tail * along / scale
        energy = ((xp.arcsinh(t) / self.tail) ** 2 + xp.log1p(t * t)).sum(-1)
        if not self.gaussian.complete:
            energy += xp.einsum("...i,...i", offset, offset) - (along**2).sum(-1)
        return -0.5 * (energy + len(mean) * LOG_2PI) - xp.log(scale).sum()

    def draw(self, normals: Array, rng: np.random.Generator) -> Array:
        """Map standard normals to draws, the first columns to the most informed directions."""
        mean, basis, scale = self.gaussian
        rank = len(scale)
        along = scale * np.sinh(self.tail * normals[:, :rank]) / self.tail
        if self.gaussian.complete:
            return mean + along @ basis.T
        rest = np.concatenate([rng.standard_normal(along.shape), normals[:, rank:]], axis=1)
        rest += (along - rest @ basis) @ basis.T
        rest += mean
        return rest


def heavy_tailed(gaussian: Gaussian) -> Component:
    """Tails that cost about 6% of the effective sample, spread over the informed directions."""
    informed = np.abs(np.log(gaussian.scale)) > 0.1
    if len(informed) <= 4:
        informed[:] = True
    return Component(gaussian, np.where(informed, 0.5 / max(informed.sum(), 1) ** 0.25, 0.05))


class Reference(NamedTuple):
    """A mixture whose remaining weight is on the prior. With no components it is the prior."""

    components: tuple[Component, ...]
    weights: Array

    def log_tilt(self, block: Any, log_prior: Any, xp: Any = np) -> Any:
        """log(reference / prior), given the log prior of the same coordinates."""
        tilt = xp.zeros_like(log_prior) + xp.log(1 - self.weights.sum())
        for k, component in enumerate(self.components):
            ratio = xp.log(self.weights[k]) + component.log_density(block, xp) - log_prior
            tilt = xp.logaddexp(tilt, ratio)
        return tilt

    def place(self, block: Array, uniforms: Array, rng: np.random.Generator) -> Array:
        """Overwrite the standard normals in `block` with draws; return the rows so changed."""
        choice = np.searchsorted(np.cumsum(self.weights), uniforms, side="right")
        for k, component in enumerate(self.components):
            rows = choice == k
            block[rows] = component.draw(block[rows], rng)
        return choice < len(self.components)

    @property
    def main(self) -> Gaussian | None:
        """The Gaussian core of the heaviest component."""
        return self.components[int(np.argmax(self.weights))].gaussian if self.components else None

    @property
    def cost(self) -> float:
        """Of drawing one particle and finding its density."""
        return sum(0.6 * c.gaussian.basis.size + 60 * len(c.tail) + 60 for c in self.components)


PRIOR = Reference((), np.zeros(0))


def mixture(gaussians: list[Gaussian], masses: Array) -> Reference:
    """Mix with the prior. Weights are multiples of 1/64, which Sobol points fill evenly."""
    parts = round(64 * (1 - PRIOR_SHARE))
    counts = np.maximum(np.floor(parts * masses / math.fsum(masses)), 1)
    counts[np.argmax(counts)] += parts - counts.sum()
    return Reference(tuple(map(heavy_tailed, gaussians)), counts / 64)
