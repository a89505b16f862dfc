"""The density that islands are drawn from: heavy-tailed components mixed with the prior.

The prior's share bounds every importance weight and keeps modes that the fit missed. The
mixture covers the start level's coordinates; those that finer levels add come from the prior.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Rng
from ..model.gaussian import LOG_2PI, Gaussian
from .conditional import Conditional

PRIOR_SHARE = 1 / 32  # no weight then exceeds 32 times the prior's own, and 3% of draws are lost
INFORMED, FEW_DIRECTIONS = 0.1, 4  # change in log sd from the prior's; with so few, all count
TAIL, PLAIN_TAIL = 0.5, 0.05  # see `Component`: of one informed direction, and of the others
BASIS_COST, SINH_COST = 0.6, 60  # of one entry of a basis, and of one direction's tail


class Component(NamedTuple):
    """A Gaussian whose standard coordinates x along its basis become sinh(tail * x) / tail.

    These tails are heavier than any exponential, the density is in closed form, and one
    coordinate of a Sobol point drives one direction.
    """

    gaussian: Gaussian
    tail: Array

    def log_density(self, block: Any, xp: Any = np) -> Any:
        mean, spread, basis, scale = self.gaussian
        axes = basis / spread[:, None]
        along = axes.T @ block.T - (mean @ axes)[:, None]  # directions first: sums run faster
        t = (self.tail / scale)[:, None] * along
        energy = self.tail**-2 @ xp.arcsinh(t) ** 2 + xp.log1p(t * t).sum(axis=0)
        if not self.gaussian.complete:
            offsets = (block - mean) / spread
            energy += xp.einsum("ij,ij->i", offsets, offsets) - (along * along).sum(axis=0)
        return -0.5 * (energy + len(mean) * LOG_2PI) - xp.log(scale).sum() - xp.log(spread).sum()

    def draw(self, normals: Array, rng: Rng) -> Array:
        """Map standard normals to draws, the first columns to the most informed directions."""
        mean, spread, basis, scale = self.gaussian
        rank = len(scale)
        along = scale * np.sinh(self.tail * normals[:, :rank]) / self.tail
        if self.gaussian.complete:
            return mean + spread * (along @ basis.T)
        rest = np.concatenate([rng.standard_normal(along.shape), normals[:, rank:]], axis=1)
        rest += (along - rest @ basis) @ basis.T
        rest *= spread
        rest += mean
        return rest


def heavy_tailed(gaussian: Gaussian) -> Component:
    """Tails that cost about 6% of the effective sample, spread over the informed directions."""
    informed = np.abs(np.log(gaussian.scale)) > INFORMED
    if len(informed) <= FEW_DIRECTIONS:
        informed[:] = True
    tail = TAIL / max(informed.sum(), 1) ** 0.25  # its cost goes as the fourth power
    return Component(gaussian, np.where(informed, tail, PLAIN_TAIL))


class Mixture(NamedTuple):
    """A mixture whose remaining weight is on the prior. With no components it is the prior.

    With a `conditional` it is of the hyperparameters alone, and the field is drawn given those.
    """

    components: tuple[Component, ...]
    weights: Array
    conditional: Conditional | None = None

    @property
    def shares(self) -> Array:
        """The weights of the components, then the prior's."""
        return np.append(self.weights, 1 - self.weights.sum())

    def _log_parts(self, block: Any, log_prior: Any, xp: Any) -> Any:
        """log(share x density / prior) of each component and of the prior, one row each."""
        parts = [c.log_density(block, xp) - log_prior for c in self.components]
        shares = [*self.weights, 1 - self.weights.sum()]
        return xp.stack(
            [xp.log(w) + part for w, part in zip(shares, [*parts, 0 * log_prior], strict=True)]
        )

    def log_tilt(self, block: Any, log_prior: Any, xp: Any = np) -> Any:
        """log(mixture / prior), given the log prior of the same coordinates."""
        if not self.components:
            return 0 * log_prior
        return _log_sum(self._log_parts(block, log_prior, xp), xp)

    def log_tilt_from(self, block: Array, log_prior: Array, origins: Array) -> Array:
        """What stands for `log_tilt` in weighting draws whose components are known.

        Veach's power heuristic: component k takes the share (w_k q_k)^2 / sum_j (w_j q_j)^2 of
        the integrand. That is unbiased too, and leaves the small defensive components almost
        nothing in the bulk, where their few Sobol points would spoil the rate.
        """
        parts = self._log_parts(block, log_prior, np)
        return _log_sum(2 * parts, np) - parts[origins, np.arange(len(origins))]

    def companions(self, uniforms: Array) -> tuple[Array, Array]:
        """For each draw that these Sobol points make, its point and its component.

        The heaviest component takes every point, and one with 2^-j of its weight takes those
        whose uniform is below 2^-j. Each then has a balanced set of its own.
        """
        origins, rows = np.nonzero(uniforms < (self.shares / self.shares.max())[:, None])
        return rows, origins

    def place(self, block: Array, origins: Array, rng: Rng) -> Array:
        """Overwrite the standard normals in `block` with draws; return the rows so changed."""
        for k, component in enumerate(self.components):
            rows = origins == k
            block[rows] = component.draw(block[rows], rng)
        return origins < len(self.components)

    def log_components(self, z: Array) -> Array:
        """The log density of the components alone, without the prior."""
        return _log_sum(self._log_parts(z, 0 * z[:, 0], np)[:-1], np) - np.log(self.weights.sum())

    def nearest(self, z: Array) -> Array:
        """The component that each point most likely came from."""
        return self._log_parts(z, 0 * z[:, 0], np)[:-1].argmax(axis=0)

    def draw_components(self, count: int, rng: Rng) -> Array:
        z = rng.standard_normal((count, len(self.components[0].gaussian.mean)))
        self.place(
            z, rng.choice(len(self.weights), count, p=self.weights / self.weights.sum()), rng
        )
        return z

    @property
    def main(self) -> Gaussian | None:
        """The Gaussian core of the heaviest component."""
        return self.components[int(np.argmax(self.weights))].gaussian if self.components else None

    @property
    def cost(self) -> float:
        """Of drawing one particle and finding its density."""
        sizes = ((c.gaussian.basis.size, len(c.tail)) for c in self.components)
        own = sum(BASIS_COST * entries + SINH_COST * rank + SINH_COST for entries, rank in sizes)
        return own + (self.conditional.cost if self.conditional else 0.0)


PRIOR = Mixture((), np.zeros(0))


def with_prior(gaussians: list[Gaussian], masses: Array | None = None) -> Mixture:
    """Mix with the prior. The weights differ by powers of two, as `companions` needs."""
    masses = np.ones(len(gaussians)) if masses is None else masses
    shares = np.append(np.maximum(masses / masses.sum(), PRIOR_SHARE / 2), PRIOR_SHARE)
    shares = 2 ** np.round(np.log2(shares / shares.max()))
    return Mixture(tuple(map(heavy_tailed, gaussians)), shares[:-1] / shares.sum())


def _log_sum(parts: Any, xp: Any) -> Any:
    top = parts.max(axis=0)
    return top + xp.log(xp.exp(parts - top).sum(axis=0))
