"""The groups that hold draws and data, as ArviZ expects them."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from ..arrays import Array, stream
from ..estimators.draws import Draws
from ..model.problem import Problem
from .labels import Labels

EXTRA_GROUPS = ("prior", "prior_predictive", "posterior_predictive", "log_likelihood")


def sample_groups(
    problem: Problem, draws: Draws, labels: Labels, extras: Collection[str], seed: int
) -> dict[str, xr.Dataset]:
    chains, count, size = draws.z.shape
    solver, rng = problem.at(draws.level), stream(seed, "groups")
    found: dict[str, dict[str, Array]] = {"posterior": draws.sites}

    def chained(values: dict[str, Array]) -> dict[str, Array]:
        return {name: v.reshape(chains, count, *v.shape[1:]) for name, v in values.items()}

    if {"posterior_predictive", "log_likelihood"} & set(extras):
        predicted = solver.predict(draws.z.reshape(-1, size), rng)
        found["posterior_predictive"] = chained(predicted["predictive"])
        found["log_likelihood"] = chained(predicted["log_likelihood"])
    if {"prior", "prior_predictive"} & set(extras):
        z = problem.draw_prior(
            draws.level, rng.standard_normal((chains * count, size)), np.zeros(size, bool), rng
        )
        found["prior"] = chained(problem.sites(draws.level, z))
        if "prior_predictive" in extras:
            found["prior_predictive"] = chained(solver.predict(z, rng)["predictive"])
    groups = {}
    for name, values in found.items():
        if values and name in ("posterior", *extras):
            groups[name] = labels.dataset(
                values, {"chain": np.arange(chains), "draw": np.arange(count)}
            )
            groups[name].attrs["level"] = ", ".join(
                f"{k}={v}" for k, v in problem.named(draws.level).items()
            )
    return groups
