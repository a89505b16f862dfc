"""A scenario as a model with no data, whose prior is a fit's posterior."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import ndtr
from numpyro.primitives import Messenger

from ..arrays import Array
from ..errors import MISMCError
from ..model.data import hidden_normal


class _FromDraw(Messenger):
    """Give the sites that a fit has the values of one of its draws, and leave out any data."""

    def __init__(self, draws: Mapping[str, Array], row: Any, used: set[str]) -> None:
        super().__init__()
        self._draws, self._row, self._used = draws, row, used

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
        if msg["type"] == "sample" and msg["is_observed"]:
            msg["stop"] = True
        elif msg["type"] == "sample" and msg["value"] is None and msg["name"] in self._draws:
            name = msg["name"]
            self._used.add(name)
            value = self._value(
                name, msg["fn"], (*msg["kwargs"]["sample_shape"], *msg["fn"].shape())
            )
            kept = {"name": name, "cond_indep_stack": msg["cond_indep_stack"]}
            msg.clear()
            msg.update(kept, type="deterministic", value=value)
        elif msg["type"] == "sample" and msg["value"] is None and msg["fn"].support.is_discrete:
            raise MISMCError(
                f"The scenario's site {msg['name']!r} is discrete, and predict cannot draw it. "
                "Give it any `obs`, so that it is left out, and record its rate or its mean with "
                "numpyro.deterministic."
            )


def over_draws(
    model: Callable[..., Any], draws: Mapping[str, Array], weights: Array, used: set[str]
) -> Callable[..., Any]:
    """One latent picks a draw, with these chances. `used` gets the names of the sites it fills."""
    ends = np.cumsum(weights)[:-1] / weights.sum()

    @functools.wraps(model, updated=())
    def scenario(*args: Any, **kwargs: Any) -> Any:
        row = (ndtr(hidden_normal("draw")) > ends).sum()
        with _FromDraw(draws, row, used):
            return model(*args, **kwargs)

    return scenario
