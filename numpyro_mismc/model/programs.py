"""Traced programs, their compiled batches, and the bounded cache that holds those."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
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
}
_cache: OrderedDict[Hashable, Future[Any]] = OrderedDict()
_cache_lock = threading.Lock()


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


@cache
def _compiler_options() -> dict[str, Any]:
    """Those of QUICK_COMPILATION that this version of XLA knows."""
    known: dict[str, Any] = {}
    for name, value in QUICK_COMPILATION.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: ()).lower().compile({name: value})
            known[name] = value
    return known


def _compiled(key: Hashable, function: Callable[..., Any], shared: Any, rows: Any) -> Any:
    """`function(shared, *row)` compiled for a batch of rows; one thread compiles, others wait."""
    leaves, tree = jax.tree.flatten((shared, rows))
    key = (key, tree, tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves))
    with _cache_lock:
        mine = key not in _cache
        slot = _cache.setdefault(key, Future())
        _cache.move_to_end(key)
        while len(_cache) > CACHE_SIZE:
            _cache.popitem(last=False)
    if mine:
        try:
            batched = jax.vmap(function, (None, *(0 for _ in rows)))
            slot.set_result(jax.jit(batched).lower(shared, *rows).compile(_compiler_options()))
        except BaseException as error:
            with _cache_lock:
                _cache.pop(key, None)
            slot.set_exception(error)
    return slot.result()


def run_in_chunks(
    key: Hashable,
    function: Callable[..., Any],
    shared: Any,
    rows: Sequence[Array],
    chunk: int,
    boxes: Sequence[BlackBox] = (),
) -> Any:
    """Map `function(shared, *row)` over the rows, `chunk` at a time, and return NumPy arrays.

    `key` must identify the function. The last chunk is padded, so one compilation serves any
    number of rows. Black boxes get NaN as padding, which they skip.
    """
    count, executable, parts = len(rows[0]), None, []
    for first in range(0, count, chunk):
        piece = [row[first : first + chunk] for row in rows]
        if missing := chunk - len(piece[0]):
            piece = [np.concatenate([p, np.repeat(p[:1], missing, axis=0)]) for p in piece]
            if boxes:
                piece[0][-missing:] = np.nan
        executable = executable or _compiled(key, function, shared, piece)
        leaves, tree = jax.tree.flatten(executable(shared, *piece))
        parts.append([np.asarray(leaf)[: chunk - missing] for leaf in leaves])
        for box in boxes:
            box.raise_pending()
    return jax.tree.unflatten(tree, [np.concatenate(column) for column in zip(*parts, strict=True)])
