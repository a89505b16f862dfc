"""Tasks already fill the cores, and BLAS threads on top of them only spin."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.RLock()
_holders: list[bool] = []  # for each fit or task under way, whether it may lend the threads
_original: list[Any] = []  # what restores the user's setting, while there are any


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas(lends: bool = False) -> Iterator[None]:
    """The setting belongs to the whole process, so the last of any overlapping fits restores it."""
    with _lock:
        _original[:] = _original or [_thread_pools().limit(limits=1)]
        _holders.append(lends)
    try:
        yield
    finally:
        with _lock:
            _holders.remove(lends)
            if not _holders:
                _original.pop().restore_original_limits()


@contextmanager
def users_blas() -> Iterator[None]:
    """For a solver that runs alone, unless this process has other fits or is a worker."""
    with _lock:
        if lent := _holders == [True]:
            _original[0].restore_original_limits()
    try:
        yield
    finally:
        with _lock:
            if lent and _holders:
                _thread_pools().limit(limits=1)
