"""The groups from which the model itself can be judged later, with no solve.

They hold the readings' standardised residuals, their predictive band, and draws of the prior.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import ndtri

from ..arrays import Array, Level, Rng
from ..estimators.draws import Draws
from ..execution.runner import Runner, Task
from ..model.given import predict
from ..model.opened import obstacle
from ..model.problem import Problem
from ..model.residuals import REPLICAS
from .labels import Labels, stored_name

KEPT_NUMBERS = 2**20  # in a group, where fewer draws must do
MOST_DRAWS, FEWEST_DRAWS = 100, 8  # whose residuals are kept
PRIOR_DRAWS, FEWEST_PRIOR_DRAWS = 2000, 100
BAND = [0.05, 0.5, 0.95]
LEAST_CHANCE = 1e-15  # that a distribution function can tell from 1
FAR_OUT = 40.0  # in the latents' coordinates, where a bounded one has reached its bound
# Draws are piled on a bound if their mean distance from it is under so many of their sds, as a
# half-normal's is, and under this share of the prior's.
PILED, NARROWED = 1.5, 0.25


def _placed(problem: Problem, level: Level, z: Array, rng: Rng) -> dict[str, Any]:
    return problem.at(level).predict("placer", z, rng)


def _scores(placed: dict[str, Any], data: Array, rng: Rng) -> tuple[Array, Array]:
    """The normal scores by draw, and replicas of the data. See `model.residuals.placed`."""
    if "scipy" in placed:
        ((family, parameters),) = placed["scipy"].items()
        law = getattr(stats, family)(*parameters)
        at = law.pmf(data) if hasattr(law, "pmf") else 0.0
        below = law.cdf(data) - at
        # A masked reading's parameters may be invalid, which SciPy's samplers refuse.
        sound = [np.where(placed["counted"], own, 1) for own in parameters]
        replicas = getattr(stats, family).rvs(
            *sound, size=(REPLICAS, *below.shape), random_state=rng
        )
    else:
        below, at, replicas = placed["below"], placed["at"], placed["replicas"]
        at = np.broadcast_to(at.T, below.T.shape).T
    normal = ndtri((below + at * rng.random(below.shape)).clip(LEAST_CHANCE, 1 - LEAST_CHANCE))
    return placed.get("whitened", normal), np.concatenate(replicas)


def residual_groups(runner: Runner, draws: Draws, labels: Labels, rng: Rng) -> dict[str, Any]:
    """A residual is a normal score: the reading's place, were its noise standard normal."""
    problem, (level, _, z, sites) = runner.problem, draws
    if not (size := sum(own.size for own in problem.at(level).structure.observed.values())):
        return {}
    count = problem.affordable(level, FEWEST_DRAWS, max(KEPT_NUMBERS // size, FEWEST_DRAWS))
    rows = np.unique(np.linspace(0, len(z) - 1, min(count, MOST_DRAWS)).astype(int))
    if sites.outputs is None:
        (found,) = runner.gather([Task(_placed, (level, z[rows], rng))])
    else:
        found = predict(problem, level, "placer", z[rows], sites.outputs[rows], rng)
    scores, bands = {}, {}
    for name, own in found.items():
        normal, replicas = _scores(own, problem.at(level).structure.observed[name], rng)
        scores[name] = np.where(own["counted"].all(axis=0), normal, np.nan).astype(np.float32)
        band = np.quantile(replicas.astype(float), BAND, axis=0)
        bands[name] = np.where(own["counted"].all(axis=0), band, np.nan)
    if not scores:
        return {}
    residuals = labels.dataset(scores, {"kept_draw": rows})
    for name, own in found.items():
        residuals[stored_name(name)].attrs["independent"] = int(not np.any(own.get("tied")))
    return {
        "residuals": residuals,
        "predictive_band": labels.dataset(bands, {"stat": ["5%", "50%", "95%"]}),
    }


def _on_a_bound(posterior: Array, prior: Array, ends: Array) -> str:
    """As a clause, if any element is piled on one."""
    for end, side in zip(np.sort(ends, axis=0), ("lower", "upper"), strict=True):
        near, usual = (np.abs(own - end) for own in (posterior, prior))
        piled = near.mean(0) < np.minimum(PILED * near.std(0), NARROWED * np.median(usual, 0))
        if piled.any():
            return f"its {side} bound, {np.round(end[piled].ravel()[0], 12):.6g}"
    return ""


def prior_group(problem: Problem, draws: Draws, labels: Labels, rng: Rng) -> dict[str, xr.Dataset]:
    """Of the latents, and of the sites that are computed before any black box."""
    solver, names = problem.at(problem.start), problem.quantities.shapes
    latents, solved = solver.layout.shapes.keys(), names.keys() - solver.layout.shapes.keys()
    if problem.is_black_box:
        if obstacle(solver.program) or solver.opened.moves_prior:
            return {}
        solved = solver.opened.solved_sites
    if solved & latents or not (free := [name for name in names if name not in solved]):
        return {}
    count = KEPT_NUMBERS // (solver.layout.size + problem.quantities.size)
    z = problem.prior_draws(problem.start, min(max(count, FEWEST_PRIOR_DRAWS), PRIOR_DRAWS), rng)
    ends = np.outer([-FAR_OUT, FAR_OUT], np.ones(z.shape[1]))
    values = solver.latents(np.vstack([ends, z]), *(name for name in free if name not in latents))[
        0
    ]
    group = labels.dataset({name: values[name][2:] for name in free}, {"kept_draw": range(len(z))})
    for name in latents & set(free):
        if clause := _on_a_bound(draws.sites.values[name], values[name][2:], values[name][:2]):
            group[stored_name(name)].attrs["piled_on"] = clause
    return {"prior_sample": group}
