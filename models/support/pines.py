"""What the three models of the Finnish pines share: the data, the prior and the quadrature."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro import handlers

import numpyro_mismc as mismc

from .csv_table import TableError, read_table

CSV = Path(__file__).parents[1] / "data" / "finnish_pines.csv"
WINDOW = (-5.0, 5.0, -8.0, 2.0)  # x from, x to, y from, y to


def read_points(path: str | Path = CSV, window: tuple[float, ...] = WINDOW) -> np.ndarray:
    """The columns x_m and y_m, scaled from the window to the unit square."""
    table = read_table(path, ["x_m", "y_m"])
    low, high = np.array(window[::2]), np.array(window[1::2])
    if not (low < high).all():
        raise TableError(f"The window {window} is empty. Give XMIN XMAX YMIN YMAX.")
    points = (table.to_numpy() - low) / (high - low)
    for line in table.index[((points < 0) | (points > 1)).any(axis=1)]:
        raise TableError(f"{path}, line {line}: the point lies outside the window {window}.")
    return points


def field(variance: float, knee: float, smoothness: float, start: int) -> mismc.fields.Field:
    """Mode k has the variance theta2 / prod_i (theta3 + k_i^2)^((r + 1) / 2), on [0, 2]^2."""

    def spectrum(w1: np.ndarray, w2: np.ndarray) -> np.ndarray:
        product = (knee + (w1 / np.pi) ** 2) * (knee + (w2 / np.pi) ** 2)
        return 4 * variance / product ** ((smoothness + 1) / 2)

    levels = [mismc.level("z1", start=start), mismc.level("z2", start=start)]
    return mismc.fields.gaussian_field("xi", spectrum, levels, period=2.0)


def unit_square(x: mismc.fields.Field) -> jax.Array:
    """The field on its matching grid, over [0, 1]^2 with the edges."""
    values = x.grid()
    return values[: values.shape[0] // 2 + 1, : values.shape[1] // 2 + 1]


def integral(values: Any, side: float = 1.0) -> jax.Array:
    """The trapezoidal rule over [0, side]^2, from values on the unit square."""
    rules = []
    for points in values.shape:
        nodes = np.linspace(0, 1, points)
        rules.append(((nodes < side) / 2 + ((nodes > 0) & (nodes <= side)) / 2) / (points - 1))
    return rules[0] @ values @ rules[1]


def draw_field(
    points: np.ndarray, spectrum: tuple[float, float, float], result: Any, ax: Any
) -> None:
    """The trees on the field's posterior mean, which is the field of its coefficients' means."""
    levels = result["diagnostics"]["draws_level"].to_series().to_dict()
    mean = result["posterior"]["xi"].mean(["chain", "draw"]).values
    with mismc.at_level(**levels), handlers.substitute(data={"xi": mean}):
        values = unit_square(field(*spectrum, start=0))
    image = ax.imshow(values.T, origin="lower", extent=(0, 1, 0, 1), cmap="YlGn")
    ax.figure.colorbar(image)
    ax.scatter(*points.T, s=8, color="black", edgecolor="white", linewidth=0.4)
    ax.set_title("Trees, and the mean log intensity")
