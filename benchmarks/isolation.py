"""Run a measurement in a fresh process, so that nothing is compiled or cached beforehand."""

import gc
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def uncharged(core: int | None, function: Callable[..., Any], *args: Any) -> Any:
    if core is not None:
        os.sched_setaffinity(0, {core})
    # No one is charged for imports. xarray puts off its own until it is first used.
    import arviz  # noqa: F401
    import xarray

    xarray.Variable("x", [0])
    gc.collect()
    return function(*args)


def fresh(function: Callable[..., Any], *args: Any, core: int | None = None) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(uncharged, core, function, *args).result()
