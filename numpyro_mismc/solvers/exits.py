"""Keep a solver that runs in the fit's own process from ending that in silence, with status 0."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import copy_context

from .processes import is_halted


@contextmanager
def guarding_exits() -> Iterator[None]:
    """A solver's `os._exit` becomes a failed solve. C's `exit`, as from Fortran's STOP, cannot be
    undone, so it ends the process with status 1.
    """
    process, real_exit, libc = os.getpid(), os._exit, ctypes.CDLL(None)

    def python_exit(status: int) -> None:
        if os.getpid() == process and is_halted in copy_context():  # as it is during a solve
            raise SystemExit(status)
        real_exit(status)

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    def c_exit(_: object) -> None:
        if os.getpid() == process and is_halted in copy_context():
            real_exit(1)

    with ExitStack() as stack:
        libc["__cxa_atexit"](c_exit, None, c_exit)
        stack.callback(libc["__cxa_finalize"], c_exit)
        stack.callback(setattr, os, "_exit", real_exit)
        os._exit = python_exit  # type: ignore[assignment]
        yield
