"""A script that outlives a fit which is killed, and clears away the solves that it had under way.

Each line of its input lists them all, as pairs of a process group and a folder.
"""

import contextlib
import json
import os
import shutil
import signal
import sys

if __name__ == "__main__":
    latest = "[]"
    for line in sys.stdin:
        latest = line if line.endswith("\n") else latest
    for group, folder in json.loads(latest):
        with contextlib.suppress(OSError):
            os.killpg(group, signal.SIGKILL)
        shutil.rmtree(folder, ignore_errors=True)
