"""NumPyro's NUTS, really run to a given error: two chains, one on each core.

It is compiled once, for warm-up and sampling together, and is stopped as soon as its own effective
sample sizes meet the error. The time spent on finding those is not charged.
"""

import math
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS, init_to_median

from .study import Row

CHAINS, WARMUP, BLOCK = 2, 500, 100


def _shortfall(draws: Mapping[str, np.ndarray], shares: Mapping[str, float]) -> float:
    """The largest variance of a site's mean over what is allowed, by root mean square as `tol`."""
    ratios = []
    for name, share in shares.items():
        variance = draws[name].var(axis=(0, 1))
        size = effective_sample_size(draws[name])
        size = np.where(size > 0, size, draws[name].shape[1] * CHAINS * 3)
        ratios.append(np.mean(variance / size) / (share**2 * np.mean(variance)))
    return float(np.max(ratios))


def run_nuts(
    model: Callable[..., Any],
    data: tuple[Any, ...],
    shares: Mapping[str, float],
    dense: bool,
    limit: float,
) -> Row:
    """Seconds until each site's mcse is its share of its sd.

    A run that passes `limit`, or is bound to by far, is stopped, and its time is projected.
    """
    numpyro.enable_x64()
    numpyro.enable_validation(False)
    began, uncharged = time.perf_counter(), 0.0
    kernel = NUTS(model, dense_mass=dense, init_strategy=init_to_median)
    keys = jax.random.split(jax.random.key(0), CHAINS)
    states = list(map(jax.jit(lambda key: kernel.init(key, WARMUP, None, data, {})), keys))
    constrain = kernel.postprocess_fn(data, {})

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, data, {})
        sites = constrain(state.z)
        return state, {name: sites[name] for name in shares}

    block = (
        jax.jit(lambda state: jax.lax.scan(step, state, length=BLOCK)).lower(states[0]).compile()
    )
    pool = ThreadPoolExecutor(CHAINS)
    kept: list[Any] = []
    warm, next_look, projected = 0.0, 2, math.inf
    for number in range(10**6):
        ends = list(pool.map(lambda state: jax.block_until_ready(block(state)), states))
        states = [state for state, _ in ends]
        seconds = time.perf_counter() - began - uncharged
        if number < WARMUP // BLOCK:
            warm = seconds
        else:
            kept.append({name: np.stack([own[name] for _, own in ends]) for name in shares})
        if seconds > limit:
            break
        if len(kept) >= next_look:
            draws = {name: np.concatenate([part[name] for part in kept], axis=1) for name in shares}
            if (shortfall := _shortfall(draws, shares)) <= 1:
                means = {name: values.mean(axis=(0, 1)).tolist() for name, values in draws.items()}
                return {"seconds": seconds, "draws": CHAINS * BLOCK * len(kept), "means": means}
            projected = warm + (seconds - warm) * shortfall
            if len(kept) >= 5 and projected > 2 * limit:
                break
            next_look = math.ceil(1.03 * len(kept))
            uncharged = time.perf_counter() - began - seconds
    return {"seconds": max(projected, seconds), "stopped at": seconds}
