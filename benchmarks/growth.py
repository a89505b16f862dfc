"""How a fit's time and memory grow with ten times the observations, or the latents.

Beside them is the growth of the solver's own: one gradient's time, and the bytes of its arrays.
Memory is the fit's peak, over that of its process beforehand.
"""

import resource
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from .isolation import fresh, limited
from .peers.gradients import seconds_each
from .peers.target import Target
from .problems.series import centres, cosines
from .study import Row, judged_fit, resumable

LIMIT, GRID = 600.0, 256
SIZES = [(200, 200), (2000, 200), (200, 2000)]  # observations and latents


def _problem(link: Callable[[Any], Any], observations: int, latents: int) -> tuple[Any, ...]:
    """A blurred signal of unknown amplitude, seen through `link` with unknown noise."""
    number = np.arange(latents)
    sizes = np.exp(-((number / 40) ** 2)) / (1 + number) + 1e-3 / (1 + number)
    modes, places = cosines(centres(GRID), latents) * sizes, centres(observations)
    reading = np.exp(-((np.subtract.outer(places, centres(GRID)) / 0.02) ** 2))
    reading /= reading.sum(axis=1, keepdims=True)

    def model(y: np.ndarray) -> None:
        amp, noise = (numpyro.sample(name, dist.LogNormal(-1, 1)) for name in ("amp", "noise"))
        xi = numpyro.sample("xi", dist.Normal().expand([latents]))
        numpyro.sample("y", dist.Normal(reading @ link(amp * (modes @ xi)), noise), obs=y)

    signal = np.asarray(link(0.5 * modes @ np.random.default_rng(0).standard_normal(latents)))
    return model, reading @ signal + 0.1 * np.random.default_rng(1).standard_normal(observations)


PROBLEMS = {"linear": partial(_problem, lambda u: u), "nonlinear": partial(_problem, jax.numpy.exp)}


def _megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def _fit(name: str, *sizes: int) -> Row:
    arguments, before = PROBLEMS[name](*sizes), _megabytes()
    return judged_fit(arguments, {}) | {"MB": _megabytes() - before}


def _solver(name: str, *sizes: int) -> Row:
    seconds = seconds_each(arguments := PROBLEMS[name](*sizes), {}, gradient=True)
    target = Target(arguments, {}, {})
    traced = jax.make_jaxpr(jax.grad(target.log_density))(np.zeros(target.size))
    constants = {id(own): np.asarray(own).nbytes for own in traced.consts}
    return {"gradient seconds": seconds, "solver MB": sum(constants.values()) / 1e6}


def measured(name: str, *sizes: int) -> Row:
    return limited(LIMIT, _fit, name, *sizes) | fresh(_solver, name, *sizes)


if __name__ == "__main__":
    for name in PROBLEMS:
        table = resumable("growth", [(name, *sizes) for sizes in SIZES], measured).set_index("case")
        costs = table[["seconds", "MB", "gradient seconds", "solver MB"]]
        both = [costs, (costs / costs.iloc[0]).add_suffix(", growth"), table["warnings"]]
        print(pd.concat(both, axis=1).to_string(float_format="{:.3g}".format))
