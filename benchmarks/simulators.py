"""Life with a real simulator: a cap on its solves, a store, hangs and crashes, many workers.

`caps` fits under `max_solves`. `again` fits the second case with the first one's store. `chaos`
makes one solve in twenty hang or crash. `busy` measures the use of 32 workers by solves that sleep.
`forecast` runs commands of models/, and sets their forecasts beside the time that they take.
"""

import argparse
import itertools
import os
import random
import runpy
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import psutil

import numpyro_mismc as mismc
from numpyro_mismc.execution.progress import Progress

from .black_boxes import box_named
from .emulation import LIMIT, known_truth
from .study import RESULTS, Row, judged_fit, resumable

CAPS, WORKERS, FIRST_SOLVES = (100, 300, 1000), 32, 20
MISHAPS, TIMEOUT = 0.05, 10.0  # the share of solves; and seconds, for a solver that must compile
SHORTEST_SLEEP = 4.0  # seconds; the longest is five times that


def _judged(name: str, solver: Any, **options: Any) -> Row:
    def read(result: Any) -> Row:
        table = result["solves"]
        return {"solves": int(table["solves"].sum()), "emulator": table.attrs["emulator"]}

    model = box_named(name).pinned(solver)
    row = judged_fit((model,), known_truth(name), read, max_time=LIMIT, **options)
    covered = np.mean(np.abs(list(row["scores"].values())) < 1.96)
    return {"covered": covered, "rmse": max(row["errors_over_sd"].values())} | row.pop("read") | row


def caps(name: str, cap: int, seed: int) -> Row:
    box, calls = box_named(name), itertools.count()
    solve = box.wrapped().function
    counted = mismc.black_box(lambda *args: (next(calls), solve(*args))[1], box.outputs)
    return _judged(name, counted, max_solves=cap, rng_key=seed) | {"calls": next(calls)}


def again(first: str, second: str, seed: int) -> Row:
    box = box_named(first)
    with tempfile.TemporaryDirectory() as folder:
        solver = mismc.black_box(box.wrapped().function, box.outputs, store=Path(folder, "solves"))
        before = _judged(first, solver, rng_key=seed)["solves"]
        return {"first solves": before} | _judged(second, solver, rng_key=seed)


def chaos(name: str, seed: int) -> Row:
    box = box_named(name)
    solve = box.wrapped().function

    def unreliable(x: np.ndarray, level: int) -> Any:
        tempfile.mkdtemp()
        if (luck := random.SystemRandom().random()) < MISHAPS:
            os._exit(1) if luck < MISHAPS / 2 else time.sleep(1e6)
        return solve(x, level)

    with tempfile.TemporaryDirectory() as folder, patch("tempfile.tempdir", folder):
        solver = mismc.black_box(unreliable, box.outputs, timeout=TIMEOUT)
        row = _judged(name, solver, rng_key=seed)
        return row | {
            "folders": len(os.listdir(folder)),
            "processes": len(psutil.Process().children()),
        }


def busy(name: str, levels: str, executor: str) -> Row:
    box = box_named(name)
    solve = box.wrapped().function

    with ExitStack() as stack:
        log = Path(stack.enter_context(tempfile.TemporaryDirectory()), "slept")

        def sleeping(x: np.ndarray, level: int) -> Any:
            time.sleep(seconds := SHORTEST_SLEEP * random.SystemRandom().uniform(1, 5))
            with log.open("a") as file:
                print(seconds, file=file)
            return solve(x, level)

        if executor == "dask":
            from distributed import Client, LocalCluster

            options = {"host": "127.0.0.1", "dashboard_address": None}
            cluster = LocalCluster(n_workers=2, threads_per_worker=WORKERS // 2, **options)
            pool: Any = stack.enter_context(Client(stack.enter_context(cluster)))
        else:
            pool = stack.enter_context(ThreadPoolExecutor(WORKERS))
        solver, began = mismc.black_box(sleeping, box.outputs), time.perf_counter()
        model = partial(box.model, solver) if levels == "levels" else box.pinned(solver)
        mismc.fit(model, executor=pool, progress_bar=False)
        took, slept = time.perf_counter() - began, np.loadtxt(log)
    return {"seconds": took, "solves": len(slept), "busy": slept.sum() / WORKERS / took}


def forecast(name: str) -> Row:
    """The whole time over the forecast of it, at each solve from the twentieth on."""
    count, phase, seen, took = (
        Progress.count,
        Progress.phase,
        list[tuple[int, float]](),
        Counter[str](),
    )

    def counting(self: Progress, solves: int, level: str) -> None:
        if self.shows_solves and self.solves >= FIRST_SOLVES and self.left is not None:
            seen.append((self.solves, self.elapsed + self.left))
        count(self, solves, level)

    def phasing(self: Progress, stage: str) -> None:
        took[stage] = round(self.elapsed)
        phase(self, stage)

    with patch.multiple(Progress, count=counting, phase=phasing):
        sys.argv = ["", "--plot", str(RESULTS / f"{name}.png")]
        runpy.run_module(f"models.{name}", run_name="__main__")
    solves, ratios = np.array(seen).T[0], took["done"] / np.array(seen).T[1]
    wrong = solves[np.abs(np.log(ratios)) > np.log(3)]
    found = {"seconds": took["done"], "solves": solves[-1], "first": ratios[0]}
    return found | {"least": min(ratios), "most": max(ratios), "right from": max(wrong, default=20)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["caps", "again", "chaos", "busy", "forecast"])
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--on", choices=["threads", "dask"], default="threads")
    parser.add_argument("--at", choices=["levels", "one"], default="levels")
    given = parser.parse_args()
    names, seeds, product = given.cases, range(given.seeds), itertools.product
    studies: dict[str, tuple[Any, Any]] = {
        "caps": (product(names, CAPS, seeds), caps),
        "again": (((*names, seed) for seed in seeds), again),
        "chaos": (product(names, seeds), chaos),
        "busy": (product(names, [given.at], [given.on]), busy),
        "forecast": (zip(names), forecast),
    }
    table = resumable(f"simulators-{given.study}", *studies[given.study])
    print(table.drop(columns=["scores", "errors_over_sd"], errors="ignore").to_string())
