"""As a script, this outlives a fit that is killed, and clears away its solves.

Each line of its input maps all their folders to the processes that run there.
"""

import json
import os
import shutil
import signal
import sys
from contextlib import suppress

import psutil


def kill_tree(leader: int, alive: bool = True) -> None:
    """Kill a process group, and any descendant that has left it, as those of mpirun do."""
    strays: list[psutil.Process] = []
    with suppress(psutil.Error):
        strays = psutil.Process(leader).children(recursive=True) if alive else []
    with suppress(OSError):
        os.killpg(leader, signal.SIGKILL)
    for stray in strays:
        with suppress(psutil.Error):
            stray.kill()


if __name__ == "__main__":
    latest = "{}"
    for line in sys.stdin:
        latest = line if line.endswith("\n") else latest
    for folder, process in json.loads(latest).items():
        if process:
            kill_tree(process)
        shutil.rmtree(folder, ignore_errors=True)
