"""What happens on a worker: find the shared objects, enter float64, run the task."""

import os
import socket
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np
from threadpoolctl import ThreadpoolController

KEPT_OBJECTS = 64  # models, references and schedules: a few fits' worth
_objects: OrderedDict[str, Any] = OrderedDict()
_blas_limits: list[Any] = []  # one entry for each fit or task under way
_lock = threading.RLock()


class Parcel(NamedTuple):
    """A large object that a worker keeps. Most tasks carry only its token."""

    token: str
    content: bytes | None = None


class Reply(NamedTuple):
    worker: tuple[str, int, int]
    value: Any = None
    missing: bool = False  # the worker has not seen a parcel's content yet
    solves: Any = None  # what another process's `Ledger` has counted


@contextmanager
def numerics() -> Iterator[None]:
    """float64, in this thread only, and no warnings about the infinities that mean zero weight."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Tasks already fill the cores, and BLAS threads on top of them only spin.

    The setting belongs to the whole process, so the last of any overlapping fits restores it.
    """
    with _lock:
        _blas_limits.append(
            _blas_limits[0] if _blas_limits else _thread_pools().limit(limits=1, user_api="blas")
        )
    try:
        yield
    finally:
        with _lock:
            limit = _blas_limits.pop()
            if not _blas_limits:
                limit.restore_original_limits()


def run_here(function: Callable[..., Any], *args: Any) -> Reply:
    with numerics():
        return Reply((socket.gethostname(), os.getpid(), threading.get_ident()), function(*args))


def _open(parcel: Parcel) -> Any:
    with _lock:
        if parcel.token not in _objects:
            if parcel.content is None:
                return parcel
            _objects[parcel.token] = cloudpickle.loads(parcel.content)
        _objects.move_to_end(parcel.token)
        while len(_objects) > KEPT_OBJECTS:
            _objects.popitem(last=False)
        return _objects[parcel.token]


def run_remotely(function: Callable[..., Any], *args: Any) -> Reply:
    with numerics(), single_threaded_blas():
        opened = [_open(arg) if isinstance(arg, Parcel) else arg for arg in args]
        if any(isinstance(arg, Parcel) for arg in opened):
            return run_here(lambda: None)._replace(missing=True)
        reply = run_here(function, *opened)
        return reply._replace(solves=opened[0].model.ledger.taken())  # the first is the problem
