"""How black boxes scale over processes and threads."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc
from numpyro_mismc.execution.progress import Progress

SLEEP = 0.1


def holding_the_gil(x: np.ndarray, level: int) -> np.ndarray:
    sum(range(300_000))
    return (1 + 0.1 * 4.0**-level) * x


def model(solver: Callable[..., Any]) -> None:
    x = numpyro.sample("x", dist.Normal())
    numpyro.sample("y", dist.Normal(mismc.black_box(solver, ())(x, mismc.level("z")), 0.5), obs=1.0)


def timed(solver: Callable[..., Any], executor: Executor, particles: int) -> float:
    began = time.perf_counter()
    mismc.fit(
        model, solver, executor=executor, num_particles=particles, draws=0, progress_bar=False
    )
    return time.perf_counter() - began


def processes() -> None:
    seconds = []
    for workers in (1, 2):
        with ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn")) as pool:
            timed(lambda x, level: x, pool, 100)  # the workers start and import JAX
            seconds.append(timed(holding_the_gil, pool, 6000))
    one, two = seconds
    print(f"1 process {one:.1f} s; 2 processes {two:.1f} s; ratio {one / two:.2f}")


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *args: Any, **kwargs: Any) -> Any:
        self.tasks += 1
        return super().submit(*args, **kwargs)


def threads(workers: int = 32, particles: int = 6000) -> None:
    solves: list[float] = []
    marks: dict[str, tuple[float, int]] = {}

    def sleeping(x: np.ndarray, level: int, seconds: float = SLEEP) -> np.ndarray:
        solves.append(seconds)
        time.sleep(seconds)
        return (1 + 0.1 * 4.0**-level) * x

    def mark(self: Progress, name: str) -> None:
        marks[name] = (time.perf_counter(), len(solves))

    Progress.phase = mark  # type: ignore[method-assign]
    with ThreadPoolExecutor(workers) as pool:
        whole = timed(sleeping, pool, particles)
    for name, first, last in (("pilot", "pilot", "sampling"), ("run", "sampling", "done")):
        seconds, count = np.subtract(marks[last], marks[first])
        efficiency = count * SLEEP / workers / seconds
        print(f"{name}: {count:.0f} solves in {seconds:.1f} s; efficiency {efficiency:.0%}")
    print(f"whole fit on {workers} threads: efficiency {sum(solves) / workers / whole:.0%}")
    with Counting(workers) as counting:
        idle = timed(lambda x, level: sleeping(x, level, 0.0), counting, particles)
    print(f"with no sleep: {counting.tasks} tasks, {1000 * idle / counting.tasks:.1f} ms a task")


if __name__ == "__main__":
    processes()
    threads()
