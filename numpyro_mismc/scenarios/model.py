"""A scenario as a model with no data, whose prior is a fit's posterior."""

import functools
import zlib
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import ndtr
from numpyro.primitives import Messenger

from ..arrays import Array
from ..errors import MISMCError
from ..model.data import hidden_normal
from ..results.labels import stored_name


class Fitted(NamedTuple):
    """What a scenario takes from a fit."""

    draws: Mapping[str, Array]
    observed: Collection[str]  # the stored names of its data's sites


class _FromDraw(Messenger):
    """Give the sites that a fit has the values of one of its draws, and leave out any data.

    New readings and discrete sites cannot be latents, so they are simulated from this `key`.
    """

    def __init__(self, fitted: Fitted, row: Any, key: jax.Array, used: set[str]) -> None:
        super().__init__()
        (self._draws, self._observed), self._row, self._key, self._used = fitted, row, key, used

    def _value(self, name: str, law: Any, shape: tuple[int, ...]) -> Any:
        """Where latents grow with a level, those that the draws lack come from their prior."""
        value = jnp.asarray(self._draws[name])[self._row]
        if value.ndim != len(shape):
            raise MISMCError(f"Site {name!r} has the shape {shape}, but {value.shape} in the fit.")
        shared = tuple(map(slice, np.minimum(shape, value.shape)))
        if value[shared].shape == shape:
            return value[shared]
        finer = numpyro.sample(f"<mismc:finer>{name}", law)
        return jnp.asarray(finer).at[shared].set(value[shared])

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "sample":
            return
        name, law, shape = msg["name"], msg["fn"], msg["kwargs"]["sample_shape"]
        if msg["is_observed"]:
            msg["stop"] = True
        if msg["value"] is not None:
            return
        if name in self._draws:
            self._used.add(name)
            value = self._value(name, law, (*shape, *law.shape()))
        elif stored_name(name) in self._observed or law.support.is_discrete:
            value = law.sample(jax.random.fold_in(self._key, zlib.crc32(name.encode())), shape)
        else:
            return
        plates = msg["cond_indep_stack"]
        msg.clear()
        msg.update(name=name, cond_indep_stack=plates, type="deterministic", value=value)


def over_draws(
    model: Callable[..., Any], fitted: Fitted, weights: Array, used: set[str]
) -> Callable[..., Any]:
    """One latent picks a draw, with these chances. `used` gets the names of the sites it fills."""
    ends = np.cumsum(weights)[:-1] / weights.sum()

    @functools.wraps(model, updated=())
    def scenario(*args: Any, **kwargs: Any) -> Any:
        latent = jax.lax.stop_gradient(hidden_normal("draw"))
        key = jax.random.key(jax.lax.bitcast_convert_type(latent, jnp.int64))
        with _FromDraw(fitted, (ndtr(latent) > ends).sum(), key, used):
            return model(*args, **kwargs)

    return scenario
