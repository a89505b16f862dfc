"""Two questions that a result can answer: which model, and how wrong was a fixed level?"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from ..arrays import Array
from ..errors import MISMCError, MISMCWarning, OptionError
from ..storage.result import group, optional_group
from .labels import element_places

SAME_DATA = 1e-6  # relative; one model may have had its data in float32


def _observations(result: Any) -> Array | None:
    """All the observed numbers, sorted, since models may name and arrange their sites freely."""
    if (observed := optional_group(result, "observed_data")) is None:
        return None
    values = np.concatenate([v.values.ravel().astype(float) for v in observed.data_vars.values()])
    return np.sort(values[~np.isnan(values)])


def _check_data(results: Mapping[str, Any]) -> None:
    data = {name: _observations(result) for name, result in results.items()}
    known = [(name, values) for name, values in data.items() if values is not None]
    for name, values in known[1:]:
        first, theirs = known[0]
        if values.shape != theirs.shape or not np.allclose(values, theirs, SAME_DATA, 0.0):
            raise MISMCError(
                f"{first!r} and {name!r} were fitted to different data ({len(theirs)} and "
                f"{len(values)} observations), so their evidences cannot be compared. Observe the "
                "same numbers, in the same units, in both."
            )
    if unknown := [name for name, values in data.items() if values is None]:
        warnings.warn(
            f"{unknown} have no site with `obs`, so nothing shows that the data are the same.",
            MISMCWarning,
            stacklevel=3,
        )


def compare(results: Mapping[str, Any]) -> pd.DataFrame:
    """Log evidence, log Bayes factors and model probabilities, the best model first.

    Each has an `_error` column: the root of mcse^2 + bias^2, carried over from the evidences.
    Bayes factors are against the best model, and the models are equally probable beforehand.

    Args:
        results: What `fit` returned for each model, by name. All must be of the same data.
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise OptionError("compare needs a dict of two or more results, as {'name': idata, ...}.")
    rows = {name: group(r, "evidence")["log_evidence"].to_series() for name, r in results.items()}
    table = pd.DataFrame(rows).T.sort_values("mean", ascending=False, kind="stable")
    if failed := table.index[table["mean"].isna()].tolist():
        raise MISMCError(f"The log evidence of {failed} is NaN. See mismc.diagnose.")
    _check_data(results)
    mean, error = table["mean"].to_numpy(), np.hypot(table["mcse"], table["bias"]).to_numpy()
    probability = softmax(mean)
    slopes = np.diag(probability) - np.outer(probability, probability)
    columns = {
        "log_evidence": mean,
        "log_evidence_error": error,
        "log_bayes_factor": mean - mean[0],
        "log_bayes_factor_error": np.append(0.0, np.hypot(error[1:], error[0])),
        "probability": probability,
        "probability_error": np.sqrt(slopes**2 @ error**2),
    }
    return pd.DataFrame(columns, table.index.rename("model"))


def by_level(result: Any, var_names: str | list[str] | None = None) -> pd.DataFrame:
    """Each quantity as a fixed level would have given it, beside its continuum value.

    One row for each element and level, from the start level up. `mean` and `mcse` are the level's,
    and `error` is its mean less `continuum`, with its own `error_mcse`. All of them draw on the
    pilot's increments too, so `continuum` may differ from `summary` within their errors.

    Args:
        result: What `fit` returned, or that read back from netCDF.
        var_names: Sites, or elements such as "x[0]". By default all those of up to 64 numbers.
    """
    directions = group(result, "increments")["direction"].values.tolist()
    if not directions:
        raise MISMCError("by_level shows levels, and the model declares none with mismc.level.")
    if (solves := optional_group(result, "solves")) and solves.emulator == "uncorrected":
        raise MISMCError("This result is uncorrected, so the errors of its levels are unknown.")
    if optional_group(result, "levels") is None:
        raise MISMCError("This result was stored without its `levels` group. Fit it again.")
    levels = group(result, "levels")
    places = element_places(levels)
    elements = levels.get("label", levels["element"]).values.tolist()
    names = [var_names] if isinstance(var_names, str) else var_names or elements
    chosen = {
        n: [n] if n in places else [e for e in elements if e.startswith(f"{n}[")] for n in names
    }
    if unknown := [name for name, found in chosen.items() if not found]:
        raise OptionError(f"`var_names` has {unknown}, but the elements are {elements[:20]}.")
    index = pd.MultiIndex.from_arrays(levels["level"].values.T, names=directions)
    frames = {}
    for element in dict.fromkeys(e for found in chosen.values() for e in found):
        own = levels["estimate"].isel(element=places[element])
        table = pd.DataFrame(own.values, index, own["stat"].values)
        finest = table.iloc[-1]
        frames[element] = table.assign(
            continuum=finest["mean"] - finest["error"],
            continuum_error=np.hypot(finest["mcse"], finest["error_mcse"]),
        )
    return pd.concat(frames, names=["element"])
