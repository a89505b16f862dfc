"""Run a measurement in a fresh process, so that nothing is compiled or cached beforehand.

No one is charged for imports. A server does them once, runs nothing in JAX, and forks each process.
"""

import gc
import math
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["numpyro_mismc", "arviz", "dask.array"])


def _finish_imports() -> None:
    """xarray puts off its own until it is first used."""
    import xarray

    xarray.Variable("x", [0])
    gc.collect()


def fresh(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, CONTEXT, _finish_imports) as pool:
        return pool.submit(function, *args).result()


def limited(seconds: float, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
    """The row that the function returns, or one of infinities if it takes over `seconds`."""
    with CONTEXT.Pool(1) as pool:
        pool.apply(_finish_imports)
        try:
            return pool.apply_async(function, args).get(seconds)
        except multiprocessing.TimeoutError:
            return {"seconds": math.inf, "worst": math.inf}
