"""Ridge regression on a solver's outputs, which may fail or blow up at some points.

The last rows are held out to choose the penalty, so they should be independent of the first.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..arrays import TINY, Array

MOST_REGRESSORS = 1024  # more would take more states than a pilot has
HELD_OUT = 0.25  # share of the points, which choose a regression's penalty
FEWEST_HELD_OUT = 16  # with fewer, that choice would be chance
PENALTIES = 10.0 ** np.arange(-12, 1, 0.5)  # of a ridge regression, over its largest eigenvalue
CLOSER = 0.9  # factor on the held-out error that any slopes must gain
WILD = 10.0  # times the size of nine points in ten, beyond which a solver has blown up


def sound_rows(values: Array) -> Array:
    """The rows where no solve has failed or blown up."""
    rows: Array = np.all(np.isfinite(values), axis=1)
    if not rows.any():
        return rows
    sizes = np.abs(values - np.median(values[rows], axis=0)).max(axis=1)
    return sizes <= WILD * np.quantile(sizes[rows], 0.9, method="lower")


def column_scales(columns: Array) -> Array:
    return np.where((sd := columns.std(axis=0)) > 0, sd, 1.0)


def _ridge(regressors: Array, values: Array, penalties: Array) -> Iterator[Array]:
    """The slopes under each penalty."""
    scale = column_scales(regressors)
    offsets = (regressors - regressors.mean(axis=0)) / scale
    squares, axes = np.linalg.eigh(offsets.T @ offsets)
    along = axes.T @ (offsets.T @ (values - values.mean(axis=0)))
    for penalty in penalties:
        shrunk = np.maximum(squares + penalty * squares[-1], TINY)
        yield axes @ (along / shrunk[:, None]) / scale[:, None]


def regression(regressors: Array, values: Array) -> tuple[Array, Array]:
    """Intercepts and slopes. The slopes are zero unless those of the first rows suit the last."""
    x, y = regressors[rows := sound_rows(values)], values[rows]
    slopes, held = np.zeros((x.shape[1], y.shape[1])), math.floor(HELD_OUT * len(x))
    if held >= FEWEST_HELD_OUT and 0 < len(slopes) <= MOST_REGRESSORS:
        fits, last = _ridge(x[:-held], y[:-held], PENALTIES), np.s_[-held:]
        misses = [(y[last] - x[last] @ fit).var(axis=0).sum() for fit in fits]
        if min(misses) < CLOSER**2 * y[last].var(axis=0).sum():
            (slopes,) = _ridge(x, y, PENALTIES[[np.argmin(misses)]])
    return (y - x @ slopes).sum(axis=0) / max(len(y), 1), slopes
