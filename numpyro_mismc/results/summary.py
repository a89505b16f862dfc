"""The result as a table."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import OptionError
from ..storage.result import group, optional_group
from .labels import RESERVED, element_names
from .tables import STATS


def _prior_sds(result: Any) -> dict[Any, Any]:
    """The `prior` group, if it was asked for, adds the sites that take a solve."""
    draws = optional_group(result, "prior") or group(result, "prior_sample")
    sds = draws.std([dim for dim in draws.dims if dim in RESERVED], ddof=1)
    return {site: own.values for site, own in sds.items()}


def summary(
    result: Any, var_names: str | list[str] | None = None, *, prior: bool = False
) -> pd.DataFrame:
    """The mean, sd, mcse and bias of each quantity and of the log evidence, one row an element.

    Quantiles and tail probabilities that `fit` was asked for follow, without an sd.

    Args:
        result: What `fit` returned, or that read back from netCDF.
        var_names: The sites to show. By default all.
        prior: Whether to add `prior_sd`, from draws of the prior. A site that takes a solve has one
            only if the fit had `extra_groups=["prior"]`.
    """
    arrays = {**group(result, "estimates").data_vars, **group(result, "evidence").data_vars}
    names = [var_names] if isinstance(var_names, str) else var_names or list(map(str, arrays))
    if unknown := [name for name in names if name not in arrays]:
        raise OptionError(f"`var_names` has {unknown}, but the estimates are {list(arrays)}.")
    frames, prior_sds = [], _prior_sds(result) if prior else {}
    for name in names:
        array = arrays[name].transpose("stat", ...).sel(stat=STATS)
        rows = element_names(name, [array[dim].values for dim in array.dims[1:]])
        frames.append(pd.DataFrame(array.values.reshape(len(STATS), -1).T, rows, STATS))
        if prior:
            frames[-1].insert(
                2, "prior_sd", np.ravel(prior_sds.get(name, np.full(len(rows), np.nan)))
            )
    for kind, label in (
        ("quantiles", "{name} quantile {at:g}"),
        ("exceedance", "P({name} > {at:g})"),
    ):
        for site, array in (optional_group(result, kind) or {}).items():
            if site in names:
                rows = [label.format(name=site, at=at) for at in array[array.dims[1]].values]
                frames.append(
                    pd.DataFrame(np.insert(array.values, 1, np.nan, axis=0).T, rows, STATS)
                )
    return pd.concat(frames)
