"""Priors that pile up at a bound, with their densities and draws in unconstrained coordinates.

Half of Gamma(0.001, 0.001) lies below the least float64, and a third of Beta(0.01, 0.01) rounds to
1. `log_prob` and `sample` see only the rounded value, and would lose that mass. Its log or logit is
an ordinary number.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln


class LogGamma(NamedTuple):
    concentration: Any
    rate: Any

    def log_density(self, z: jax.Array) -> jax.Array:
        scaled = z + jnp.log(self.rate)
        return self.concentration * scaled - jnp.exp(scaled) - gammaln(self.concentration)

    def draw(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        return jax.random.loggamma(key, self.concentration, shape) - jnp.log(self.rate)


class LogitBeta(NamedTuple):
    """Of z - offset."""

    first: Any
    second: Any
    offset: Any = 0.0

    def log_density(self, z: jax.Array) -> jax.Array:
        first, second, u = self.first, self.second, z - self.offset
        constant = gammaln(first + second) - gammaln(first) - gammaln(second)
        return first * log_sigmoid(u) + second * log_sigmoid(-u) + constant

    def draw(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        both = jnp.stack([jnp.broadcast_to(own, shape) for own in self[:2]], axis=-1)
        logs = jax.random.loggamma(key, both)
        return logs[..., 0] - logs[..., 1] + self.offset


def in_logs(prior: Any) -> LogGamma | LogitBeta | None:
    """The law of this prior's coordinates under NumPyro's bijection, if it is one of these."""
    kind = type(prior)
    if kind in (dist.Gamma, dist.Chi2):
        return LogGamma(1.0 * prior.concentration, prior.rate)
    if kind in (dist.Beta, dist.BetaProportion):
        return LogitBeta(1.0 * prior.concentration1, 1.0 * prior.concentration0)
    if kind is dist.Dirichlet:  # each break of the stick is an independent Beta
        own = 1.0 * jnp.asarray(prior.concentration)
        rest = jnp.cumsum(own[..., :0:-1], axis=-1)[..., ::-1]
        return LogitBeta(own[..., :-1], rest, jnp.log(jnp.arange(own.shape[-1] - 1, 0, -1)))
    return None
