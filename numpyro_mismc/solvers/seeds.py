"""The seeds of stochastic simulators, as functions of one standard normal latent.

A fit then integrates over them as over any latent, and the corners of an increment share them.
"""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from .user_side import SEED, WHOLE

BITS = 31  # which every generator takes, and every float64 holds exactly
GOLDEN = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio: a product with it mixes all bits upward

_source: ContextVar[tuple[Any, Iterator[int]] | None] = ContextVar("mismc_seeds", default=None)


@contextmanager
def seeded_by(latent: Any) -> Iterator[None]:
    """During one run of a model."""
    token = _source.set((latent, itertools.count(1)))
    try:
        yield
    finally:
        _source.reset(token)


def _next_seed(traced: bool) -> Any:
    """Outside a fit it comes from NumPyro's `seed` handler, or for plain numbers from chance."""
    if (source := _source.get()) is None:
        if traced:
            return jax.random.randint(numpyro.prng_key(), (), 0, 2**24)  # type: ignore[arg-type]
        return np.random.default_rng().integers(2**24)  # which a float32 holds
    latent, calls = source
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(latent), jnp.uint64)
    bits = (bits ^ np.uint64(next(calls) * GOLDEN % 2**64)) * np.uint64(GOLDEN)
    return ((bits ^ (bits >> 32)) * np.uint64(GOLDEN)) >> (64 - BITS)


def with_seed(parameters: Any) -> dict[str, Any]:
    """A solver's inputs as a dict that holds the seed too, so that stores keep that."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(parameters))
    named = parameters if isinstance(parameters, Mapping) else {WHOLE: parameters}
    return {**named, SEED: _next_seed(traced)}
