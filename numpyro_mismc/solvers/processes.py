"""Processes that can be killed with all their children, and that never outlive their parent."""

import json
import math
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from .reaper import kill_tree

POLL = 0.05  # seconds between looks at a process that is at work
# Whether the fit that asked for this solve has stopped waiting for it.
is_halted: ContextVar[Callable[[], bool]] = ContextVar("mismc_halted", default=lambda: False)


class Died(Exception):
    """A solve hung or its process ended, which may be chance. `folder` holds what it left."""

    def __init__(self, how: str, folder: Path | None = None) -> None:
        super().__init__(how)
        self.folder = folder


_starting = threading.Lock()


def _started(command: Sequence[str], **options: Any) -> subprocess.Popen[bytes]:
    """One at a time. Until it runs its program, a new process holds all open files of this one,
    and a program that another thread has just copied cannot run while it is open for writing.
    """
    with _starting:
        return subprocess.Popen(command, start_new_session=True, **options)


class _Reaper:
    """Keeps reaper.py told of the folders that are in use, and of the process in each."""

    def __init__(self) -> None:
        self._lock, self._processes = threading.RLock(), dict[str, int | None]()
        self._script: Any = None
        self._message = ""

    def _tell(self) -> None:
        if self._script is None or self._script.poll() is not None:
            command = [sys.executable, "-P", str(Path(__file__).with_name("reaper.py"))]
            # A scheduler ends a job by signalling all its processes. This one inherits the mask.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM, signal.SIGINT})
            try:
                self._script = _started(command, bufsize=0, stdin=subprocess.PIPE)
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        with suppress(BrokenPipeError):
            self._script.stdin.write(f"{json.dumps([self._message, self._processes])}\n".encode())

    def say_if_killed(self, message: str) -> None:
        with self._lock:
            self._message = message
            self._tell()

    def watch(self, folder: Path, process: int | None = None) -> None:
        with self._lock:
            self._processes[str(folder)] = process
            self._tell()

    def forget(self, folder: Path) -> None:
        with self._lock:
            self._processes.pop(str(folder), None)
            self._tell()

    def rest(self) -> None:
        """End the script if it has nothing to watch. A forked child may hold its input open."""
        with self._lock:
            self._message = ""
            if self._processes:
                self._tell()
            elif self._script:
                with self._script:
                    self._script.kill()
                self._script = None


REAPER = _Reaper()


def ending(status: int) -> str:
    if status < 0:
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"ended with status {status}"


class Process:
    """It leads a group of its own. Whoever made `folder` must have the reaper forget it."""

    def __init__(self, command: Sequence[str], folder: Path, **options: Any) -> None:
        self.popen = _started(command, stdin=subprocess.DEVNULL, **options)
        self._killed, self._folder = False, folder
        REAPER.watch(folder, self.popen.pid)

    def kill(self) -> None:
        if self._killed:
            return
        self._killed = True
        kill_tree(self.popen.pid, self.popen.returncode is None)
        self.popen.wait()
        REAPER.watch(self._folder)

    def has_ended(self, within: float) -> bool:
        with suppress(subprocess.TimeoutExpired):
            self.popen.wait(within)
        return self.popen.returncode is not None

    def wait_until(self, ready: Callable[[float], bool], seconds: float | None) -> None:
        """`ready` waits for as long as it is told. Raises if the process is late or has died, or
        if the fit has stopped.
        """
        deadline = time.monotonic() + (seconds or math.inf)
        while not ready(POLL):
            if is_halted.get()():
                raise CancelledError
            if self.popen.poll() is not None and not ready(0.0):  # a child may hold its pipe open
                raise EOFError
            if time.monotonic() > deadline:
                raise Died(f"gave no answer in {seconds:g} s")
