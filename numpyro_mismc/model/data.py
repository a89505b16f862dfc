"""The user's model together with its data."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from ..errors import OptionError
from ..solvers.ledger import Ledger
from ..solvers.seeds import seeded_by
from .correction import Correction
from .extrapolation import Extrapolation
from .levels import at_level, pinned_levels
from .opened import Emulators


def hidden_normal(name: str) -> Any:
    """A standard normal latent of the library's own, which no result shows."""
    return numpyro.sample(f"<mismc:{name}>", dist.Normal())


def as_array(value: Any) -> Any:
    """Numeric lists, Series and DataArrays as NumPy arrays; anything else unchanged."""
    if type(value) is dict:
        return {key: as_array(item) for key, item in value.items()}
    if isinstance(value, list) or (hasattr(value, "to_numpy") and not hasattr(value, "columns")):
        try:
            array = np.asarray(value)
        except (ValueError, TypeError):  # ragged, or holding traced values
            return value
        if array.dtype.kind in "biufc":
            return array
    return value


def _widened(value: Any) -> Any:
    if type(value) is dict:
        return {key: _widened(item) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value)(map(_widened, value))
    narrow = isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype == np.float32
    return value.astype(np.float64) if narrow else value


@dataclass(frozen=True)
class BoundModel:
    """A model and the arguments it is called with."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    general: frozenset[str] = frozenset()  # latents of which only `log_prob` is to be trusted
    correction: Correction | None = None
    extrapolation: Extrapolation | None = None
    emulators: Emulators | None = None  # for its black boxes
    cost_rates: tuple[float | None, ...] = ()  # as timed, by direction
    ledger: Ledger = field(default_factory=Ledger)
    stochastic: bool = False  # whether any of its black boxes takes a seed

    def __call__(self) -> Any:
        with seeded_by(hidden_normal("seeds") if self.stochastic else 0.0):
            return self.function(*self.args, **self.kwargs)

    def with_arrays(self) -> "BoundModel":
        """The same call, with array-like data converted to arrays, and float32 to float64."""
        args, kwargs = tuple(map(as_array, self.args)), as_array(self.kwargs)
        return replace(self, args=_widened(args), kwargs=_widened(kwargs))


def bind(
    model: Callable[..., Any], data: tuple[Any, ...], model_kwargs: Mapping[str, Any] | None
) -> BoundModel:
    """Attach the data. One mapping keyed by the model's parameter names is spread as keywords."""
    if not callable(model):
        raise OptionError(f"The model must be a NumPyro function, not {type(model).__name__}.")
    if not isinstance(model_kwargs, Mapping | None):
        raise OptionError(f"`model_kwargs` must be a dict, not {type(model_kwargs).__name__}.")
    kwargs = dict(model_kwargs or {})
    signature = inspect.signature(model)
    first = data[0] if len(data) == 1 else None
    if isinstance(first, Mapping) and set(first) <= set(signature.parameters):
        if twice := sorted(set(first) & set(kwargs)):
            raise OptionError(
                f"{twice} appear in both the data and `model_kwargs`. Give each once."
            )
        data, kwargs = (), {**first, **kwargs}
    pins = pinned_levels()  # by `at_level` around the call, which no worker would see
    return BoundModel(at_level(model, **pins) if pins else model, data, kwargs)
