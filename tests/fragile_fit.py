"""A fit whose solver can end its process: `python -m tests.fragile_fit FOLDER OPTIONS_AS_JSON`.

Each solve is logged as it begins. It prints the result's mean of x, its mcse and its warnings.
"""

import ctypes
import json
import os
import signal
import sys
import threading
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc

EDGE = -1.3  # below which the solver fails


def run(folder, fault="", travels=True, kill_at=0, store=False, checkpoint=False):
    driver, lock = os.getpid(), None if travels else threading.Lock()

    def solver(x, level):
        with open(folder / "log", "a+") as log:
            print(repr(float(x)), level, file=log)
            log.seek(0)
            if len(log.readlines()) == kill_at:
                os.kill(driver, signal.SIGKILL)
        if x < EDGE and fault and (lock or travels):
            {
                "segfault": lambda: ctypes.string_at(0),
                "os._exit": lambda: os._exit(0),
                "sys.exit": lambda: sys.exit(0),
                "exit in C": lambda: ctypes.CDLL(None).exit(0),
                "chdir": lambda: os.chdir("/") or np.loadtxt("no such file"),
            }[fault]()
        return np.sinh(x) * (1 + 0.1 * 4.0**-level)

    os.chdir(folder)
    box = mismc.black_box(solver, (), store="solves.db" if store else None)

    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(box(x, mismc.level("h", cost_rate=1)), 0.1), obs=0.8)

    options = {"checkpoint": "saved" if checkpoint else None, "spot_check": 0, "draws": 0}
    table = mismc.summary(mismc.fit(model, progress_bar=False, **options))
    print(json.dumps([*table.loc["x", ["mean", "mcse", "bias"]], os.getcwd()]))


if __name__ == "__main__":
    run(Path(sys.argv[1]), **json.loads(sys.argv[2]))
