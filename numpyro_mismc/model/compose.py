"""One model from a prior, a likelihood and a quantity of interest."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpyro
from numpyro import handlers

from ..errors import OptionError

Function = Callable[..., Any]


def _call(function: Function, lead: tuple[Any, ...], args: Any, kwargs: Any, named: Any) -> Any:
    """Call with all the data if the function requires more, else with those that it names."""
    own = list(inspect.signature(function).parameters.values())[len(lead) :]
    needed = [p for p in own if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    if any(p.name not in named or p.kind is p.POSITIONAL_ONLY for p in needed):
        return function(*lead, *args, **kwargs)
    return function(*lead, **{p.name: named[p.name] for p in own if p.name in named})


def compose(
    *, prior: Function, likelihood: Function | None = None, qoi: Function | None = None
) -> Function:
    """Make one model from three NumPyro functions.

    Args:
        prior: `prior()` samples the latents and returns them, in any structure.
        likelihood: `likelihood(latents, *data)` holds the observed sites.
        qoi: `qoi(latents)` records deterministic sites, or returns a dict of named quantities,
            or one array, which is named "qoi".

    `prior` and `qoi` also receive the data that they name as `likelihood` does, or all of the
    data if they require other parameters.
    """
    for name, part in (("prior", prior), ("likelihood", likelihood), ("qoi", qoi)):
        if not callable(part) and (part is not None or name == "prior"):
            raise OptionError(f"compose needs a function for `{name}`, not {part!r}.")

    parameters = list(inspect.signature(likelihood).parameters.values())[1:] if likelihood else []
    names = [parameter.name for parameter in parameters]

    def model(*args: Any, **kwargs: Any) -> Any:
        named = {**dict(zip(names, args, strict=False)), **kwargs}
        latents = _call(prior, (), args, kwargs, named)
        if likelihood is not None:
            likelihood(latents, *args, **kwargs)
        if qoi is not None:
            with handlers.trace() as recorded:
                result = _call(qoi, (latents,), args, kwargs, named)
            if not isinstance(result, Mapping):
                result = {} if recorded or result is None else {"qoi": result}
            for name, value in result.items():
                if name not in recorded:
                    numpyro.deterministic(name, value)
        return latents

    if likelihood is not None:  # lets `fit` spread a mapping over the likelihood's data
        model.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return model
