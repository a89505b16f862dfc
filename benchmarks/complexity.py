"""Mean squared error of phi against cost for each method, with the papers' own algorithm options.

As in the papers, a method's settings are tuned once and each repetition has a fixed budget. Every
repetition draws its indices and its particles afresh. Finished repetitions are appended to a CSV,
and a second call carries on from it. Cost is the counted cost of the run, in expectation over the
indices. The slopes' errors come from a bootstrap over the repetitions.
"""

import argparse
import csv
import math
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import numpyro_mismc as mismc
from models.catalogue import problem
from models.truths import TRUTHS
from numpyro_mismc.estimators.designs import design_for
from numpyro_mismc.estimators.rounds import Run, run_rounds
from numpyro_mismc.execution.batches import Workshop
from numpyro_mismc.execution.checkpoint import Checkpoint
from numpyro_mismc.execution.session import running
from numpyro_mismc.planning.goal import Goal
from numpyro_mismc.planning.pilot import Pilot

PAPER: dict[str, Any] = {
    "reference": "prior",
    "raise_start": False,
    "recycle": False,
    "quasi_random": False,
}
METHODS = {
    "rmismc": mismc.RMISMC(allocation="multinomial", **PAPER),
    "total_degree": mismc.MISMC(index_set="total_degree", **PAPER),
    "tensor": mismc.MISMC(index_set="tensor", **PAPER),
    "mlsmc": mismc.MLSMC(runs=4, **PAPER),
    "smc": mismc.SMC(**PAPER),
    "umimc": mismc.UMIMC(**PAPER),
    "default": mismc.RMISMC(),
}
SETS = ["rmismc", "total_degree", "tensor"]
# problem: (kernel, budgets in particles, methods)
STUDIES = {
    "toy_1d": (
        mismc.RWM(moves=2),
        [2**k for k in (8, 11, 14, 17)],
        ["rmismc", "total_degree", "smc", "mlsmc", "umimc"],
    ),
    "elliptic_2d": (mismc.RWM(moves=2), [2**k for k in (8, 11, 14)], [*SETS, "smc", "default"]),
    "elliptic_1d": (mismc.PCN(moves=4), [2**k for k in (8, 10, 12)], ["mlsmc", "smc"]),
    "pines_cox": (mismc.PCN(moves=1), [2**k for k in (6, 8, 10)], SETS),
    "pines_density": (mismc.PCN(moves=1), [2**k for k in (6, 8, 10)], SETS),
}
COLUMNS = ["problem", "method", "particles", "repetition", "error", "cost"]


def repeat(name: str, label: str, wanted: list[tuple[int, int]], path: Path) -> None:
    """Run the (budget, repetition) pairs, writing each as it finishes."""
    model, *data = problem(name)
    method, kernel = METHODS[label], None if label == "default" else STUDIES[name][0]
    with running(model, tuple(data), None, None, False) as (runner, progress):
        plan = Pilot(runner, method, kernel, Goal({"phi": 1e-3}), 0, progress).finish()
        column = 1 + runner.problem.quantities.slices["phi"].start
        for particles, repetition in wanted:
            seed = 1000 * particles + repetition
            goal = Goal(num_particles=particles)
            run = Run(runner.problem, plan, design_for(runner.problem, method, goal, seed))
            workshop = Workshop(runner, plan.frame, seed, progress)
            run_rounds(run, workshop, Checkpoint(), progress, "", math.inf, 0.0)
            assert run.allocation is not None
            error = run.estimate.mean[column] - TRUTHS[name]["phi"][0]
            with path.open("a", newline="") as file:
                csv.writer(file).writerow(
                    [name, label, particles, repetition, error, run.allocation.cost]
                )


def slope(runs: pd.DataFrame) -> pd.Series:
    """Of log MSE on log cost. A repetition whose denominator was not positive is counted apart."""
    budgets = [group.dropna() for _, group in runs.groupby("particles")]
    costs, rng = np.log([group["cost"].mean() for group in budgets]), np.random.default_rng(0)
    squares = [group["error"].to_numpy() ** 2 for group in budgets]
    resampled = [rng.choice(square, (len(square), 2000)).mean(axis=0) for square in squares]
    return pd.Series(
        {
            "slope": np.polyfit(costs, np.log([square.mean() for square in squares]), 1)[0],
            "se": np.polyfit(costs, np.log(resampled), 1)[0].std(),
            "repetitions": runs.groupby("particles").size().min(),
            "undefined": runs["error"].isna().sum(),
            "cost range": np.exp(np.ptp(costs)),
        }
    )


def draw(runs: pd.DataFrame, path: Path) -> None:
    means = (
        runs.assign(mse=runs["error"] ** 2)
        .groupby(["problem", "method", "particles"])[["cost", "mse"]]
        .mean()
    )
    names = [name for name in STUDIES if name in set(runs["problem"])]
    figure, axes = plt.subplots(
        1, len(names), figsize=(3.2 * len(names), 3.2), squeeze=False, layout="constrained"
    )
    for name, ax in zip(names, axes[0], strict=True):
        for label, line in means.loc[name].groupby("method"):
            ax.loglog(
                line["cost"],
                line["mse"],
                "o-",
                label=label,
                color=f"C{list(METHODS).index(str(label))}",
            )
        ax.set(title=name, xlabel="cost (operations)")
        ax.legend(fontsize="small")
    axes[0, 0].set_ylabel("MSE of phi")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--repetitions", type=int, default=50)
    parser.add_argument("--folder", type=Path, default=Path("benchmarks/results"))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    table = arguments.folder / "complexity.csv"
    if not table.exists():
        table.write_text(",".join(COLUMNS) + "\n")
    done = set(pd.read_csv(table)[COLUMNS[:4]].itertuples(index=False, name=None))
    for name in arguments.problems:
        _, budgets, labels = STUDIES[name]
        for label in (label for label in labels if label in arguments.methods):
            scale = 8 if label == "default" else 1  # its particles make no moves, and cost less
            pairs = [(scale * n, k) for k in range(arguments.repetitions) for n in budgets]
            if missing := [pair for pair in pairs if (name, label, *pair) not in done]:
                repeat(name, label, missing, table)
    results = pd.read_csv(table)
    print(results.groupby(["problem", "method"]).apply(slope).round(3).to_string())
    draw(results, arguments.folder / "complexity.png")
