"""Unconstrained coordinates for one latent site.

Where a prior is a known function of standard normal variables, those variables are its
coordinates. The prior is then exactly N(0, I): it can be drawn without compiling anything, pCN
applies to it, and hierarchical priors come out non-centred. Every other
prior uses NumPyro's bijection to its support, with the Jacobian counted in the prior.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr, ndtr
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import Transform

from .bounds import in_logs
from .mixture_priors import is_invertible, quantile

FromNormal = Callable[[jax.Array], jax.Array]


def _odd(magnitude: FromNormal, z: jax.Array) -> jax.Array:
    """Extend a map of z >= 0 by symmetry, which keeps both tails accurate."""
    sign = jnp.where(z < 0, -1.0, 1.0)
    return sign * magnitude(sign * z)


_FROM_NORMAL: dict[type, Callable[[Any, jax.Array], jax.Array]] = {
    dist.Normal: lambda d, z: d.loc + d.scale * z,
    dist.MultivariateNormal: lambda d, z: d.loc + jnp.einsum("...ij,...j->...i", d.scale_tril, z),
    dist.GaussianRandomWalk: lambda d, z: jnp.expand_dims(d.scale, -1) * jnp.cumsum(z, axis=-1),
    dist.Uniform: lambda d, z: d.low + (d.high - d.low) * ndtr(z),
    dist.Exponential: lambda d, z: -log_ndtr(-z) / d.rate,
    dist.Laplace: lambda d, z: d.loc + d.scale * _odd(lambda a: -math.log(2) - log_ndtr(-a), z),
    dist.Cauchy: lambda d, z: d.loc + d.scale * _odd(lambda a: 1 / jnp.tan(jnp.pi * ndtr(-a)), z),
    dist.HalfCauchy: lambda d, z: d.scale / jnp.tan(jnp.pi / 2 * ndtr(-z)),
}


def unwrapped(prior: Distribution) -> Distribution:
    """The distribution under any `expand` and `to_event`."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


def from_normal(prior: Distribution) -> FromNormal | None:
    """The shape-preserving map that turns standard normals into `prior`, if one is known."""
    prior = unwrapped(prior)
    if (known := _FROM_NORMAL.get(type(prior))) is not None:
        return lambda z: known(prior, z)
    if is_invertible(prior):
        return partial(quantile, prior)
    if (
        isinstance(prior, dist.TransformedDistribution)
        and type(prior).sample is dist.TransformedDistribution.sample
        and prior.base_dist.shape() == prior.shape()
        and (base := from_normal(prior.base_dist)) is not None
    ):
        chain = dist.transforms.ComposeTransform(list(prior.transforms))
        return lambda z: jnp.asarray(chain(base(z)))
    return None


def log_volume(prior: Distribution, z: jax.Array) -> jax.Array:
    """log |d value / dz| of `from_normal`, found without the prior's own density."""
    prior = unwrapped(prior)
    if type(prior) is dist.MultivariateNormal:
        diagonal = jnp.diagonal(prior.scale_tril, axis1=-2, axis2=-1)
        return jnp.log(jnp.broadcast_to(diagonal, z.shape)).sum()
    if type(prior) is dist.GaussianRandomWalk:
        return jnp.log(jnp.broadcast_to(jnp.expand_dims(prior.scale, -1), z.shape)).sum()
    if not isinstance(prior, dist.TransformedDistribution):
        slope = jax.jvp(from_normal(prior), (z,), (jnp.ones_like(z),))[1]  # type: ignore[arg-type]
        return jnp.log(jnp.abs(slope)).sum()
    to_base = from_normal(prior.base_dist)
    assert to_base is not None
    chain, base = dist.transforms.ComposeTransform(list(prior.transforms)), to_base(z)
    stretch = jnp.asarray(chain.log_abs_det_jacobian(base, chain(base)))
    batch = z.shape[: z.ndim - chain.domain.event_dim]
    return log_volume(prior.base_dist, z) + jnp.broadcast_to(stretch, batch).sum()


def is_foreign(prior: Distribution) -> bool:
    """Whether it, or a distribution that it is built from, is of a class outside NumPyro."""
    parts = jax.tree.leaves(vars(prior), is_leaf=lambda node: isinstance(node, Distribution))
    inner = (part for part in parts if isinstance(part, Distribution))
    return not type(prior).__module__.startswith("numpyro.") or any(map(is_foreign, inner))


def constrain(prior: Distribution, transform: Transform, z: jax.Array) -> tuple[Any, jax.Array]:
    """The site's value, and its log prior density in z, shared out over the coordinates."""
    value = transform(z)
    if (exact := in_logs(prior)) is not None:
        return jnp.maximum(value, jnp.finfo(z.dtype).tiny), exact.log_density(z)
    density = jnp.asarray(prior.log_prob(value))
    jacobian = jnp.asarray(transform.log_abs_det_jacobian(z, value))
    density += jacobian.sum(range(density.ndim, jacobian.ndim))
    event = z.shape[density.ndim :]
    share = density.reshape(density.shape + (1,) * len(event)) / max(math.prod(event), 1)
    return value, jnp.broadcast_to(share, z.shape)
