"""`predict`: fit a scenario that has no data, and add the error of the draws that it is given."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..api import fit
from ..errors import MISMCError, OptionError
from ..execution.session import running
from ..goal import Goal
from ..options import require_count
from ..results.samples import posterior_samples
from ..storage.result import optional_group
from .errors import BATCHES, add_errors, inherited
from .model import Fitted, over_draws

DEFAULT_TOL = 0.03  # about the error that a fit's 1,000 draws leave anyway
FEWEST_DRAWS = 400  # of the scenario, which show how its quantities follow the fit's latents


def _sites_taken(
    model: Callable[..., Any], fitted: Fitted, data: tuple[Any, ...], model_kwargs: Any
) -> list[str]:
    """From a trace of the scenario, which takes no solve."""
    if not callable(model):
        raise OptionError(f"The scenario must be a NumPyro function, not {type(model).__name__}.")
    draws, scenario = fitted.draws, over_draws(model, fitted, np.ones(2), used := set[str]())
    with running(scenario, data, model_kwargs, None, False) as runner:
        structure = runner.problem.at(runner.problem.start).structure
    if hidden := sorted({*structure.factors, *(structure.layout.shapes.keys() & draws.keys())}):
        raise MISMCError(
            f"predict cannot reach the sites {hidden}, which are inside a scan or a cond. Sample "
            "the fit's latents before it, and leave out the observations."
        )
    if not used:
        raise MISMCError(f"The scenario samples none of the fit's sites, which are {list(draws)}.")
    return sorted(used)


def predict(
    result: Any,
    model: Callable[..., Any],
    *data: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    tol: float | Mapping[str, float] | None = None,
    max_solves: int | None = None,
    exceedance: Mapping[str, float | Sequence[float]] | None = None,
    quantiles: Mapping[str, float | Sequence[float]] | None = None,
    draws: int = 1000,
    **options: Any,
) -> Any:
    """Forecast a scenario under a fit's posterior, in the scenario's own continuum limit.

    Args:
        result: What `fit` returned, or that read back from netCDF. It must have draws.
        model: The scenario, a NumPyro model. A site that it samples under a name of the fit's takes
            its values from the posterior, and any other from its own prior. Its observed sites are
            left out, so the fit's own model will do. Given None for its data, it forecasts new
            readings. It may have its own levels and black boxes.
        *data: The scenario's arguments.
        model_kwargs: Further keywords for it.
        tol: As in `fit`, for the error that this call adds. Default 0.03.
        max_solves: As in `fit`.
        exceedance: Thresholds by scalar site, for tail probabilities with errors.
        quantiles: Probabilities by scalar site, for quantiles with errors.
        draws: Of the scenario, in its `posterior` group. At least 400.
        **options: Any other keywords of `fit`.

    Returns:
        A result laid out like a fit's. Its `mcse` and `bias` include what the fit's draws leave.
        To lower them, raise `draws` in the fit and tighten `tol` here. Its log evidence is 0.
    """
    require_count("draws", draws, least=FEWEST_DRAWS)
    goal, posterior = (
        Goal(quantiles=quantiles or {}, exceedance=exceedance or {}),
        posterior_samples(result),
    )
    if (count := len(next(iter(posterior.values())))) < BATCHES:
        raise MISMCError(f"predict needs a fit with {BATCHES} draws or more, not {count}.")
    fitted = Fitted(posterior, set(map(str, optional_group(result, "observed_data") or ())))
    given = inherited(result, posterior, _sites_taken(model, fitted, data, model_kwargs))
    taken = fitted._replace(draws={name: posterior[name] for name in given.names})
    options |= {"quantiles": quantiles, "exceedance": exceedance, "max_solves": max_solves}
    options["tol"] = DEFAULT_TOL if tol is None and "num_particles" not in options else tol
    scenario = over_draws(model, taken, given.weights, set())
    found = fit(scenario, *data, model_kwargs=model_kwargs, draws=draws, **options)
    add_errors(found, given, posterior_samples(found), goal)
    found["estimates"].attrs["from_the_fit"] = ", ".join(given.names)
    return found
