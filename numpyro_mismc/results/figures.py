"""What the plots share."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import OptionError


def panels(given: Any, rows: int, columns: int, each: tuple[float, float] = (4.2, 3.4)) -> Array:
    if given is None:
        import matplotlib.pyplot as plt  # slow to import, and it picks a backend

        size = (each[0] * columns, each[1] * rows)
        given = plt.subplots(rows, columns, figsize=size, layout="constrained")[1]
    if np.size(given) != rows * columns:
        raise OptionError(f"This plot needs {rows} x {columns} axes, not {np.size(given)}.")
    return np.reshape(given, (rows, columns))


def as_text(name: object) -> str:
    """A user's name as a label, with no dollar sign read as mathematics."""
    return str(name).replace("$", r"\$")


def picked(name: str | None, valid: list[str]) -> str:
    """By default the last site, which is most often the quantity of interest."""
    if name is not None and name not in valid:
        shown = valid if len(valid) <= 20 else [*valid[:20], "..."]
        raise OptionError(f"There is no {name!r} to plot. Choose from {shown}.")
    return valid[-1] if name is None else name
