"""One model from a prior, a likelihood and a quantity of interest."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpyro
from numpyro import handlers

from ..errors import OptionError

Function = Callable[..., Any]


def _call(function: Function, lead: tuple[Any, ...], args: Any, kwargs: Any) -> Any:
    """Call with the data if the function has parameters left for them."""
    if len(inspect.signature(function).parameters) <= len(lead) and not any(
        parameter.kind is parameter.VAR_POSITIONAL
        for parameter in inspect.signature(function).parameters.values()
    ):
        return function(*lead)
    return function(*lead, *args, **kwargs)


def compose(
    *, prior: Function, likelihood: Function | None = None, qoi: Function | None = None
) -> Function:
    """Make one model from three NumPyro functions.

    Args:
        prior: `prior()` samples the latents and returns them, in any structure.
        likelihood: `likelihood(latents, *data)` holds the observed sites.
        qoi: `qoi(latents)` records deterministic sites, or returns a dict of named quantities,
            or one array, which is named "qoi".

    `prior` and `qoi` also receive the data if they have parameters for them.
    """
    for name, part in (("prior", prior), ("likelihood", likelihood), ("qoi", qoi)):
        if not callable(part) and (part is not None or name == "prior"):
            raise OptionError(f"compose needs a function for `{name}`, not {part!r}.")

    def model(*args: Any, **kwargs: Any) -> Any:
        latents = _call(prior, (), args, kwargs)
        if likelihood is not None:
            _call(likelihood, (latents,), args, kwargs)
        if qoi is not None:
            with handlers.trace() as recorded:
                result = _call(qoi, (latents,), args, kwargs)
            if not isinstance(result, Mapping):
                result = {} if recorded or result is None else {"qoi": result}
            for name, value in result.items():
                if name not in recorded:
                    numpyro.deterministic(name, value)
        return latents

    if likelihood is not None:  # lets `fit` spread a mapping over the likelihood's data
        parameters = list(inspect.signature(likelihood).parameters.values())
        model.__signature__ = inspect.Signature(parameters[1:])  # type: ignore[attr-defined]
    return model
