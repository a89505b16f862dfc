"""Plots of the posterior and of the fit to the data. Each returns its matplotlib axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..arrays import Array
from ..errors import OptionError
from ..storage.result import group, optional_group
from .figures import as_text, panels, picked
from .labels import RESERVED, element_names
from .summary import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BINS = 30
WIDEST = 2.0  # times the range of the draws, that is shown of the prior on each side of them


def _columns(draws: xr.Dataset | None) -> dict[str, Array]:
    """Each element's draws, by its name."""
    columns: dict[str, Array] = {}
    for name, site in (draws or {}).items():
        names = element_names(str(name), [site[d].values for d in site.dims if d not in RESERVED])
        columns |= dict(
            zip(names, site.values.reshape(-1, len(names)).T.astype(float), strict=True)
        )
    return columns


def plot_marginal(result: Any, quantity: str | None = None, ax: Any = None) -> "Axes":
    """The posterior draws of one number, with its prior and its continuum mean.

    Args:
        result: What `fit` or `predict` returned.
        quantity: Such as "phi" or "x[0]". By default the last site.
        ax: The matplotlib axes to draw on.
    """
    posterior = group(result, "posterior")
    columns = _columns(posterior[list(group(result, "estimates").data_vars)])
    name = picked(quantity, list(columns))
    ax, row = panels(ax, 1, 1).item(), summary(result).loc[name]
    values, level = columns[name][np.isfinite(columns[name])], as_text(posterior.attrs["level"])
    label = f"posterior draws at {level}" if level else "posterior draws"
    ax.hist(values, BINS, density=True, alpha=0.5, label=label)
    priors = _columns(optional_group(result, "prior")) | _columns(
        optional_group(result, "prior_sample")
    )
    if name in priors and len(values) and (reach := WIDEST * np.ptp(values)):
        low, high = np.nanquantile(priors[name], [0.001, 0.999])
        low, high = (
            min(max(low, values.min() - reach), values.min()),
            max(min(high, values.max() + reach), values.max()),
        )
        counts, edges = np.histogram(priors[name], BINS, (low, high))
        ax.stairs(counts / len(priors[name]) / np.diff(edges), edges, color="0.3", label="prior")
    error = 1.96 * row["mcse"] + row["bias"]
    known = 0 < error < np.inf and row["mean"]
    digits = int(np.clip(np.log10(abs(row["mean"]) / error), 0, 9)) + 2 if known else 5
    label = f"mean {row['mean']:.{digits}g}\n(numerical error {error:.2g})"
    ax.axvline(row["mean"], color="C3", label=label)
    ax.set(title=as_text(name), yticks=[], ylim=(0, 1.4 * ax.get_ylim()[1]))
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    ax.legend(fontsize="small", loc="upper right")
    return ax


def plot_fit(result: Any, var_names: str | list[str] | None = None, axes: Any = None) -> Array:
    """The data in their 90% predictive band, above their residuals, for each observed site.

    Args:
        result: What `fit` returned. Numbers or dates among its `coords` become the horizontal axis.
        var_names: The observed sites to show. By default the first four.
        axes: Matplotlib axes to draw on: two rows, and a column for each site.
    """
    residuals, valid = group(result, "residuals"), list(group(result, "residuals").data_vars)
    names = [var_names] if isinstance(var_names, str) else var_names or valid[:4]
    if unknown := [name for name in names if name not in valid]:
        raise OptionError(f"`var_names` has {unknown}, but the observed sites are {valid}.")
    axes = panels(axes, 2, len(names), (max(8 / len(names), 4.2), 2.6))
    for name, (above, below) in zip(names, axes.T, strict=True):
        site, band = residuals[name], group(result, "predictive_band")[name].values.reshape(3, -1)
        scores, data = site.values.mean(axis=0).ravel(), group(result, "observed_data")[name].values
        if data.size < scores.size:  # its masked readings have been dropped, for ArviZ's sake
            data, kept = np.full(scores.size, np.nan), data.ravel()
            data[np.isfinite(scores)] = kept
        x, label = np.arange(scores.size), "reading"
        if site.ndim == 2 and site[site.dims[1]].dtype.kind in "iufM":
            x, label = site[site.dims[1]].values, as_text(site.dims[1])
        order = np.argsort(x)
        above.fill_between(x[order], *band[::2, order], alpha=0.3, lw=0, label="90% band")
        above.plot(x[order], band[1, order], lw=1, label="median")
        above.plot(x, data.ravel(), "k.", ms=3, label="data")
        above.set_title(as_text(name))
        above.legend(fontsize="small")
        below.axhspan(-2, 2, color="0.9")
        below.plot(x[order], scores[order], "k.-", ms=3, lw=0.5)
        below.set(xlabel=label, ylabel="residual, in sds of the noise")
        below.sharex(above)
    return axes
