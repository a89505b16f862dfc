"""Project the time of a peer on a solver so dear that its warm-up alone would take hours.

The peer runs on a coarse level, whose posterior has the same shape, and its solves are counted.
That count is priced at the time of a gradient on the level that is wanted, with every core busy.
"""

import math
import os
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import numpyro

from numpyro_mismc.execution.blas import single_threaded_blas

from ..study import Row
from .hamiltonian import ENSEMBLE
from .stopwatch import CORES, Peer, timed
from .target import Target

SOLVES_PER_DRAW = 0.1  # of a peer's, that may be for its sites; they are not charged
TIMED_SECONDS = 1.0
LAST_LOOK = 1.1  # times its limit, for a peer to end the block that it is in


@single_threaded_blas()
def seconds_each(arguments: tuple[Any, ...], levels: Mapping[str, int], gradient: bool) -> float:
    """Of one solve or gradient: alone or in a batch, whichever is less.

    It confines its process to one core, where no idle thread's spinning is counted.
    """
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    numpyro.enable_x64()
    target, best = Target(arguments, levels, {}), math.inf
    function = jax.jit(jax.vmap((jax.grad if gradient else lambda f: f)(target.log_density)))
    for rows in (1, ENSEMBLE):
        z = jax.vmap(target.draw_prior)(jax.random.split(jax.random.key(0), rows))
        function(z).block_until_ready()
        began, clock, calls = time.process_time(), time.perf_counter(), 0
        while time.perf_counter() - clock < TIMED_SECONDS:
            calls += len(function(z).block_until_ready())
        best = min(best, (time.process_time() - began) / calls)
        if best > TIMED_SECONDS / ENSEMBLE:  # a batch would no longer fit in cache
            break
    return best


def counted(
    peer: Peer,
    arguments: tuple[Any, ...],
    levels: Mapping[str, int],
    shares: Mapping[str, float],
    limit: float,
    most: float,
) -> Row:
    """The peer's solves on each core, as `timed` measures or projects its time.

    At `limit` seconds or `most` solves it is left running, and its count so far is a lower bound.
    """
    (model, *data), ticks = arguments, list[None]()

    def counting(*data: Any) -> None:
        with numpyro.handlers.trace() as sites:
            model(*data)
        latent = next(site["value"] for site in sites.values() if site["type"] == "sample")
        jax.debug.callback(lambda _: ticks.append(None), latent.ravel()[0])

    def so_far() -> float:
        return len(ticks) * (1 - SOLVES_PER_DRAW) / CORES

    deadline = time.monotonic() + LAST_LOOK * limit
    run = ThreadPoolExecutor(1).submit(timed, peer, (counting, *data), levels, shares, limit)
    while not wait([run], timeout=0.1).done:
        if so_far() > most or time.monotonic() > deadline:
            return {"solves": so_far(), "at least": True}
    row = run.result()
    if not row.get("stopped at", True):  # it does not apply
        return {}
    rest = row["seconds"] / row.get("stopped at", row["seconds"])  # infinite during warm-up
    return {"solves": so_far() * (rest if rest < math.inf else 1), "at least": rest == math.inf}
