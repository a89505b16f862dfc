"""The posterior of a linear field given its hyperparameters, which is Gaussian.

In a linear inverse problem with unknown scales, log L is quadratic in the field x:

    log L(h, x) = c(h) + sum_i b_i(h) y_i - a_i(h) y_i^2 / 2,    y = basis x.

The basis holds the directions that the data inform, and in all others x keeps its standard normal
prior. The rows b(h) and a(h) are combinations of a few fixed ones, so a few solves give them for
any h. Only h is then left to sample, however many latents the field has.

Its draws are weighted by the true likelihood, so a wrong fit costs time and no accuracy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, product
from ..model.gaussian import LOG_2PI
from ..model.solver import Solves

Solve = Callable[[Array], Solves]  # at the level that it was fitted to
CANCELLING = 1e9  # size of log L, from which the fit's rounding is a good part of a nat


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def log_normal(x: Array) -> Array:
    """The standard normal's log density, for each row."""
    return -0.5 * (_dots(x, x) + x.shape[1] * LOG_2PI)


class FieldPosterior(NamedTuple):
    """One row for each value of the hyperparameters, and a column for each direction."""

    mean: Array
    precision: Array
    log_determinant: Array  # of that
    at_zero: Array  # log L where the field is zero
    log_prior: Array  # of the hyperparameters

    def log_tilt(self, y: Array) -> Array:
        offsets = y - self.mean
        return (_dots(y, y) - _dots(self.precision * offsets, offsets) + self.log_determinant) / 2


class Conditional(NamedTuple):
    hypers: Array  # their columns of z
    field: Array  # and its columns
    basis: Array | None  # orthonormal rows; None stands for the field's own coordinates
    slopes: Array  # rows that span b(h)
    curvatures: Array  # and a(h)
    probes: Array  # values of the field, whose likelihoods tell c, b and a
    unmixing: Array  # from those likelihoods to the coefficients of the `features`

    @property
    def cost(self) -> float:
        """Of the two products with the basis that one draw takes."""
        return 0.0 if self.basis is None else self.basis.size / 2

    def along(self, x: Array) -> Array:
        return x if self.basis is None else product(x, self.basis.T)

    def features(self, x: Array) -> Array:
        """The functions of the field, of which log L is a combination for any h."""
        y = self.along(x)
        return np.hstack([np.ones((len(x), 1)), y @ self.slopes.T, -(y**2) @ self.curvatures.T / 2])

    def joined(self, h: Array, x: Array) -> Array:
        z = np.empty((len(h), len(self.hypers) + len(self.field)))
        z[:, self.hypers], z[:, self._columns] = h, x
        return z

    @property
    def _columns(self) -> Array | slice:
        """The field's, as a slice if they are in one piece: that is many times quicker."""
        first, last = self.field[[0, -1]]
        return slice(first, last + 1) if last - first < len(self.field) else self.field

    def field_of(self, z: Array) -> Array:
        return z[:, self._columns]

    def coefficients(self, solve: Solve, h: Array) -> tuple[Array, Array]:
        """Of the `features`, and the log prior of h."""
        solved = [solve(self.joined(h, probe)) for probe in self.probes]
        logs, prior = np.array([own.log_likelihood for own in solved]), solved[0].prior
        weights = logs.T @ self.unmixing.T
        return weights, log_normal(h) if prior is None else prior[:, self.hypers].sum(axis=1)

    def given(self, solve: Solve, h: Array) -> FieldPosterior:
        """Where the model fails, it is the field's prior."""
        weights, log_prior = self.coefficients(solve, h)
        works: Any = np.isfinite(weights).all(axis=1)
        weights = np.where(works[:, None], weights, 0.0)
        constant, slope, curvature = np.split(weights, [1, 1 + len(self.slopes)], axis=1)
        pull, precision = slope @ self.slopes, 1 + np.maximum(curvature @ self.curvatures, 0.0)
        mean, log_determinant = pull / precision, np.log(precision).sum(axis=1)
        at_zero = np.where(works, constant[:, 0], -np.inf)
        return FieldPosterior(mean, precision, log_determinant, at_zero, log_prior)

    def marginal(self, solve: Solve, h: Array) -> tuple[Array, Array]:
        """log L, over the field's prior; and the log prior of h."""
        mean, precision, log_determinant, at_zero, log_prior = self.given(solve, h)
        peak = at_zero + _dots(mean * precision, mean) / 2
        # Where the noise is nothing beside the data or the field, rounding could make a false mode.
        size = np.maximum(np.abs(at_zero), precision.max(axis=1))
        if (rows := np.isfinite(at_zero) & (size > CANCELLING)).any():
            x = mean[rows] if self.basis is None else product(mean[rows], self.basis)
            peak[rows] = solve(self.joined(h[rows], x)).log_likelihood - _dots(x, x) / 2
        return peak - log_determinant / 2, log_prior

    def draw(self, solve: Solve, h: Array, normals: Array) -> tuple[Array, Array]:
        """Whole latent vectors, from standard normals for the field; and their `log_tilt`."""
        given, u = self.given(solve, h), self.along(normals)
        y = given.mean + u / np.sqrt(given.precision)
        x = y if self.basis is None else normals + product(y - u, self.basis)
        return self.joined(h, x), given.log_tilt(y)

    def log_tilt(self, solve: Solve, z: Array) -> Array:
        """log(its density / the field's prior)."""
        return self.given(solve, z[:, self.hypers]).log_tilt(self.along(self.field_of(z)))
