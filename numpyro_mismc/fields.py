"""Random fields and paths whose latents nest across levels.

Each samples one site of standard normals, ordered so that a coarse level's are the leading block
of a fine level's. The levels then share their randomness, which multi-index sampling needs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from .errors import OptionError
from .options import require_count

__all__ = ["Field", "brownian_increments", "gaussian_field", "matern"]

MATRIX_POINTS = 64  # up to this many grid points, a matrix product beats an FFT


def _per_axis(name: str, value: Any, axes: int) -> tuple[Any, ...]:
    values = tuple(value) if np.ndim(value) else (value,) * axes
    if len(values) != axes:
        raise OptionError(f"`{name}` must have one entry for each of {axes} axes, not {value!r}.")
    return values


def _basis(modes: int, positions: Any) -> Any:
    """1, sqrt2 cos(2 pi k t), sqrt2 sin(2 pi k t), k = 1, 2, ..., for t in periods."""
    xp = jnp if isinstance(positions, jax.core.Tracer) else np
    order = np.arange(modes)
    angles = 2 * np.pi * xp.asarray(positions)[..., None] * ((order + 1) // 2)
    waves = xp.where(order % 2 == 1, xp.cos(angles), xp.sin(angles))
    return xp.where(order == 0, 1.0, math.sqrt(2) * waves)


def _synthesise(coefficients: jax.Array, points: int) -> jax.Array:
    """The series along the last axis at t = j / points, by FFT. Needs points >= 2 k."""
    waves = (coefficients[..., 1::2] - 1j * coefficients[..., 2::2]) / math.sqrt(2)
    spectrum = jnp.concatenate([coefficients[..., :1], waves], axis=-1)
    if points == 2 * waves.shape[-1]:  # the last cosine has no mirror image to share with
        spectrum = spectrum.at[..., -1].multiply(2)
    return jnp.fft.irfft(spectrum, points, norm="forward")


@dataclass(frozen=True)
class Field:
    """A truncated Fourier series on a periodic box, as `gaussian_field` returns it."""

    coefficients: jax.Array
    period: tuple[float, ...]

    def _bases(self, points: Any) -> list[Any]:
        axes = len(self.period)
        points = points if isinstance(points, jax.core.Tracer) else np.asarray(points, float)
        points = points[:, None] if axes == 1 and points.ndim == 1 else points
        if points.ndim != 2 or points.shape[1] != axes:
            raise OptionError(f"`points` must have the shape (n, {axes}), not {points.shape}.")
        return [
            _basis(modes, points[:, axis] / self.period[axis])
            for axis, modes in enumerate(self.coefficients.shape)
        ]

    def at(self, points: Any) -> jax.Array:
        """Exact values at points of shape (n, axes), or (n,) on a line."""
        letters = "ijk"[: len(self.period)]
        rule = f"{letters},{','.join('n' + c for c in letters)}->n"
        return jnp.einsum(rule, self.coefficients, *self._bases(points))

    def sum_at(self, points: Any) -> jax.Array:
        """`at(points).sum()`, as a point process needs, at a cost that does not grow with n."""
        if isinstance(points, jax.core.Tracer):
            return self.at(points).sum()
        letters = "ijk"[: len(self.period)]
        rule = f"{','.join('n' + c for c in letters)}->{letters}"
        weights = np.einsum(rule, *self._bases(points), optimize=True)
        return jnp.dot(self.coefficients.ravel(), weights.ravel())

    def on(self, *coordinates: Any) -> jax.Array:
        """Exact values on the tensor grid of one coordinate vector for each axis."""
        values = self.coefficients
        if len(coordinates) != values.ndim:
            raise OptionError(
                f"`on` takes {values.ndim} coordinate vectors, not {len(coordinates)}."
            )
        for positions, period in zip(coordinates, self.period, strict=True):
            basis = _basis(values.shape[0], np.asarray(positions, float) / period)
            values = jnp.tensordot(values, basis, (0, 1))
        return values

    def grid(self, shape: int | Sequence[int] | None = None) -> jax.Array:
        """Exact values at j x period / n, j = 0, ..., n - 1, along each axis.

        By default n = 2^(level + 1), which matches the modes. A fixed `shape` gives a quantity
        of interest whose shape does not depend on the level.
        """
        values = self.coefficients
        matching = [modes - 1 for modes in values.shape]
        shape = _per_axis("shape", matching if shape is None else shape, values.ndim)
        for points, needed in zip(shape, matching, strict=True):
            require_count("shape", points)
            if points <= MATRIX_POINTS or points < needed:
                values = jnp.tensordot(
                    values, _basis(needed + 1, np.arange(points) / points), (0, 1)
                )
            else:
                values = _synthesise(jnp.moveaxis(values, 0, -1), points)
        return values


def gaussian_field(
    name: str,
    spectrum: Callable[..., Any],
    levels: int | Sequence[int],
    period: float | Sequence[float] = 2.0,
) -> Field:
    """Sample a stationary Gaussian field with mean zero, in one to three dimensions.

    The covariance is sum over integer k of S(w_k) cos(w_k . r) / volume, with w_k = 2 pi k /
    period and |k_i| <= 2^level_i. That is the Riemann sum of (2 pi)^-d int S(w) cos(w . r) dw.

    Args:
        name: The latent site, of standard normals with 2^(level + 1) + 1 along each axis.
        spectrum: The spectral density S(w_1, ..., w_d), even in each angular frequency. It
            receives arrays that broadcast, and may depend on other latents.
        levels: One level for each axis, from `mismc.level`.
        period: The field repeats with this period. Make it about twice the domain, so that
            opposite edges are not tied together.
    """
    levels = tuple(levels) if isinstance(levels, Sequence) else (levels,)
    if not 1 <= len(levels) <= 3:
        raise OptionError(f"Field {name!r} needs one to three levels, not {len(levels)}.")
    for value in levels:
        require_count("levels", value, least=0)
    periods = tuple(map(float, _per_axis("period", period, len(levels))))
    if not all(0 < length < math.inf for length in periods):
        raise OptionError(f"`period` of field {name!r} must be positive, not {period!r}.")
    shape = tuple(2 ** (value + 1) + 1 for value in levels)
    frequencies = [
        2 * np.pi / length * ((np.arange(modes) + 1) // 2)
        for modes, length in zip(shape, periods, strict=True)
    ]
    variance = spectrum(*np.meshgrid(*frequencies, indexing="ij", sparse=True)) / math.prod(periods)
    if isinstance(variance, np.ndarray) and not (np.isfinite(variance) & (variance >= 0)).all():
        raise OptionError(f"The spectrum of field {name!r} must be finite and not negative.")
    noise = numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape)))
    return Field(variance**0.5 * jnp.asarray(noise), periods)


def matern(sd: Any = 1.0, length: Any = 1.0, smoothness: float = 1.5) -> Callable[..., Any]:
    """The spectral density of the Matérn covariance. `sd` and `length` may be latent."""

    def spectrum(*frequencies: Any) -> Any:
        half, rate = len(frequencies) / 2, 2 * smoothness / length**2
        constant = (4 * math.pi) ** half * math.gamma(smoothness + half) / math.gamma(smoothness)
        square = sum(w**2 for w in frequencies)
        return sd**2 * constant * rate**-half * (1 + square / rate) ** -(smoothness + half)

    return spectrum


def brownian_increments(
    name: str,
    level: int,
    duration: Any = 1.0,
    *,
    steps: int = 1,
    shape: Sequence[int] = (),
    decay: Any = None,
) -> jax.Array:
    """Sample the increments of Brownian motions over steps x 2^level equal time steps.

    Each level splits the increments of the one before by a Brownian bridge, so a pair of fine
    increments sums to the coarse one.

    Args:
        name: The latent site, of standard normals with the shape of the result.
        level: From `mismc.level`.
        duration: The length of the whole interval.
        steps: The number of steps at level 0.
        shape: Independent motions, along trailing axes. They may grow with another level.
        decay: Positive rates that broadcast to `shape`. If given, the increment over [t, t + h]
            is the integral of exp(-decay (t + h - s)) dW(s), as exponential integrators need,
            and a coarse increment is exp(-decay h) x first + second.

    Returns:
        An array of shape (steps x 2^level, *shape).
    """
    require_count("level", level, least=0)
    require_count("steps", steps)
    full = (steps * 2**level, *shape)
    noise = jnp.asarray(numpyro.sample(name, dist.Normal().expand(full).to_event(len(full))))
    xp = jnp if any(isinstance(v, jax.core.Tracer) for v in (duration, decay)) else np

    def spread(step: Any) -> Any:
        return xp.sqrt(step if decay is None else -xp.expm1(-2 * decay * step) / (2 * decay))

    step, standard = duration / steps, noise[:steps]
    for _ in range(level):
        # Rotating (coarse, new) gives two independent standard halves with the right sum.
        step, new = step / 2, noise[len(standard) : 2 * len(standard)]
        kept = 1.0 if decay is None else xp.exp(-decay * step)
        halves = jnp.stack([kept * standard + new, standard - kept * new], axis=1)
        standard = halves.reshape(-1, *shape) / xp.sqrt(1 + kept**2)
    return spread(step) * standard
