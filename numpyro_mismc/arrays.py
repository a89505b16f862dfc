"""Type aliases and the keyed random streams that every layer shares."""

import hashlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Rng = np.random.Generator
Level = tuple[int, ...]  # one entry for each direction of refinement
Workload = Mapping[Level, float]  # solves wanted at each level, which decide how it is compiled
NORMAL_IQR = 1.35  # standard deviations between the quartiles
TINY = 1e-290  # stands for zero in a divisor or under a logarithm
ROUNDING = 1e-13  # relative error of a solve, under which an increment is no increment
HUGE = 1e100  # stands for an infinite change in log L, and can still be squared
LARGE_PRODUCT = 1e9  # multiplications, which take long enough to share between threads
PRODUCT_PIECES = 4  # however many cores there are, so that the rounding is the same


def digest(*labels: object) -> str:
    """A short name for values whose `repr` identifies them."""
    return hashlib.blake2b(repr(labels).encode(), digest_size=10).hexdigest()


def stream(seed: int, *labels: object) -> Rng:
    """The generator that belongs to `labels`, whichever thread or process asks for it."""
    return np.random.Generator(np.random.SFC64(int(digest(seed, *labels), 16)))


def shifted(level: Level, axis: int, steps: int = 1) -> Level:
    """`level` moved by `steps` along one direction."""
    return (*level[:axis], level[axis] + steps, *level[axis + 1 :])


def distinct_rows(z: Array) -> Array:
    """One of each set of particles that are copies. A few coordinates tell them apart."""
    return np.unique(z[:, :4].sum(axis=1), return_index=True)[1]


def product(left: Array, right: Array) -> Array:
    """left @ right. BLAS has one thread during a fit, so a large one is shared out here."""
    if left.size * right.shape[1] < LARGE_PRODUCT:
        return left @ right
    result = np.empty((len(left), right.shape[1]))
    ends = np.linspace(0, right.shape[1], PRODUCT_PIECES + 1).astype(int)

    def fill(columns: slice) -> None:
        np.matmul(left, right[:, columns], out=result[:, columns])

    with ThreadPoolExecutor(PRODUCT_PIECES) as pool:
        list(pool.map(fill, map(slice, ends[:-1], ends[1:])))
    return result


def finite(change: Array) -> Array:
    """A change in log L with NaN, as from one zero likelihood to another, taken as none."""
    return np.clip(np.nan_to_num(change), -HUGE, HUGE)


def likelihood_ratio(change: Array) -> Array:
    return np.exp(np.minimum(change, 200.0))  # which can still be squared


def spread(gaps: Array) -> float:
    """Like a standard deviation, but a few failed solves cannot decide it."""
    low, high = np.quantile(finite(gaps), [0.1, 0.9])
    return float(high - low) / 2.56  # the standard deviations between those of a normal
