"""Seconds of a cold `fit` on JAX's default device. JAX_PLATFORMS=cpu gives those of the cores."""

import argparse
from typing import Any

import jax

from .isolation import fresh, limited
from .problems import SAMPLED, arguments, default_tol, truth
from .study import Row, judged_fit

CASES = ["influenza", "darcy", "image", "wellfield", "seismic"]


def first_mean(result: Any) -> list[float]:
    """The mean and the mcse of the first number in `estimates`."""
    site = next(iter(result["estimates"].data_vars.values()))
    return [float(site.sel(stat=stat).values.flat[0]) for stat in ("mean", "mcse")]


def timed_fit(name: str) -> Row:
    known = {} if name in SAMPLED else truth(name)  # compare the devices' means instead
    row = judged_fit(arguments(name), known, first_mean, rng_key=0, tol=default_tol(name))
    return {key: value for key, value in row.items() if not isinstance(value, dict)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=CASES)
    parser.add_argument("--limit", type=float, default=900.0, help="seconds for any one fit")
    given = parser.parse_args()
    device = fresh(jax.default_backend)
    for name in given.cases:
        print(device, name, limited(given.limit, timed_fit, name), flush=True)
