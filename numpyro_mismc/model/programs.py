"""Traced programs, their compiled batches, and the bounded cache that holds those."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from ..arrays import Array
from . import jaxprs
from .black_box import BlackBox

CACHE_SIZE = 256
# Compilation is most of a short fit. These halve it, and leave the programs no slower.
QUICK_COMPILATION: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,  # the cores are busy already
}
# A third of that again, for a program that runs two to six times slower.
DRAFT_COMPILATION: dict[str, Any] = {"xla_backend_optimization_level": 0}
_cache: OrderedDict[Hashable, Future[Any]] = OrderedDict()
_cache_lock = threading.Lock()
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# A program that splits a batch of factorisations holds one of XLA's threads while it waits for the
# others. If all of them do so at once, none is left for the work, and the process hangs.
_splitting = threading.Semaphore(max(CORES - 1, 1))


class Program:
    """A pure function of one particle. Its constants are explicit, as the first argument."""

    def __init__(self, closed: Any, tree: Any, boxes: tuple[BlackBox, ...]) -> None:
        self.closed, self.tree, self.boxes = closed, tree, boxes
        # Copied, so that changing an array in place cannot reach a fit that is under way.
        self.constants = [
            jax.device_put(c if isinstance(c, jax.Array) else np.array(c)) for c in closed.consts
        ]
        self.key = (jaxprs.identity(closed), tree)

    def __call__(self, constants: Sequence[Any], *inputs: Any) -> Any:
        return self.tree.unflatten(jax.core.eval_jaxpr(self.closed.jaxpr, constants, *inputs))


def _with_options(lowered: Any, draft: bool) -> Any:
    """Compile, leaving out any option that this version of XLA complains of."""
    options = QUICK_COMPILATION | (DRAFT_COMPILATION if draft else {})
    if jax.default_backend() != "cpu":
        options = {}
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            known = {name: value for name, value in options.items() if name not in str(error)}
            if known == options:
                raise
            options = known


def _leaving_a_thread(executable: Any) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        with _splitting:
            return jax.block_until_ready(executable(*args))

    return call


def by_row(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `function(shared, *row)` into a function of a batch of rows."""
    return lambda shared, *rows: jax.vmap(function, (None, *(0 for _ in rows)))(shared, *rows)


def _compiled(
    key: Hashable, function: Callable[..., Any], shared: Any, rows: Any, draft: bool
) -> Any:
    """`function(shared, *rows)`, compiled; one thread compiles, others wait."""
    leaves, tree = jax.tree.flatten((shared, rows))
    types = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
    key = (key, tree, types, draft)
    with _cache_lock:
        mine = key not in _cache
        slot = _cache.setdefault(key, Future())
        _cache.move_to_end(key)
        while len(_cache) > CACHE_SIZE:
            _cache.popitem(last=False)
    if mine:
        try:
            traced = jax.jit(function).trace(shared, *rows)
            executable = _with_options(traced.lower(), draft)
            splits = jaxprs.splits_batches(traced.jaxpr)
            slot.set_result(_leaving_a_thread(executable) if splits else executable)
        except BaseException as error:
            with _cache_lock:
                _cache.pop(key, None)
            slot.set_exception(error)
    return slot.result()


def compile_ahead(
    key: Hashable, function: Callable[..., Any], shared: Any, row: Array, chunk: int, draft: bool
) -> None:
    """Compile what `run_in_chunks` will need for rows like this one, and run nothing."""
    _compiled(key, function, shared, [np.broadcast_to(row, (chunk, *row.shape))], draft)


def run_in_chunks(
    key: Hashable,
    function: Callable[..., Any],
    shared: Any,
    rows: Sequence[Array],
    chunk: int,
    boxes: Sequence[BlackBox] = (),
    draft: bool = False,
) -> Any:
    """Call `function(shared, *rows)` on `chunk` rows at a time, and return NumPy arrays.

    `key` must identify the function. The last chunk is padded, so one compilation serves any
    number of rows. Black boxes get NaN as padding, which they skip. A `draft` rounds differently,
    so it never stands in for the full program, nor the full program for it.
    """
    count, executable, parts = len(rows[0]), None, []
    for first in range(0, count, chunk):
        piece = [row[first : first + chunk] for row in rows]
        if missing := chunk - len(piece[0]):
            piece = [np.concatenate([p, np.repeat(p[:1], missing, axis=0)]) for p in piece]
            if boxes:
                piece[0][-missing:] = np.nan
        executable = executable or _compiled(key, function, shared, piece, draft)
        parts.append(executable(shared, *piece))
        # Keeping one chunk ahead hides the hand-over between threads.
        jax.block_until_ready(parts[-1:] if boxes else parts[-2:-1])
        for box in boxes:
            box.raise_pending()
    return jax.tree.map(
        lambda *column: np.concatenate(list(map(np.asarray, column)))[:count], *parts
    )
