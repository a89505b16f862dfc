"""Run a checkpointed fit and die by SIGKILL: `python -m tests.crashing_fit FOLDER MOMENT`."""

import os
import signal
import sys

import numpy as np

import numpyro_mismc as mismc
from numpyro_mismc.storage import records

from .support import Y, fit, linear

OPTIONS = {"tol": {"x": 4e-4}, "method": mismc.RMISMC(quasi_random=False)}


def die_at(moment):
    """After that many files are whole; a negative moment dies halfway through the next one.

    The journal's files do not count, as their number follows the clock.
    """
    written, savez = [], np.savez

    def counting(file, **arrays):
        if os.path.basename(file.name).startswith("journal"):
            return savez(file, **arrays)
        if len(written) == abs(moment):
            if moment < 0:
                savez(file, **arrays)
                file.truncate(file.tell() // 2)
            os.kill(os.getpid(), signal.SIGKILL)
        return written.append(savez(file, **arrays))

    records.np.savez = counting


if __name__ == "__main__":
    die_at(int(sys.argv[2]))
    fit(linear, Y, checkpoint=sys.argv[1], **OPTIONS)
