"""The picture that ends each problem: its data and fit, one posterior, and that mean by level."""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import numpyro_mismc as mismc

REPLICATED = ["posterior_predictive"]  # the extra group that `readings` needs
Picture = Callable[[Any], Any]  # from a result to a figure


def beside(draw: Callable[[Any, Any], None] | None, name: str = "phi") -> Picture:
    """`draw(result, ax)` shows the data and the fit. A problem with no data has none."""

    def picture(result: Any) -> Any:
        panels = 3 if draw else 2
        figure, axes = plt.subplots(1, panels, figsize=(4.3 * panels, 3.7), layout="constrained")
        if draw:
            draw(result, axes[0])
        mismc.plot_marginal(result, name, ax=axes[-2])
        mismc.plot_by_level(result, name, ax=axes[-1])
        return figure

    return picture


def readings(
    x: Any, series: Any = "", site: str = "y", name: str = "phi", **settings: Any
) -> Picture:
    """The readings against `x`, on their 95% predictive intervals, in a colour for each series."""

    def draw(result: Any, ax: Any) -> None:
        y = result["observed_data"][site].values
        replicated = np.concatenate(result["posterior_predictive"][site].values)
        low, middle, high = np.quantile(replicated, [0.025, 0.5, 0.975], axis=0)
        places, labels = np.broadcast_to(x, y.shape), np.broadcast_to(series, y.shape)
        for label in dict.fromkeys(labels.ravel()):
            own = labels == label
            bars = [(middle - low)[own], (high - middle)[own]]
            ax.errorbar(places[own], middle[own], bars, fmt="_", alpha=0.7, lw=3, label=label)
        ax.plot(places.ravel(), y.ravel(), "k.", label="readings", zorder=3)
        ax.set(title="Readings and 95% predictive intervals", **settings)
        ax.legend(fontsize="small")

    return beside(draw, name)
