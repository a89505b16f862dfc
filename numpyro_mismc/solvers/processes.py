"""Processes that can be killed with all their children, and that never outlive their parent."""

import json
import math
import os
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

import psutil

POLL = 0.05  # seconds between looks at a process that is at work
# Whether the fit that asked for this solve has stopped waiting for it.
is_halted: ContextVar[Callable[[], bool]] = ContextVar("mismc_halted", default=lambda: False)


class Died(Exception):
    """A solve hung or its process ended, which may be chance. `folder` holds what it left."""

    def __init__(self, how: str, folder: Path | None = None) -> None:
        super().__init__(how)
        self.folder = folder


class _Reaper:
    """Keeps reaper.py told of the processes that are alive."""

    def __init__(self) -> None:
        self._lock, self._folders = threading.RLock(), dict[int, str]()
        self._script: Any = None

    def tell(self, group: int, folder: Path | None) -> None:
        """No folder means that the process has ended."""
        with self._lock:
            if folder is None:
                self._folders.pop(group, None)
            else:
                self._folders[group] = str(folder)
            if self._script is None or self._script.poll() is not None:
                command = [sys.executable, "-IS", str(Path(__file__).with_name("reaper.py"))]
                self._script = subprocess.Popen(
                    command, 0, stdin=subprocess.PIPE, start_new_session=True
                )
            with suppress(BrokenPipeError):
                self._script.stdin.write(f"{json.dumps([*self._folders.items()])}\n".encode())

    def rest(self) -> None:
        """End the script if it has nothing to watch."""
        with self._lock:
            if self._script and not self._folders:
                self._script.stdin.close()
                self._script.wait()
                self._script = None


REAPER = _Reaper()


def ending(status: int) -> str:
    if status < 0:
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"ended with status {status}"


class Process:
    """It leads a group of its own. `folder` is removed if this process is killed before `kill`."""

    def __init__(self, command: Sequence[str], folder: Path, **options: Any) -> None:
        self.popen = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, start_new_session=True, **options
        )
        self._killed = False
        REAPER.tell(self.popen.pid, folder)

    def kill(self) -> None:
        """With its group, and any descendant that has left the group, as those of mpirun do."""
        if self._killed:
            return
        self._killed, strays = True, []
        with suppress(psutil.Error):
            if self.popen.returncode is None:
                strays = psutil.Process(self.popen.pid).children(recursive=True)
        with suppress(OSError):
            os.killpg(self.popen.pid, signal.SIGKILL)
        for stray in strays:
            with suppress(psutil.Error):
                stray.kill()
        self.popen.wait()
        REAPER.tell(self.popen.pid, None)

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
