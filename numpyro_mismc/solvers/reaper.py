"""As a script, this outlives a fit that is killed, and clears away its solves.

Each line of its input holds a message to print then, and maps the solves' folders to the processes
that run there.
"""

import json
import os
import shutil
import signal
import sys
import time
from contextlib import suppress

import psutil

GRACE = 3.0  # seconds in which mpirun removes its shared memory, and srun cancels its step


def _is_running(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def kill_tree(leader: int, alive: bool = True) -> None:
    """End a process group, and any descendant that has left it, as those of mpirun do."""
    tree: list[psutil.Process] = []
    with suppress(psutil.Error):
        if alive:
            tree = [psutil.Process(leader), *psutil.Process(leader).children(recursive=True)]
    for number, patience in ((signal.SIGTERM, GRACE), (signal.SIGKILL, 0.0)):
        with suppress(OSError):
            os.killpg(leader, number)
        for process in filter(_is_running, tree):
            with suppress(psutil.Error, OSError):
                if os.getpgid(process.pid) != leader:  # a second signal makes mpirun give up
                    process.send_signal(number)
        deadline = time.monotonic() + patience
        while any(map(_is_running, tree)) and time.monotonic() < deadline:
            time.sleep(0.005)


if __name__ == "__main__":
    latest = '["", {}]'
    for line in sys.stdin:
        latest = line if line.endswith("\n") else latest
    message, folders = json.loads(latest)
    for folder, process in folders.items():
        if process:
            kill_tree(process)
        shutil.rmtree(folder, ignore_errors=True)
    sys.stderr.write(message)
