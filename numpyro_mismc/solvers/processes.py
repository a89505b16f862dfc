"""Processes that can be killed with all their children, and that never outlive their parent."""

import json
import math
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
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


class _Reaper:
    """Keeps reaper.py told of the folders that are in use, and of the process in each."""

    def __init__(self) -> None:
        self._lock, self._processes = threading.RLock(), dict[str, int | None]()
        self._script: Any = None

    def _tell(self) -> None:
        if self._script is None or self._script.poll() is not None:
            command = [sys.executable, "-P", str(Path(__file__).with_name("reaper.py"))]
            self._script = subprocess.Popen(
                command, 0, stdin=subprocess.PIPE, start_new_session=True
            )
        with suppress(BrokenPipeError):
            self._script.stdin.write(f"{json.dumps(self._processes)}\n".encode())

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
            if self._script and not self._processes:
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
        self.popen = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, start_new_session=True, **options
        )
        self._killed, self._folder = False, folder
        REAPER.watch(folder, self.popen.pid)

    def kill(self) -> None:
        if self._killed:
            return
        self._killed = True
        kill_tree(self.popen.pid, self.popen.returncode is None)
        self.popen.wait()
        REAPER.watch(self._folder)

    @contextmanager
    def watched(self, seconds: float | None) -> Iterator[None]:
        """The body waits for the process. That is killed if it is late, or the fit has stopped."""
        done, halted, verdicts = threading.Event(), is_halted.get(), list[Exception]()
        deadline = time.monotonic() + (seconds or math.inf)

        def watch() -> None:
            while not done.wait(POLL):
                if halted():
                    verdicts.append(CancelledError())
                elif time.monotonic() > deadline:
                    verdicts.append(Died(f"gave no answer in {seconds:g} s"))
                if verdicts or self.popen.poll() is not None:  # a child may hold its pipe open
                    return self.kill()

        (watcher := threading.Thread(target=watch, name="mismc-timeout", daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            watcher.join()
            if verdicts:
                raise verdicts[0]
