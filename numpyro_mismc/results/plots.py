"""Plots of the computation, which need only the result. Each returns its matplotlib axes."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..arrays import TINY, Array
from ..errors import MISMCError
from ..storage.result import group, optional_group
from .comparison import by_level
from .figures import as_text, panels, picked
from .labels import element_places

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _increments(result: Any, quantity: str | None, refined: bool = True) -> xr.Dataset:
    table = result if isinstance(result, xr.Dataset) else group(result, "increments")
    if refined and not table.sizes["direction"]:
        raise MISMCError("This plot shows levels, and the model declares none with mismc.level.")
    return table.sel(quantity=picked(quantity, table["quantity"].values.tolist()))


def _whole_ticks(*axes: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    for axis in axes:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def plot_lattice(result: Any, quantity: str | None = None, axes: Any = None) -> Array:
    """Each index's share of the work, and of a quantity's sampling variance.

    With three or more directions there is one row for each pair, summed over the others.
    """
    from matplotlib.colors import LogNorm

    table = _increments(result, quantity)
    names, levels = table["direction"].values, table["level"].values
    work = (table["cost"] * table["particles"]).values
    variance = ((table.get("weight", 1.0) * table["mcse"]) ** 2).values
    titled = {
        "Share of the work": work,
        f"Share of the variance of {as_text(table['quantity'].item())}": variance,
    }
    pairs = list(itertools.combinations(range(len(names)), 2))
    axes = panels(axes, max(len(pairs), 1), 2)
    for column, (title, values) in zip(axes.T, titled.items(), strict=True):
        shares = values / max(values.sum(), TINY)
        column[0].set_title(title)
        if not pairs:
            column[0].bar(levels[:, 0], shares)
            column[0].set_xlabel(as_text(names[0]))
            _whole_ticks(column[0].xaxis)
        for ax, pair in zip(column, pairs, strict=False):
            low, cells = levels[:, pair].min(axis=0), levels[:, pair]
            grid = np.zeros(cells.max(axis=0) - low + 1)
            np.add.at(grid, tuple((cells - low).T), np.maximum(shares, 1e-4))
            edges = [
                first - 0.5 + np.arange(n + 1) for first, n in zip(low, grid.shape, strict=True)
            ]
            mesh = ax.pcolormesh(
                *edges, np.ma.masked_equal(grid.T, 0), norm=LogNorm(1e-4, 1), edgecolor="w"
            )
            ax.figure.colorbar(mesh, ax=ax)
            ax.set(xlabel=as_text(names[pair[0]]), ylabel=as_text(names[pair[1]]))
            _whole_ticks(ax.xaxis, ax.yaxis)
    return axes


def plot_rates(result: Any, quantity: str | None = None, axes: Any = None) -> Array:
    """The increments along each direction, with lines of the fitted rates.

    Takes the result of `fit` or of `rates`. The rates are those of all quantities together.
    """
    table = _increments(result, quantity)
    axes, name = panels(axes, 1, 3)[0], as_text(table["quantity"].item())
    depth = table["level"].values - table["start"].values
    titled = (
        (f"|mean| of {name}", np.abs(table["mean"].values), "mean_rate", -1),
        (f"Mean square of {name}", table["mean_square"].values, "variance_rate", -1),
        ("Cost of a particle", table["cost"].values, "cost_rate", 1),
    )
    for ax, (title, values, rate_name, sign) in zip(axes, titled, strict=True):
        for axis, direction in enumerate(table["direction"].values):
            rows = (depth[:, axis] == depth.sum(axis=1)) & (depth[:, axis] > 0) & (values > 0)
            levels, rate = table["level"].values[rows, axis], table[rate_name].values[axis]
            label = f"{as_text(direction)}: " + (
                f"rate {rate:.2f}" if np.isfinite(rate) else "in the noise"
            )
            if np.isfinite(rate) and f"{rate_name}_se" in table:
                label += f" ± {table[f'{rate_name}_se'].values[axis]:.2f}"
            (points,) = ax.plot(levels, values[rows], "os^vDP"[axis], label=label, alpha=0.8)
            if rate_name == "mean_rate":
                error = table["mcse"].values[rows]
                error = [np.minimum(error, 0.9 * values[rows]), error]
                ax.errorbar(
                    levels, values[rows], error, fmt="none", color=points.get_color(), alpha=0.5
                )
            if rows.any() and np.isfinite(rate):
                trust = (table["particles"].values[rows] if sign < 0 else 4.0**levels) ** 0.5
                height = np.average(np.log2(values[rows]) - sign * rate * levels, weights=trust)
                ax.plot(
                    levels, 2 ** (height + sign * rate * levels), color=points.get_color(), lw=1
                )
        ax.set(title=title, xlabel="level")
        if len(shown := np.concatenate([line.get_ydata() for line in ax.lines])):
            ax.set(ylim=(shown.min() / 4, shown.max() * 4), yscale="log")
        ax.legend()
        _whole_ticks(ax.xaxis)
    return axes


def plot_history(result: Any, quantity: str | None = None, ax: Any = None) -> "Axes":
    """The estimate after each round against the cost so far, within 1.96 mcse plus the bias."""
    table = group(result, "history")
    places = element_places(table)
    name = picked(quantity, sorted(places, key=places.__getitem__))
    own = table["estimate"].isel(element=places[name])
    mean, mcse, bias = own.transpose("stat", "round").values
    ax, cost, reach = panels(ax, 1, 1).item(), table["cost"].values, 1.96 * mcse + bias
    ax.fill_between(cost, mean - reach, mean + reach, alpha=0.2, linewidth=0)
    ax.errorbar(cost, mean, reach, fmt="o-", capsize=3)
    ax.set(xscale="log", xlim=(cost[0] / 10, cost[-1] * 10), xlabel="cost (operations)")
    ax.set_title(f"Running estimate of {as_text(name)}")
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def plot_by_level(result: Any, quantity: str | None = None, ax: Any = None) -> "Axes":
    """One number as each fixed level would have given it, beside its continuum value.

    Several directions rise together from their starts. The bars are 95% intervals of each level's
    own error, and the band is that of the continuum value.
    """
    table = by_level(result)
    elements = element_places(group(result, "levels"))
    name = picked(quantity, sorted(elements, key=elements.__getitem__))
    table = (table if name in table.index else by_level(result, name)).loc[name]
    levels = table.index.to_frame().to_numpy()
    depth = levels - levels[0]
    diagonal = (depth == np.minimum(depth.max(axis=1)[:, None], depth.max(axis=0))).all(axis=1)
    table, levels, ax = table[diagonal], levels[diagonal], panels(ax, 1, 1).item()
    continuum, reach = table["continuum"].iloc[0], 1.96 * table["continuum_error"].iloc[0]
    ax.axhspan(continuum - reach, continuum + reach, color="C1", alpha=0.2, linewidth=0)
    ax.axhline(continuum, color="C1", label="continuum")
    places, bars = np.arange(len(table)), 1.96 * table["error_mcse"]
    ax.errorbar(places, table["mean"], bars, fmt="o-", capsize=3, label="fixed level")
    ax.set_xticks(places, [",".join(map(str, level)) for level in levels])
    ax.set(
        xlabel=f"level ({as_text(', '.join(table.index.names))})", title=f"{as_text(name)} by level"
    )
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend()
    return ax


def plot_tempering(result: Any, axes: Any = None) -> Array:
    """The temperatures, and each index's lowest effective sample share and acceptance rate."""
    table, axes = _increments(result, None, refined=False), panels(axes, 1, 3)[0]
    labels = [",".join(map(str, level)) or "-" for level in table["level"].values]
    temperatures = np.nan_to_num(table["temperature"].values)
    for row in np.unique(temperatures, axis=0):
        axes[0].plot(np.arange(1, 1 + np.count_nonzero(row)), row[row > 0], "o-")
    single = temperatures.shape[1] == 1
    axes[0].set(title="Temperature", xlabel="stage", yscale="linear" if single else "log")
    _whole_ticks(axes[0].xaxis)
    for ax, name, title in zip(
        axes[1:], ("ess", "acceptance"), ("Effective share", "Acceptance"), strict=True
    ):
        ax.bar(range(len(labels)), np.nan_to_num(table[name].values))
        every = slice(None, None, 1 + len(labels) // 20)
        ax.set_xticks(
            range(len(labels))[every],
            labels[every],
            rotation=90 * (len(labels[0]) > 2),
            fontsize="small",
        )
        ax.set(title=title, ylim=(0, 1.03), xlabel=as_text(", ".join(table["direction"].values)))
    if np.isnan(table["acceptance"]).all():
        axes[2].text(0.5, 0.5, "no moves were needed", ha="center", transform=axes[2].transAxes)
    return axes


def plot_emulator(result: Any, axes: Any = None) -> Array:
    """Emulated against solved values, at points that the emulator had not learned from."""
    if (table := optional_group(result, "emulator")) is None:
        solves = optional_group(result, "solves")
        why = "the model has no black box" if solves is None else solves.attrs["emulator"]
        raise MISMCError(f"This result has no emulator ({why}).")
    left, right = axes = panels(axes, 1, 2)[0]
    left.plot(*(table[f"{own}_outputs"].values.ravel() for own in ("solved", "emulated")), ".")
    solved, emulated = (table[f"{own}_log_likelihood"].values for own in ("solved", "emulated"))
    for index, level in enumerate(table["level"].values):
        rows = (table["point_index"].values == index) & np.isfinite(solved + emulated)
        name = f"level {','.join(map(str, level))}: " if len(level) else ""
        label = f"{name}weights' sd {table['weight_sd'].values[index]:.2g}"
        right.plot(solved[rows], emulated[rows], "os^vDP"[index % 6], label=label, alpha=0.6)
    for ax, title in ((left, "Outputs"), (right, "Log likelihood")):
        low = min(ax.dataLim.x0, ax.dataLim.y0) if np.isfinite(ax.dataLim.x0) else 0.0
        ax.axline((low, low), slope=1, color="0.5", lw=1, zorder=0)
        ax.set(title=f"{title} at held-out points", xlabel="solved", ylabel="emulated")
    right.legend(fontsize="small")
    return axes
