"""Run a black box's functions in processes of their own, which can hang or die without harm."""

import os
import shutil
import sys
import tempfile
import threading
import time
import weakref
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

from ..errors import MISMCError
from . import user_side
from .pickling import pickled
from .processes import REAPER, Died, Process, ending

LINGER = 1.0  # seconds for a process whose pipe has closed to end, and so to show its exit status
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Each mpirun binds its ranks from core 0 up: Open MPI 4 and 5, and Intel MPI.
UNBOUND = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "I_MPI_PIN": "off",
}


def environment(concurrent: bool) -> dict[str, str]:
    """Solves that run side by side must share the cores. The user's own settings prevail.

    The settings of threads override one another, so one from the user rules out all of ours.
    """
    threads = {} if ONE_THREAD.keys() & os.environ.keys() else ONE_THREAD
    return (threads | UNBOUND if concurrent else {}) | dict(os.environ)


class CannotTravel(MISMCError):
    """A solver cannot be sent to another process."""


def _clear(process: Process, folder: Path) -> None:
    process.kill()
    shutil.rmtree(folder, ignore_errors=True)
    REAPER.forget(folder)


class Worker:
    """Stands for a `UserSide` in another process, whose temporary files end with it."""

    def __init__(self, timeout: float | None, concurrent: bool) -> None:
        (self._pipe, theirs), folder = Pipe(), Path(tempfile.mkdtemp(prefix="mismc-worker-"))
        settings = environment(concurrent) | {"TMPDIR": str(folder), "JAX_ENABLE_X64": "1"}
        with theirs:
            command = [sys.executable, "-P", user_side.__file__, str(theirs.fileno()), str(folder)]
            self._process = Process(command, folder, pass_fds=[theirs.fileno()], env=settings)
        self.close = weakref.finalize(self, _clear, self._process, folder)
        self.timeout, self._used = timeout, time.monotonic()
        self._pipe.send(sys.path)

    @property
    def usable(self) -> bool:
        rested = time.monotonic() - self._used
        return self._process.popen.poll() is None and rested < user_side.IDLE / 2

    def ask(self, method: str, *arguments: Any) -> Any:
        """The time to import the solver, in "load", does not count against it."""
        try:
            self._pipe.send_bytes(pickled((method, arguments)))
            self._process.wait_until(self._pipe.poll, None if method == "load" else self.timeout)
            value, raised = self._pipe.recv()
        except (EOFError, ConnectionError):
            self._process.has_ended(LINGER)
            self.close()
            raise Died(f"its process {ending(self._process.popen.returncode)}") from None
        except BaseException:
            self.close()
            raise
        self._used = time.monotonic()
        if raised:
            name, text = raised  # its class may be unknown here, so only the name is kept
            raise type(name, (MemoryError if name == "MemoryError" else Exception,), {})(text)
        return value

    def solve(self, *arguments: Any) -> Any:
        return self.ask("solve", *arguments)

    def holds(self, *arguments: Any) -> bool:
        return self.ask("holds", *arguments)

    def derive(self, *arguments: Any) -> Any:
        return self.ask("derive", *arguments)


class Workers:
    """As many as there are solves at once. Each serves many, so a solver can keep its set-up."""

    def __init__(self, name: str, functions: tuple[Any, ...], timeout: float | None) -> None:
        self._given, self._content = (name, functions, timeout), b""
        self._idle, self._lock = list[Worker](), threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Workers, self._given

    def _cannot_travel(self, error: Exception) -> CannotTravel:
        return CannotTravel(
            f"Black box {self._given[0]!r} has a `timeout`, so it runs in another process, but it "
            f"cannot be sent there: {type(error).__name__}: {error}. Open files, locks and "
            "connections inside the solver."
        )

    def refresh(self) -> None:
        """The functions may close over values that have changed since the workers got them."""
        try:
            content = pickled(self._given[1])
        except Exception as error:
            raise self._cannot_travel(error) from error
        if content != self._content:
            self.close()
            self._content = content

    def _started(self, concurrent: bool) -> Worker:
        if not self._content:
            self.refresh()
        worker = Worker(self._given[2], concurrent)
        try:
            worker.ask("load", self._content)
        except CancelledError:
            raise
        except Exception as error:
            worker.close()
            raise self._cannot_travel(error) from error
        return worker

    @contextmanager
    def one(self, concurrent: bool) -> Iterator[Worker]:
        with self._lock:
            while self._idle and not self._idle[-1].usable:
                self._idle.pop().close()
            worker = self._idle.pop() if self._idle else None
        worker = worker or self._started(concurrent)
        try:
            yield worker
        finally:
            with self._lock:
                self._idle.append(worker)

    def close(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().close()
            self._content = b""
