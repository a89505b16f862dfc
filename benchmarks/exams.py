"""Other people's exams: sbibm's SIR and Lotka-Volterra tasks, as black boxes, with every default.

The observations and the reference draws are read from the sbibm package (MIT licence), of which
nothing is imported: `pip install --no-deps sbibm`.
"""

import time
import warnings
from collections.abc import Callable
from importlib.metadata import distribution
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.integrate import odeint

import numpyro_mismc as mismc

from .study import Row, resumable

PEOPLE, TESTED = 1e6, 1000
OBSERVATIONS = range(1, 11)


def infected(rates: np.ndarray) -> np.ndarray:
    """The share of the people who are ill, on every 17th day."""

    def slope(shares: np.ndarray, _: float) -> list[float]:
        new = rates[0] * shares[0] * shares[1]
        return [-new, new - rates[1] * shares[1]]

    first = [1 - 1 / PEOPLE, 1 / PEOPLE]
    return odeint(slope, first, 17.0 * np.arange(10), rtol=1e-9, atol=1e-16)[:, 1]


def sir(y: np.ndarray) -> None:
    law = dist.LogNormal(np.log([0.4, 0.125]), np.array([0.5, 0.2]))
    shares = mismc.black_box(infected, 10)(numpyro.sample("rates", law))
    numpyro.sample("y", dist.Binomial(TESTED, jnp.clip(shares, 0, 1)), obs=y.astype(int))


def animals(rates: np.ndarray) -> np.ndarray:
    """The prey at ten times, and then the predators."""

    def slope(logs: np.ndarray, _: float) -> list[float]:
        prey, predators = np.exp(logs)
        return [rates[0] - rates[1] * predators, rates[3] * prey - rates[2]]

    logs = odeint(slope, np.log([30.0, 1.0]), 2.1 * np.arange(10), rtol=1e-9, atol=1e-9)
    return np.exp(logs.T.ravel())


def lotka_volterra(y: np.ndarray) -> None:
    law = dist.LogNormal(np.array([-0.125, -3.0, -0.125, -3.0]), 0.5)
    counts = mismc.black_box(animals, 20)(numpyro.sample("rates", law))
    numpyro.sample("y", dist.LogNormal(jnp.log(jnp.clip(counts, 1e-10, 1e4)), 0.1), obs=y)


TASKS: dict[str, Callable[[np.ndarray], None]] = {"sir": sir, "lotka_volterra": lotka_volterra}


def _table(task: str, observation: int, name: str) -> np.ndarray:
    path: Any = f"sbibm/tasks/{task}/files/num_observation_{observation}/{name}"
    return pd.read_csv(str(distribution("sbibm").locate_file(path))).to_numpy()


def sat(task: str, observation: int) -> Row:
    """A score is a difference over the standard errors of the fit and the reference together.

    An sd has no `mcse`. Its error is that of as many independent draws as the mean's stands for.
    """
    (y,), began = _table(task, observation, "observation.csv"), time.perf_counter()
    draws = _table(task, observation, "reference_posterior_samples.csv.bz2")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", mismc.MISMCWarning)
        result = mismc.fit(TASKS[task], y, progress_bar=False)
    mean, sd, mcse, bias = mismc.summary(result, "rates").to_numpy().T
    offsets, true_sd = draws - draws.mean(axis=0), draws.std(axis=0)
    error = np.sqrt(mcse**2 + bias**2 + true_sd**2 / len(draws))
    sd_error = error * (offsets**2).std(axis=0) / (2 * true_sd**2)
    return {
        "solves": int(result["solves"]["solves"].sum()),
        "worst mean": float(np.abs((mean - draws.mean(axis=0)) / error).max()),
        "worst sd": float(np.abs((sd - true_sd) / sd_error).max()),
        "warned": any(own.category is mismc.MISMCWarning for own in said),
        "seconds": time.perf_counter() - began,
    }


if __name__ == "__main__":
    table = resumable("exams", [(task, k) for task in TASKS for k in OBSERVATIONS], sat)
    print(table.to_string(), f"Median solves: {table['solves'].median():.0f}", sep="\n")
