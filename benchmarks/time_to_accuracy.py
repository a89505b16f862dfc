"""Seconds to a given RMSE: the whole cold `fit` call, measured, against peers, projected.

Each peer gets the same solver, the cores, and the level that is predicted to suit it best. Its
time is its set-up plus (variance x seconds) / (RMSE^2 - bias^2) / cores.
"""

import argparse
import itertools
import os
import queue
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import softmax

import numpyro_mismc as mismc
from models.catalogue import problem

from . import peers
from .fixed_level import FixedLevel
from .isolation import fresh

CORES = sorted(os.sched_getaffinity(0))
Levels = dict[str, int]


class Case(NamedTuple):
    name: str
    quantity: str
    rmse: float
    trial: Levels  # cheap, with a posterior like the continuum's


CASES = {
    "elliptic_2d_5e-4": Case("elliptic_2d", "phi", 5e-4, {"z1": 3, "z2": 3}),
    "elliptic_2d_1e-4": Case("elliptic_2d", "phi", 1e-4, {"z1": 3, "z2": 3}),
    # These three are at 0.2% of the posterior sd.
    "elliptic_2d_sharp": Case("elliptic_2d_sharp", "phi", 2.8e-4, {"z1": 3, "z2": 3}),
    "pumping_test": Case("pumping_test", "transmissivity", 0.0228, {"radius": 5, "time": 5}),
    "elliptic_1d": Case("elliptic_1d", "phi", 2e-3, {"z": 5}),
    "pines_smooth": Case("pines_smooth", "phi", 0.1, {"z1": 6, "z2": 6}),
}


def timed_fit(case: Case, rmse: float, method: Any, seed: int) -> tuple[float, int]:
    """Seconds and particles."""
    arguments, began = problem(case.name), time.perf_counter()
    result = mismc.fit(
        *arguments, tol={case.quantity: rmse}, method=method, rng_key=seed, progress_bar=False
    )
    return time.perf_counter() - began, int(result["increments"]["particles"].sum())


def typical_fit(case: Case) -> float:
    """Seconds of a cold fit. A short one is noisy, so it is the median of three seeds."""
    times = [fresh(timed_fit, case, case.rmse, "rmismc", 0)[0]]
    if times[0] < 10:
        times += [fresh(timed_fit, case, case.rmse, "rmismc", seed)[0] for seed in (1, 2)]
    return float(np.median(times))


def best_level(case: Case) -> tuple[Levels, float, np.ndarray]:
    """The level with the least cost / (RMSE^2 - bias^2), its bias, and some posterior draws.

    The change in the mean from one level to the next comes from reweighting the same draws.
    Each direction's bias is its changes summed, continued at second order, and the biases of the
    directions add with their signs, so a peer gains from any cancellation.
    """
    jax.config.update("jax_enable_x64", True)
    posterior = mismc.fit(*problem(case.name), draws=2000, progress_bar=False)["posterior"]
    drawn = {
        k: int(v) for k, v in (part.split("=") for part in posterior.attrs["level"].split(", "))
    }
    base = FixedLevel(case.name, case.quantity, drawn)
    values = {s: posterior[s].values.reshape(2000, *posterior[s].shape[2:]) for s in base.priors}
    z = jax.vmap(base.flatten)(values)

    def evaluate(levels: Levels) -> Any:
        return jax.lax.map(FixedLevel(case.name, case.quantity, levels).evaluate, z, batch_size=20)

    origin = evaluate(drawn)[0]
    biases = []
    for name, first in drawn.items():
        levels = range(first, first + 2 if len(drawn) > 1 else first + 4)
        means = [
            float(softmax(log - origin) @ q)
            for log, q in (evaluate({**drawn, name: v}) for v in levels)
        ]
        last = (means[-2] - means[-1]) / 3
        known = [mean - means[-1] + last for mean in means]
        biases.append(dict(enumerate([*known, *(last / 4**k for k in range(1, 8))], first)))

    def bias(levels: tuple[int, ...]) -> float:
        return sum(table[v] for table, v in zip(biases, levels, strict=True))

    eligible = [
        v for v in itertools.product(*biases) if abs(bias(v)) < case.rmse and max(v) - min(v) <= 1
    ]
    best = min(eligible, key=lambda v: 2 ** sum(v) / (case.rmse**2 - bias(v) ** 2))
    return dict(zip(drawn, best, strict=True)), bias(best), np.asarray(z)


def measure_peer(peer: str, case: Case, levels: Levels, draws: np.ndarray) -> Any:
    jax.config.update("jax_enable_x64", True)

    def at(levels: Levels) -> FixedLevel:
        return FixedLevel(case.name, case.quantity, levels)

    target = at(levels)
    trial = target if levels == case.trial else at(case.trial)
    if peer == "solve":
        return max(target.solve_seconds - trial.solve_seconds, 0.0)
    if peer == "tinyDA":
        # Coarse enough to be cheap, and fine enough that its proposals are accepted.
        coarse = {k: min(case.trial[k] + 1, v - 2) for k, v in levels.items()}
        return peers.tinyda_mlda(
            [at(coarse), at({k: v + 1 for k, v in coarse.items()}), target], draws
        )
    return {"NUTS": peers.nuts, "BlackJAX": peers.blackjax_smc}[peer](trial, target)


def compare(case: Case, names: list[str]) -> dict[str, Any]:
    ours = typical_fit(case)
    if case.name == "pines_smooth":  # an mcse at 129 x 129 modes; random walks do not scale to it
        levels, bias, draws, names = case.trial, 0.0, np.zeros(0), ["NUTS"]
    else:
        levels, bias, draws = fresh(best_level, case)
    variance, free = case.rmse**2 - bias**2, queue.SimpleQueue[int]()
    for core in CORES:
        free.put(core)

    def on_a_core(peer: str) -> Any:
        core = free.get()
        try:
            return fresh(measure_peer, peer, case, levels, draws, core=core)
        finally:
            free.put(core)

    with ThreadPoolExecutor(len(CORES)) as pool:
        *efficiencies, extra = pool.map(on_a_core, [*names, "solve"])
    row = {
        name: e.seconds(variance, len(CORES)) for name, e in zip(names, efficiencies, strict=True)
    }
    ratio = min(row.values()) / ours
    seconds, particles = fresh(timed_fit, case, variance**0.5, mismc.SMC(level=case.trial), 0)
    own = seconds + particles * extra / len(CORES)
    level = ",".join(map(str, levels.values()))
    return {
        "rmse": case.rmse,
        "peer level": level,
        "bias": bias,
        "fit": ours,
        **row,
        "smc": own,
        "best peer / fit": ratio,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    everyone = ["tinyDA", "BlackJAX", "NUTS"]
    parser.add_argument("--peers", nargs="+", choices=everyone, default=everyone)
    arguments = parser.parse_args()
    rows = {}
    for label in arguments.cases:
        rows[label] = compare(CASES[label], arguments.peers)
        print(label, rows[label], flush=True)
    print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.3g}".format))
