"""What happens on a worker: find the shared objects, enter float64, run the task."""

import os
import socket
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from ..errors import OutOfSolves
from ..solvers.ledger import Report
from .blas import single_threaded_blas

KEPT_OBJECTS = 64  # models, references and schedules: a few fits' worth
_objects: OrderedDict[str, Any] = OrderedDict()
_lock = threading.RLock()


class Parcel(NamedTuple):
    """A large object that a worker keeps. Most tasks carry only its token."""

    token: str
    content: bytes | None = None


class Reply(NamedTuple):
    worker: tuple[str, int, int]
    value: Any = None
    missing: bool = False  # the worker has not seen a parcel's content yet
    starved: bool = False  # it needs more solves than it was allowed
    report: Report | None = None  # from another process's ledger


@contextmanager
def numerics() -> Iterator[None]:
    """float64, in this thread only, and no warnings about the infinities that mean zero weight."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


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


def run_remotely(function: Callable[..., Any], *args: Any, allowance: float = 0) -> Reply:
    """`allowance` is the task's part of `max_solves`."""
    with numerics(), single_threaded_blas():
        opened = [_open(arg) if isinstance(arg, Parcel) else arg for arg in args]
        if any(isinstance(arg, Parcel) for arg in opened):
            return run_here(lambda: None)._replace(missing=True)
        with opened[0].model.ledger.granted(allowance) as reports:  # the first is the problem
            try:
                reply = run_here(function, *opened)
            except OutOfSolves:
                reply = run_here(lambda: None)._replace(starved=True)
        return reply._replace(report=reports[0])
