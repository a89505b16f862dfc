"""Scrambled Sobol points. Each scramble is an independent, unbiased replicate."""

from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ..arrays import Array

REPLICATES = 32
DIMENSIONS = 32  # later inputs are pseudo-random
BITS = 30


def sobol_points(size: int, first: int, count: int, scramble: np.random.Generator) -> Array:
    """Points `first` onward of one scramble: a uniform column, then up to `size` normal ones."""
    engine = qmc.Sobol(1 + min(size, DIMENSIONS), bits=BITS, rng=scramble)
    if first:
        engine.fast_forward(first)
    points = engine.random(count) + 0.5 / 2**BITS  # cell centres, so never 0
    points[:, 1:] = ndtri(points[:, 1:])
    return points


def points_each(islands: Any) -> Any:
    """Points in each scramble: a power of two that leaves 32 to 63 scrambles, once there are 32."""
    return 2 ** np.floor(np.log2(np.maximum(islands // REPLICATES, 1))).astype(np.int64)
