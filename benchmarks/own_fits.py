"""Our own entries in the race: the default `fit`, which also finds the best level, and "smc"."""

import itertools
from functools import partial
from typing import Any

import numpy as np

import numpyro_mismc as mismc

from .isolation import limited
from .problems import arguments, truth
from .projection import stopping_past
from .study import Row, judged_fit

PATIENCE = 600.0  # seconds, after which a run is stopped and its time projected
SHORT = 20.0  # seconds, under which our time is the median of three seeds


def best_level(tol: float, result: Any) -> Row:
    """The level with the least cost / (tol^2 - bias^2), and the mcse that this leaves each site.

    The bias is the sum of the fit's increments beyond the level. An array's are known only in size:
    those are cleared of their noise, and the directions are added in quadrature.
    """
    table, estimates = result["increments"], result["estimates"]
    sites = list(map(str, estimates.data_vars))
    sd = np.array([np.sqrt((estimates[s].sel(stat="sd") ** 2).mean()) for s in sites])
    mean, mcse = (table[name].sel(quantity=sites).values / sd for name in ("mean", "mcse"))
    scalar = np.array([estimates[s].ndim == 1 for s in sites])
    mean = np.sign(mean) * np.sqrt(np.maximum(mean**2 - mcse**2, 0))
    depth = table["level"].values - table["start"].values
    work, options = (table["cost"] * table["particles"]).values, []
    for steps in itertools.product(range(depth.max(initial=0) + 1), repeat=depth.shape[1]):
        tails = np.zeros((len(steps), len(sites)))
        for axis, step in enumerate(steps):
            tails[axis] = mean[(depth[:, axis] > step) & (depth[:, axis] == depth.sum(1))].sum(0)
        left = tol**2 - np.where(scalar, tails.sum(0) ** 2, (tails**2).sum(0))
        if left.min() > 0:
            options.append((2 ** (steps @ table["cost_rate"].values) / left.min(), steps, left))
    draws = getattr(result, "posterior", {})  # a fit that was stopped may have none
    _, steps, left = min(options, key=lambda option: option[0])
    levels = (table["start"].values + steps).astype(int).tolist()
    return {
        "levels": dict(zip(table["direction"].values.tolist(), levels, strict=True)),
        "shares": dict(zip(sites, left**0.5, strict=True)),
        "sd": dict(zip(sites, sd, strict=True)),
        "means": {site: estimates[site].sel(stat="mean").values.tolist() for site in sites},
        "extrapolated": bool(table["extrapolation"].any()),
        "increments' work": float(work[depth.any(axis=1)].sum() / work.sum()),
        "latents": sum(site[0, 0].size for site in draws.values()),
    }


def states_needed(tol: Row, result: Any) -> float:
    """Those of a single level, scaled from the errors that they have reached to `tol`."""
    mcse = result["estimates"].sel(stat="mcse")
    shortfall = max(float((mcse[site] ** 2).mean()) / own**2 for site, own in tol.items())
    return shortfall * float(result["increments"]["particles"].sum())


def _patient_fit(patience: float, *args: Any, **options: Any) -> Row:
    with stopping_past(patience) as forecast:
        row = judged_fit(*args, **options)
    seconds = forecast.seconds or row["seconds"]
    return row | {"seconds": seconds, "projected": bool(forecast.seconds)}


def default_fit(patience: float, name: str, tol: float, seed: int, **method: Any) -> Row:
    options = {"tol": tol, "rng_key": seed, "method": mismc.RMISMC(**method)}
    return _patient_fit(patience, arguments(name), truth(name), partial(best_level, tol), **options)


def single_level_fit(patience: float, name: str, task: Row, seed: int, pinned: bool = False) -> Row:
    """A model that is `pinned` to the level has no finer ones, whose bias "smc" would measure."""
    tol = {site: share * task["sd"][site] for site, share in task["shares"].items()}
    (model, *data), method = arguments(name), mismc.SMC(level=None if pinned else task["levels"])
    model = mismc.at_level(model, **task["levels"]) if pinned else model
    options = {"tol": tol, "rng_key": seed, "method": method}
    return _patient_fit(patience, (model, *data), {}, partial(states_needed, tol), **options)


def cold_fits(function: Any, *args: Any) -> tuple[Row, list[Row]]:
    """Their median time with how each went, and the fits."""
    fits = [limited(2 * PATIENCE, function, *args, 0)]
    if fits[0]["seconds"] < SHORT:
        fits += [limited(2 * PATIENCE, function, *args, seed) for seed in (1, 2)]
    each = [[fit.get(key) for key in ("seconds", "worst", "rms", "warnings")] for fit in fits]
    seconds = float(np.median([fit["seconds"] for fit in fits]))
    return {"seconds": seconds, "projected": fits[0].get("projected"), "each": each}, fits
