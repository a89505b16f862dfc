"""Where each reading falls in its own distribution, given the latents. This runs under a trace.

If the model is right, and the latents are a draw of the posterior, those places are independent and
uniform. So they test any likelihood alike (Johnson's pivotal discrepancy measures).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular

REPLICAS = 4  # of the data, for each draw, that show the predictive band
RANKED = 31  # of them, where a reading's rank among those must stand for a distribution function
_WRAPPERS = dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution
_NORMALS = dist.MultivariateNormal, dist.LowRankMultivariateNormal

# JAX takes seconds to compile these samplers, so SciPy gets their parameters, under its own names.
_IN_SCIPY: dict[str, tuple[Any, Callable[[Any], tuple[Any, ...]]]] = {
    "norm": ((dist.Normal, *_NORMALS), lambda d: (d.mean, jnp.sqrt(d.variance))),
    "t": (dist.StudentT, lambda d: (d.df, d.loc, d.scale)),
    "gamma": (dist.Gamma, lambda d: (d.concentration, 0.0, 1 / d.rate)),
    "beta": (dist.Beta, lambda d: (d.concentration1, d.concentration0)),
    "poisson": (dist.Poisson, lambda d: (d.rate,)),
    "nbinom": (dist.GammaPoisson, lambda d: (d.concentration, d.rate / (1 + d.rate))),
    "binom": (
        (dist.BinomialLogits, dist.BinomialProbs),
        lambda d: (jnp.astype(d.total_count, int), d.probs),
    ),
}


def _by_sampling(law: Any, value: jax.Array, key: jax.Array) -> dict[str, Any]:
    """The chances `below` and `at` each reading, and some `replicas`."""
    try:
        atom = jnp.exp(law.log_prob(value)) if law.support.is_discrete else 0.0
        exact = None if law.event_shape else (law.cdf(value) - atom, atom)
    except (NotImplementedError, ImportError):
        exact = None
    whole = law.expand(value.shape[: value.ndim - law.event_dim])
    replicas = whole.sample(key, (REPLICAS if exact else RANKED,))
    ranks = (replicas < value).sum(axis=0), (replicas == value).sum(axis=0) + 1
    below, at = exact or (own / (RANKED + 1) for own in ranks)
    return {"below": below, "at": at, "replicas": replicas[:REPLICAS], "tied": law.event_dim > 0}


def _placed(law: Any, value: jax.Array, seed: jax.Array) -> dict[str, Any]:
    for family, (kinds, parameters) in _IN_SCIPY.items():
        if isinstance(law, kinds) and type(law).__module__.startswith("numpyro."):
            found = {"scipy": {family: [jnp.broadcast_to(v, value.shape) for v in parameters(law)]}}
            if not isinstance(law, _NORMALS):
                return found
            solve = jnp.vectorize(partial(solve_triangular, lower=True), signature="(n,n),(n)->(n)")
            return found | {"whitened": solve(law.scale_tril, value - law.loc)}
    return _by_sampling(law, value, jax.random.key(seed))


def placed(site: dict[str, Any], seed: jax.Array) -> dict[str, Any]:
    """What `_by_sampling` gives, or a SciPy family's parameters; and which readings are `counted`.

    A multivariate normal adds its `whitened` residuals. Those of others may be `tied` together.
    It is empty if the distribution cannot be sampled in the shape of the data.
    """
    law, value, counted = site["fn"], jnp.asarray(site["value"]), jnp.asarray(True)
    while isinstance(law, _WRAPPERS):
        mask = vars(law).get("_mask", True)  # which has no public accessor
        counted &= jnp.reshape(mask, jnp.shape(mask) + (1,) * law.event_dim)
        law = law.base_dist
    try:
        return _placed(law, value, seed) | {"counted": jnp.broadcast_to(counted, value.shape)}
    except (NotImplementedError, ValueError):
        return {}
