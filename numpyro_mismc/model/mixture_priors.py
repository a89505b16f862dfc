"""A prior that is a mixture, as a function of a standard normal: its quantile at Phi(z).

Each component then takes up its own share of z, however narrow it is. So a spike beside a slab is
no needle that a sampler must find, and needs no step size of its own.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import ndtr

SYMMETRIC = dist.Normal, dist.Laplace, dist.Cauchy, dist.Logistic  # so both tails are exact
WITH_A_CDF = *SYMMETRIC, dist.LogNormal, dist.Gamma, dist.Exponential, dist.HalfNormal, dist.Weibull
# The quantile is sought as sinh(t) for |t| up to this, which reaches 1e19. These halvings find t to
# 1e-10, and a step of Newton's method does the rest.
REACH, HALVINGS = 45.0, 40


def _components(prior: Any) -> list[Any]:
    return list(getattr(prior, "component_distributions", None) or [prior.component_distribution])


def is_invertible(prior: dist.Distribution) -> bool:
    """Whether it is a mixture of scalars with one support, and with distribution functions."""
    if type(prior) not in (dist.MixtureSameFamily, dist.MixtureGeneral):
        return False
    kinds = [type(own) for own in _components(prior)]
    return all(
        kind in WITH_A_CDF and (kind in SYMMETRIC) == (kinds[0] in SYMMETRIC) for kind in kinds
    )


def _excess(prior: Any, x: jax.Array, z: jax.Array) -> jax.Array:
    """F(x) - Phi(z), from the tail that z is in."""
    tails, together = [], isinstance(prior, dist.MixtureSameFamily)
    for own in _components(prior):
        at, upper = (v[..., None] if together else v for v in (x, z > 0))
        if isinstance(own, SYMMETRIC):
            tail = own.cdf(jnp.where(upper, 2 * own.loc - at, at))
        else:
            tail = jnp.where(upper, 1 - own.cdf(at), own.cdf(at))
        tails.append(tail if together else tail[..., None])
    tail = (jnp.concatenate(tails, axis=-1) * prior.mixing_distribution.probs).sum(axis=-1)
    sign = jnp.where(z > 0, -1.0, 1.0)
    return sign * (tail - ndtr(sign * z))


def quantile(prior: Any, z: jax.Array) -> jax.Array:
    """Its derivatives, by z and by the prior's parameters, are those of the last step alone."""
    (fixed, at), bijection = jax.lax.stop_gradient((prior, z)), dist.biject_to(prior.support)

    def halved(t: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
        return t - step * jnp.sign(_excess(fixed, bijection(jnp.sinh(t)), at)), None

    t = jax.lax.scan(halved, 0 * at, REACH / 2 ** jnp.arange(1.0, HALVINGS + 1))[0]
    x = bijection(jnp.sinh(t))
    change = _excess(prior, x, z) * jnp.exp(-fixed.log_prob(x))
    # Between components that lie far apart there is no density to divide by.
    return x - jnp.where(jnp.abs(change) < 1e-6 * (1 + jnp.abs(x)), change, 0.0)
