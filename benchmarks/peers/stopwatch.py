"""Run a peer until its own error bars meet the target. The time spent on finding those is free.

A peer yields after each piece of work: None while it warms up, and then a function that gives its
`Estimate` so far. It must do nothing between yields.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size

from numpyro_mismc.execution.blas import single_threaded_blas

from ..study import Row
from .target import Target

CORES = 2
LOOK_EVERY = 1.03  # growth of the work between looks, so that a peer overshoots by little
STEADY = 5  # estimates, from which their projection is trusted
Sites = Mapping[str, np.ndarray]


class Estimate(NamedTuple):
    means: Sites
    squared_shares: Mapping[str, float]  # mcse^2 / sd^2 of each site, by mean squares as in `tol`
    work: float = math.nan  # solves, each weighted by 2^level; for peers without gradients


Steps = Iterator[Callable[[], Estimate] | None]
Peer = Callable[[Target], Steps]


def from_chains(blocks: Sequence[Sites]) -> Estimate:
    """Each block holds arrays of shape (chains, draws, ...)."""
    means, squares = {}, {}
    for name in blocks[0]:
        draws = np.concatenate([block[name] for block in blocks], axis=1)
        variance, size = draws.var(axis=(0, 1)), effective_sample_size(draws)
        size = np.where(size > 0, size, 3 * math.prod(draws.shape[:2]))  # antithetic chains
        means[name] = draws.mean(axis=(0, 1))
        squares[name] = float(np.mean(variance / size) / np.mean(variance))
    return Estimate(means, squares)


@single_threaded_blas()  # as in `fit`; spinning threads would slow a solver that calls LAPACK
def timed(
    peer: Peer,
    arguments: tuple[Any, ...],
    levels: Mapping[str, int],
    shares: Mapping[str, float],
    limit: float,
) -> Row:
    """A run that passes `limit` seconds, or is bound to by far, is stopped and projected."""
    numpyro.enable_x64()
    numpyro.enable_validation(False)
    began, free = time.perf_counter(), 0.0
    warm, estimates, next_look, projected = 0.0, 0, 1, math.inf
    seconds = 0.0
    for estimate in peer(Target(arguments, levels, shares, limit)):
        seconds = time.perf_counter() - began - free
        if estimate is None:
            warm = seconds
        elif (estimates := estimates + 1) >= next_look:
            means, squares, work = estimate()
            shortfall = np.max([squares[name] / share**2 for name, share in shares.items()])
            if shortfall <= 1:
                listed = {name: np.asarray(mean).tolist() for name, mean in means.items()}
                return {"seconds": seconds, "work": work, "means": listed}
            projected = warm + (seconds - warm) * np.nan_to_num(shortfall, nan=math.inf)
            if estimates >= STEADY and projected > 2 * limit:
                break
            next_look = math.ceil(LOOK_EVERY * estimates)
            free = time.perf_counter() - began - seconds
        if seconds > limit:
            break
    return {"seconds": max(projected, seconds), "stopped at": seconds}
