"""Fields of a thousand inputs: error against solves beside ES-MDA, coverage, and growth.

An error is that of the field's mean, as a root mean square in posterior sds.
"""

import argparse
import resource
import time
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import numpyro_mismc as mismc

from .isolation import fresh
from .problems.wide import Wide, true_draws, wide_named
from .study import RESULTS, Row, resumable

PROBLEMS, BUDGETS = ("rough", "smooth", "rays", "column"), (250, 600, 1000, 4000, 16000)
TITLES = dict(
    zip(PROBLEMS, ("Rough aquifer", "Smooth aquifer", "Tomography", "Layered column"), strict=True)
)
ERRORS = (0.05, 0.1, 0.2, 0.4, 0.8)  # on the plot's axis
STEPS = 4  # of ES-MDA, the usual number
SMALL = 18  # cells on a side, in the study of coverage


def truth(name: str, side: int = 32, data_seed: int = 1) -> np.ndarray:
    """Rows of the mean, the sd and the mean's own error, for each cell and for the forecast."""
    if not (path := RESULTS / f"wide-{name}-{side}-{data_seed}.npy").exists():
        problem, batches = wide_named(name, side), 20
        draws = true_draws(problem, problem.data(data_seed), 4000 if side > SMALL else 2000)
        means = draws.reshape(batches, -1, draws.shape[1]).mean(axis=1)
        RESULTS.mkdir(exist_ok=True)
        np.save(path, [draws.mean(0), draws.std(0), means.std(0, ddof=1) / batches**0.5])
    return np.load(path)


def _rms(values: np.ndarray, sd: np.ndarray) -> float:
    return float(np.sqrt(np.mean((values / sd)[:-1] ** 2)))


def fitted(name: str, solves: int, seed: int, adjoint: bool, side: int = 32, data: int = 1) -> Row:
    problem, (mean, sd, own_error) = wide_named(name, side), truth(name, side, data)
    y, vjp, began = problem.data(data), problem.vjp if adjoint else None, time.perf_counter()
    solver = mismc.black_box(problem.solve, len(y) + 1, vjp=vjp, on_error="raise")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mismc.MISMCWarning)
        options: Any = {"max_solves": solves, "rng_key": seed, "progress_bar": False, "draws": 0}
        result = mismc.fit(problem.model, solver, y, **options)
    found, spread, mcse, bias = mismc.summary(result, ["field", "forecast"]).to_numpy().T
    covered = np.abs(found - mean) < 1.96 * np.sqrt(mcse**2 + bias**2 + own_error**2)
    return {
        "error": _rms(found - mean, sd),
        "stated": _rms(np.hypot(mcse, bias), sd),
        "covered": float(covered[:-1].mean()),
        "forecast_covered": float(covered[-1]),
        "forecast_sd": spread[-1] / sd[-1],
        "calls": int(result["solves"]["solves"].sum() + result["solves"]["adjoints"].sum()),
        "seconds": time.perf_counter() - began,
    }


def es_mda(problem: Wide, solves: int, seed: int, localised: bool) -> np.ndarray:
    """Equinor's. Its localisation is the adaptive one, by correlations, with its own defaults."""
    from iterative_ensemble_smoother import ESMDA, AdaptiveESMDA

    y, rng = problem.data(), np.random.default_rng(seed)
    fields = problem.root @ rng.standard_normal((len(problem.root), solves // STEPS))
    kind = AdaptiveESMDA if localised else ESMDA
    smoother = kind(np.full(len(y), problem.noise**2), y, alpha=STEPS, seed=rng)
    for _ in range(STEPS):
        outputs = np.array([problem.solve(field)[:-1] for field in fields.T])
        smoother.prepare_assimilation(Y=outputs.T, truncation=1.0)
        fields = smoother.assimilate_batch(X=fields, **({"n_jobs": 1} if localised else {}))
    return fields.mean(axis=1)


def raced(name: str, solves: int, seed: int, method: str) -> Row:
    if method.startswith("fit"):
        return fitted(name, solves, seed, adjoint=method != "fit")
    mean, sd, _ = truth(name)
    found = es_mda(wide_named(name), solves, seed, localised=method != "ES-MDA")
    return {"error": _rms(np.append(found, 0.0) - mean, sd)}


def plot(errors: pd.Series, path: str) -> None:
    import matplotlib.pyplot as plt

    names = errors.index.unique("problem")
    figure, axes = plt.subplots(1, len(names), figsize=(11, 3), sharey=True, layout="constrained")
    for name, ax in zip(names, np.atleast_1d(axes), strict=True):
        for method, own in errors[name].groupby("method", sort=False):
            label = "mismc." * method.startswith("fit") + method
            ax.loglog(own.index.get_level_values("solves"), own, "o-", label=label)
        ax.minorticks_off()
        ax.set(title=TITLES[name], xlabel="solves")
        ax.set_xticks(budgets := errors.index.unique("solves"), [f"{own:,}" for own in budgets])
        ax.set_yticks(ERRORS, ERRORS)
    figure.axes[0].set_ylabel("error of the mean, in posterior sds")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def grown(inputs: int, solves: int) -> Row:
    """A column whose field is a random walk, so that the prior's own cost grows as the inputs."""
    gauges = np.arange(1, 13) * inputs // 13

    def heads(field: np.ndarray) -> np.ndarray:
        resistance = np.cumsum(np.exp(-field))
        return resistance[gauges] / resistance[-1]

    def model() -> None:
        field = jnp.cumsum(numpyro.sample("z", dist.Normal().expand([inputs]))) / inputs**0.5
        y = heads(np.sin(np.linspace(0, 5, inputs)))
        numpyro.sample("y", dist.Normal(mismc.black_box(heads, len(y))(field), 0.01), obs=y)

    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mismc.MISMCWarning)
        mismc.fit(model, max_solves=solves, progress_bar=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {"seconds": time.perf_counter() - began, "GB": peak}


def _covering(seed: int) -> Row:
    """Five sets of data for each of the four problems, at each of five budgets."""
    name, data, solves = PROBLEMS[seed % 4], seed // 4 % 5, (150, 250, 600, 1000, 2000)
    return fitted(name, solves[seed // 20], seed, False, SMALL, data)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["race", "coverage", "growth"])
    parser.add_argument("--cases", nargs="+", default=PROBLEMS)
    parser.add_argument("--solves", nargs="+", type=int, default=BUDGETS)
    parser.add_argument("--methods", nargs="+", default=["fit", "ES-MDA", "ES-MDA, localised"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", help="a file for the race's picture")
    options = parser.parse_args()
    if options.study == "coverage":
        table = resumable("wide-coverage", [(seed,) for seed in range(100)], _covering)
        print(table.drop(columns="case").describe().round(3))
    elif options.study == "growth":
        sizes = [(1000, 2000), (10_000, 2000)]
        print(resumable("wide-growth", sizes, lambda *case: fresh(grown, *case)))
    else:
        axes = range(options.seeds), options.cases, options.solves, options.methods
        cases = [(b, c, a, d) for a, b, c, d in pd.MultiIndex.from_product(axes).tolist()]
        index = pd.MultiIndex.from_tuples(cases, names=["problem", "solves", "seed", "method"])
        table = resumable("wide-race", cases, raced).drop(columns="case").set_index(index)
        means = table.groupby(["problem", "method", "solves"], sort=False).mean()
        print(means.round(3).to_string())
        if options.plot:
            plot(means["error"], options.plot)
