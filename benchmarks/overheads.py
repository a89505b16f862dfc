"""What a fit costs beyond its solves: cold and warm starts, host overhead and memory."""

import argparse
import gc
import resource
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import numpyro_mismc as mismc
from models.support.catalogue import problem
from numpyro_mismc.model.solver import Solver

from .isolation import fresh
from .peers.stopwatch import CORES


def _fit(name: str, **options: Any) -> tuple[float, Any]:
    gc.collect()  # or a fit pays for what came before it
    arguments, began = problem(name), time.perf_counter()
    result = mismc.fit(*arguments, progress_bar=False, **options)
    return time.perf_counter() - began, result


def cold_and_warm(seed: int, cache: str | None = None) -> list[float]:
    """Seconds of a first fit, of the same call again, and of one with another seed."""
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return [_fit("elliptic_2d", rng_key=key)[0] for key in (seed, seed, 100 + seed)]


def cold_nuts(samples: int) -> tuple[float, float]:
    """Seconds, and the least effective sample size, at the coarsest level with little bias."""
    (model, y), began = problem("elliptic_2d"), time.perf_counter()
    mcmc = MCMC(
        NUTS(mismc.at_level(model, z1=3, z2=3)),
        num_warmup=500,
        num_samples=samples,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), y)
    draws = {name: np.asarray(value) for name, value in mcmc.get_samples(True).items()}
    seconds = time.perf_counter() - began
    return seconds, min(float(np.min(effective_sample_size(value))) for value in draws.values())


def starts() -> None:
    samples = round(4000 * 0.02**-2 / fresh(cold_nuts, 4000)[1])  # for an mcse of 0.02 sd
    cold, again, other = np.median([fresh(cold_and_warm, seed) for seed in range(5)], axis=0)
    nuts = np.median([fresh(cold_nuts, samples)[0] for _ in range(3)])
    print(f"cold fit {cold:.2f} s; NUTS, {samples} draws, {nuts:.2f} s; ratio {cold / nuts:.2f}")
    print(f"second fit {again:.2f} s; ratio {again / cold:.2f}")
    print(f"on another seed {other:.2f} s; ratio {other / cold:.2f}")
    with tempfile.TemporaryDirectory() as cache:
        fresh(cold_and_warm, 0, cache)
        print(f"with JAX's cache on disk: ratio {fresh(cold_and_warm, 0, cache)[0] / cold:.2f}")


def solve_share(name: str, tol: dict[str, float]) -> tuple[float, float]:
    """Seconds of a long fit on warm programs, and of the same solves run again by themselves."""
    _fit(name, tol=tol)
    calls: Counter[tuple[Any, ...]] = Counter()
    solve = Solver.solve

    def counting(self: Solver, z: np.ndarray, names: tuple[str, ...], *options: Any) -> Any:
        calls[self, len(z), names] += 1
        return solve(self, z, names, *options)

    Solver.solve = counting  # type: ignore[method-assign, assignment]
    whole = _fit(name, tol=tol)[0]
    inputs = {
        key: np.random.default_rng(0).normal(size=(key[1], key[0].layout.size)) for key in calls
    }

    def replay(key: tuple[Any, ...]) -> None:
        with jax.enable_x64(True):
            solve(key[0], inputs[key], key[2], None, np.inf)

    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(replay, calls))  # compiles in full what the fit ran unoptimised
        began = time.perf_counter()
        list(pool.map(replay, calls.elements()))
    return whole, time.perf_counter() - began


def share() -> None:
    whole, solves = fresh(solve_share, "elliptic_2d_sharp", {"phi": 4e-4})
    print(f"long fit {whole:.1f} s; its solves alone {solves:.1f} s; share {solves / whole:.0%}")


def peak_memory(name: str, particles: int) -> tuple[float, int, int]:
    """GB, the number of indices that ran, and their largest total level."""
    levels = _fit(name, num_particles=particles)[1]["increments"]["level"].values
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return peak, len(levels), int(levels.sum(axis=1).max())


def memory() -> None:
    for name, particles in (("elliptic_2d", 100_000), ("pines_smooth", 5_000)):
        for budget in (particles, 10 * particles):
            gb, indices, finest = fresh(peak_memory, name, budget)
            print(f"{name}, N = {budget:,}: peak {gb:.2f} GB, {indices} indices up to {finest}")


if __name__ == "__main__":
    studies = {"starts": starts, "share": share, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=list(studies), default=list(studies))
    for study in parser.parse_args().studies:
        studies[study]()
