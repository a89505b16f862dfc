"""The groups that hold draws and data, as ArviZ expects them, and the way back to NumPyro."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
import xarray as xr

from ..arrays import Array, Level, Rng, stream
from ..estimators.draws import Draws
from ..execution.runner import Runner, Task
from ..model.given import predict
from ..model.problem import Problem
from ..model.tracing import Structure
from ..references.sampler import in_pieces
from ..storage.result import group
from .labels import SITE, Labels, stored_name

EXTRA_GROUPS = ("prior", "prior_predictive", "posterior_predictive", "log_likelihood", "log_prior")


def _without_masked(variable: xr.DataArray, counted: Array) -> xr.DataArray:
    """Only the observations that count. Several axes become one, unless whole rows are masked."""
    leading = [dim for dim in variable.dims if dim in ("chain", "draw")]
    own = list(variable.dims[len(leading) :])
    counted = np.broadcast_to(
        counted.reshape(counted.shape + (1,) * (len(own) - counted.ndim)),
        variable.shape[len(leading) :],
    )
    kept = {
        dim: counted.any(axis=tuple(k for k in range(counted.ndim) if k != axis))
        for axis, dim in enumerate(own)
    }
    if counted[np.ix_(*kept.values())].all():
        shorter = {dim: f"{variable.name}_{dim}" for dim, rows in kept.items() if not rows.all()}
        return variable.isel(kept).rename(shorter)  # other sites may keep the whole axis
    dim = f"{variable.name}_observation"
    coords = {**{name: variable[name] for name in leading}, dim: np.flatnonzero(counted)}
    return xr.DataArray(variable.values[..., counted], coords, attrs=variable.attrs)


def observed_data(structure: Structure, labels: Labels) -> xr.Dataset:
    """Masked entries are NaN, whatever stood in for them."""
    values = {}
    for name, value in structure.observed.items():
        counted = structure.counted[name]
        values[name] = np.atleast_1d(value if counted.all() else np.where(counted, value, np.nan))
    return labels.dataset(values, {})


def _predict(problem: Problem, level: Level, z: Array, seed: int) -> dict[str, dict[str, Array]]:
    return problem.at(level).predict("predictor", z, stream(int(seed)))


def _sites(problem: Problem, level: Level, z: Array, seed: int) -> dict[str, Array]:
    return problem.sites(level, z)[0]


def _sample_stats(density: Array, size: int, rng: Rng) -> xr.Dataset:
    """A draw is no one trajectory's end, so its energy is that under a momentum drawn afresh."""
    values = {"lp": density, "energy": rng.chisquare(size, density.shape) / 2 - density}
    coords = dict(zip(("chain", "draw"), map(np.arange, density.shape), strict=True))
    return xr.Dataset({name: (tuple(coords), own) for name, own in values.items()}, coords)


def sample_groups(
    runner: Runner, draws: Draws, labels: Labels, extras: Collection[str], seed: int
) -> dict[str, xr.Dataset]:
    level, chains, z, sites = draws
    count, size = len(z) // chains, z.shape[1]
    problem, rng = runner.problem, stream(seed, "groups")
    counted: dict[str, Array] = {}
    prior_level = sites.prior_level or level

    def spread(function: Callable[..., Any], z: Array, level: Level = prior_level) -> Any:
        tasks = [Task(function, (level, p, rng.integers(2**62))) for p in in_pieces(problem, z)]
        parts = runner.gather(tasks)
        return jax.tree.map(lambda *column: np.concatenate(column), *parts)

    def chained(values: dict[str, Array], least: tuple[int, ...] = ()) -> dict[str, Array]:
        """A scalar observation gets the axis of length 1 that it has in `observed_data`."""
        return {n: v.reshape(chains, count, *(v.shape[1:] or least)) for n, v in values.items()}

    found = {"posterior": chained(sites.values)}
    if {"posterior_predictive", "log_likelihood"} & set(extras):
        if sites.outputs is None:
            predicted = spread(_predict, z, level)
        else:
            predicted = predict(problem, level, "predictor", z, sites.outputs, rng)
        found["posterior_predictive"] = chained(predicted["predictive"], (1,))
        found["log_likelihood"] = chained(predicted["log_likelihood"], (1,))
        counted = {name: np.atleast_1d(v.any(axis=0)) for name, v in predicted["counted"].items()}
    if "log_prior" in extras:
        found["log_prior"] = chained(problem.at(level).prior_densities(z))
    if {"prior", "prior_predictive"} & set(extras):
        z = problem.prior_draws(prior_level, chains * count, rng)
        found["prior"] = chained(spread(_sites, z))
        if "prior_predictive" in extras:
            found["prior_predictive"] = chained(spread(_predict, z)["predictive"], (1,))
    groups = {
        name: labels.dataset(values, {"chain": np.arange(chains), "draw": np.arange(count)})
        for name, values in found.items()
        if values and name in ("posterior", *extras)
    }
    if "log_likelihood" in groups:
        pointwise, masks = groups["log_likelihood"], {stored_name(n): m for n, m in counted.items()}
        kept = {n: _without_masked(pointwise[n], mask) for n, mask in masks.items() if mask.any()}
        groups["log_likelihood"] = xr.Dataset(kept)
        if "posterior_predictive" in groups and not all(mask.all() for mask in masks.values()):
            # ArviZ compares these three point by point. What is masked stays in `predictions`.
            groups["predictions"] = groups["posterior_predictive"]
            groups["observed_data"] = observed_data(problem.at(problem.start).structure, labels)
            for name in ("posterior_predictive", "observed_data"):
                whole = groups[name]
                groups[name] = xr.Dataset(
                    {n: _without_masked(whole[n], masks[n]) for n in kept if n in whole}
                )
    if np.isfinite(sites.log_density).all():
        groups["sample_stats"] = _sample_stats(sites.log_density.reshape(chains, -1), size, rng)
    for name, dataset in groups.items():
        own, source = (prior_level, "solves") if name.startswith("prior") else (level, sites.source)
        named = ", ".join(f"{k}={v}" for k, v in problem.named(own).items())
        dataset.attrs.update(level=named, source=source)
    return groups


def posterior_samples(result: Any) -> dict[str, Array]:
    """The posterior draws as `numpyro.infer.Predictive` takes them.

    The keys are the model's own site names, scopes included, and the chains are joined. Pin the
    model with `at_level`: `result["diagnostics"]["draws_level"]` is the level of the draws.

    Args:
        result: What `fit` returned, or that read back from netCDF.
    """
    return {
        str(variable.attrs.get(SITE, name)): np.concatenate(variable.values)
        for name, variable in group(result, "posterior").data_vars.items()
    }
