"""Whether the model fits its data, from the residuals that a result holds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ..arrays import Array
from ..storage.result import group, optional_group
from .labels import element_names

FEWEST_PAIRS = 4  # of neighbouring readings, for a correlation
FEWEST_FOR_TAILS = 20  # readings, from which the test of their kurtosis holds its level
ALARM = 0.01  # the chance that `diagnose` finds any fault with a model that is right
REMEDIES = {
    "size": "The noise's scale is wrong, or the model cannot follow the data.",
    "correlation": "The readings count as more information than they hold, so the posterior is too "
    "narrow. Give the noise a correlation, or mend the model.",
    "tails": "Large residuals are too common. Give the noise heavier tails, or a varying scale.",
    "worst": "Check that reading, or give the noise heavier tails.",
}
Row = tuple[str, float, float, str]  # the check, its value, its p-value, and where it was found


def _two_sided(below: Array, above: Array) -> float:
    return min(2 * float(min(below.mean(), above.mean())), 1.0)


def _checks(site: xr.DataArray) -> Iterator[Row]:
    """Each draw gives an exact p-value. Their mean is what Rubin calls the posterior one."""
    scores = site.values.astype(float)
    flat = scores.reshape(len(scores), -1)
    if not (count := (counted := np.isfinite(flat).all(axis=0)).sum()):
        return
    squares = np.nansum(flat**2, axis=1)
    if site.attrs["independent"]:
        chances = stats.chi2.cdf(squares, count), stats.chi2.sf(squares, count)
        yield "size", np.sqrt(squares.mean() / count), _two_sided(*chances), ""
    if site.attrs["independent"] and count >= FEWEST_FOR_TAILS:
        heavy = stats.kurtosistest(flat[:, counted], axis=1, alternative="greater").pvalue
        yield "tails", stats.kurtosis(flat[:, counted], axis=1).mean(), heavy.mean(), ""
    for axis, dim in enumerate(site.dims[1:] if site.attrs["independent"] else (), start=1):
        along = np.moveaxis(scores, axis, 1)
        products = (along[:, 1:] * along[:, :-1]).reshape(len(scores), -1)
        if (pairs := np.isfinite(products[0]).sum()) >= FEWEST_PAIRS:
            lag_one = np.nanmean(products, axis=1) / (squares / count)
            chances = stats.norm.cdf(lag_one * pairs**0.5), stats.norm.sf(lag_one * pairs**0.5)
            yield f"correlation along {dim}", lag_one.mean(), _two_sided(*chances), ""
    worst = int(np.nanargmax(np.abs(flat.mean(axis=0))))
    chance = np.minimum(2 * count * stats.norm.sf(np.nanmax(np.abs(flat), axis=1)), 1.0).mean()
    names = element_names(str(site.name), [site.indexes[dim].astype(str) for dim in site.dims[1:]])
    yield "worst reading", flat[:, worst].mean(), chance, names[worst]


def misfit(result: Any) -> pd.DataFrame:
    """Test the residuals of each observed site. A small `p_value` says that the model is wrong.

    A residual is a reading's distance from its prediction, in standard deviations of the noise.
    Under any other likelihood it is the normal score with the same tail probability.

    Args:
        result: What `fit` returned, or that read back from netCDF.

    Returns:
        A row for each site and check. The `value` of "size" is the residuals' root mean square, and
        should be near 1. That of "correlation along" an axis is between neighbours, and should be
        near 0. So should that of "tails", their excess kurtosis. That of "worst reading" is the
        largest residual, and `where` names it.
    """
    sites = group(result, "residuals").data_vars
    rows = [(name, *row) for name, site in sites.items() for row in _checks(site)]
    columns = ["site", "check", "value", "p_value", "where"]
    return pd.DataFrame(rows, columns=columns).set_index(["site", "check"])


def model_findings(result: Any) -> dict[str, str]:
    """Messages on the model itself by the name of their check; none that the result cannot tell."""
    found = {}
    if optional_group(result, "residuals") is not None:
        table = misfit(result)
        found["misfit"] = " ".join(
            f"The residuals of {site!r} fail the check of their {check}: it is {row['value']:.2g}"
            f"{' at ' * bool(row['where'])}{row['where']} (p = {row['p_value']:.1g}). "
            f"{REMEDIES[check.split()[0]]}"
            for (site, check), row in table[table["p_value"] * len(table) < ALARM].iterrows()
        )
    if (prior := optional_group(result, "prior_sample")) is not None:
        found["piled_on_bound"] = " ".join(
            f"Site {name!r} is piled on {site.attrs['piled_on']}. The data ask for a value there "
            "or beyond, so check the prior and the model."
            for name, site in prior.data_vars.items()
            if "piled_on" in site.attrs
        )
    return found
