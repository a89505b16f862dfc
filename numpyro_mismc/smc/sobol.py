"""Scrambled Sobol points. Each scramble is an independent, unbiased replicate."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ..arrays import Array, stream

REPLICATES = 32  # scrambles at least; fewer give a rough error bar, and more lose the rate
DIMENSIONS = 32  # later inputs are pseudo-random
BITS = 30  # SciPy's default
KEPT_POINTS = 64  # of each scramble, cached, as most increments need no more


def _cells(seed: int, scramble: int, width: int, first: int, count: int) -> Array:
    engine = qmc.Sobol(width, bits=BITS, rng=stream(seed, "scramble", scramble))
    if first:
        engine.fast_forward(first)
    return (engine.random(count) * 2**BITS).astype(np.int64)


@lru_cache(maxsize=4 * REPLICATES)
def _first_cells(seed: int, scramble: int, width: int) -> Array:
    return _cells(seed, scramble, width, 0, KEPT_POINTS)


def sobol_points(
    seed: int, term: object, scramble: int, size: int, first: int, count: int
) -> Array:
    """Points `first` onward of one scramble: a uniform column, then up to `size` normal ones.

    Scrambling is dear, so terms share it. Each adds its own digital shift, which makes it
    unbiased whatever the scramble, and so leaves the terms' errors uncorrelated.
    """
    width = 1 + min(size, DIMENSIONS)
    if first + count <= KEPT_POINTS:
        cells = _first_cells(seed, scramble, width)[first : first + count]
    else:
        cells = _cells(seed, scramble, width, first, count)
    shift = stream(seed, term, scramble).integers(2**BITS, size=width)
    points = ((cells ^ shift) + 0.5) / 2**BITS  # cell centres, so never 0
    points[:, 1:] = ndtri(points[:, 1:])
    return points


def points_each(islands: Any) -> Any:
    """Points in each scramble: a power of two that leaves 32 to 63 scrambles, once there are 32."""
    return 2 ** np.floor(np.log2(np.maximum(islands // REPLICATES, 1))).astype(np.int64)
