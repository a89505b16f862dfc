"""Does a fit keep to `max_time`, show its progress, and resume cheaply after SIGKILL?"""

import argparse
import contextlib
import io
import multiprocessing
import os
import signal
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc
from models.support.catalogue import problem

from .isolation import fresh
from .study import Row, resumable

LIMITS = (5, 20, 60)
KILLS = 10
READINGS = np.linspace(-5, 30, 8)


def through(solver: Callable[..., Any], hard: bool, **options: Any) -> Callable[[], None]:
    """A model around a black box: with one latent, or with a hierarchy that needs chains."""
    box = mismc.black_box(solver, len(READINGS) if hard else (), **options)

    def model() -> None:
        x = numpyro.sample("x", dist.Normal().expand([len(READINGS)] if hard else []))
        scale = numpyro.sample("scale", dist.HalfNormal(20)) if hard else 1.0
        predicted = box(scale * x, mismc.level("z"))
        numpyro.sample("y", dist.Normal(predicted, 1.0), obs=READINGS if hard else 1.0)

    return model


def gain(level: int) -> float:
    return 1 + 0.02 * 4.0**-level


def slow(x: np.ndarray, level: int) -> np.ndarray:
    time.sleep(0.1)
    return gain(level) * x


def within_limit(name: str, limit: int) -> Row:
    lines: list[float] = []

    class Log(io.StringIO):
        def write(self, text: str) -> int:
            lines.extend([time.perf_counter()] * text.startswith("mismc"))
            return len(text)

    arguments = (through(slow, False),) if name == "black box" else problem(name)
    began = time.perf_counter()
    with contextlib.redirect_stderr(Log()), warnings.catch_warnings():
        warnings.simplefilter("ignore", mismc.MISMCWarning)
        try:
            result = mismc.fit(*arguments, tol=1e-5, max_time=limit, emulate=False)
            outcome = f"log evidence +- {mismc.summary(result)['mcse']['log_evidence']:.2g}"
            outcome += f", draws: {'posterior' in result}"
        except mismc.MISMCError as error:
            outcome = str(error)
    ended = time.perf_counter()
    silence = np.diff([began, *lines, ended]).max()
    return {"seconds": ended - began, "longest silence": silence, "outcome": outcome}


def counted_fit(hard: bool, folder: str, die_at: float) -> tuple[int, list[float]]:
    """The solves that a checkpointed fit makes, and its numbers. It is killed at `die_at`."""
    solves = [0]

    def solver(x: np.ndarray, level: int, cotangent: Any = None) -> np.ndarray:
        solves[0] += len(x)
        if solves[0] >= die_at:
            os.kill(os.getpid(), signal.SIGKILL)
        return gain(level) * (x if cotangent is None else cotangent)

    model = through(solver, hard, batched=True, vjp=solver if hard else None)
    result = mismc.fit(
        model, tol=0.05 if hard else 0.01, checkpoint=folder, progress_bar=False, emulate=False
    )
    return solves[0], mismc.summary(result).to_numpy().ravel().tolist()


def resumed(hard: bool) -> Row:
    with tempfile.TemporaryDirectory() as root:
        total, expected = counted_fit(hard, f"{root}/whole", np.inf)
        repeated, same, in_pilot = [], [], 0
        for kill in range(KILLS):
            folder, die_at = f"{root}/{kill}", int((kill + 0.5) / KILLS * total)
            context = multiprocessing.get_context("spawn")
            (victim := context.Process(target=counted_fit, args=(hard, folder, die_at))).start()
            victim.join()
            assert victim.exitcode == -signal.SIGKILL
            in_pilot += not Path(folder, "plan.npz").exists()
            solves, numbers = counted_fit(hard, folder, np.inf)
            repeated.append((die_at + solves - total) / total)
            same.append(numbers == expected)
    return {"solves": total, "in pilot": in_pilot, "same": sum(same), "repeated": repeated}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["limits", "kills"])
    if parser.parse_args().study == "limits":
        cases = [(name, limit) for name in ("theophylline", "black box") for limit in LIMITS]
        print(resumable("limits", cases, lambda *case: fresh(within_limit, *case)).to_string())
    else:
        print(resumable("kills", zip((False, True)), resumed).to_string())
