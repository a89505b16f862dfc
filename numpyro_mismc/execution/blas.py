"""Tasks already fill the cores, and BLAS threads on top of them only spin."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _limit = threading.RLock(), ExitStack()
_holders: list[dict[str, int]] = []  # the user's own setting, once for each fit or task under way


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The setting belongs to the whole process, so the last of any overlapping fits restores it."""
    with _lock:
        if _holders:
            _holders.append(_holders[0])
        else:
            _holders.append({own["prefix"]: own["num_threads"] for own in _libraries().info()})
            _limit.enter_context(_libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            _holders.pop()
            if not _holders:
                _limit.close()


@contextmanager
def users_blas() -> Iterator[None]:
    """While a fit waits for a solver that runs alone. Only the fit's own thread can change this."""
    with ExitStack() as stack:
        with _lock:
            if len(_holders) == 1:
                stack.enter_context(_libraries().limit(limits=_holders[0]))
        yield
