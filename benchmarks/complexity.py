"""Mean squared error of phi against cost for each method, with the papers' own algorithm options.

As in the papers, the rates are measured once and each repetition has a fixed budget. Every
repetition draws its indices and its particles afresh. Finished repetitions are appended to a CSV,
and a second call carries on from it. Cost is the counted cost of the run, in expectation over the
indices. The slopes' errors come from a bootstrap over the repetitions.
"""

import argparse
import csv
import math
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import numpyro_mismc as mismc
from models.support.catalogue import problem
from models.support.truths import TRUTHS
from numpyro_mismc.arrays import digest
from numpyro_mismc.estimators.designs import design_for
from numpyro_mismc.estimators.rounds import Run, run_rounds
from numpyro_mismc.execution.budget import TimeLimit
from numpyro_mismc.execution.session import running
from numpyro_mismc.goal import Goal, Settings
from numpyro_mismc.planning.pilot import pilot
from numpyro_mismc.planning.plan import Plan
from numpyro_mismc.planning.probing import Prober
from numpyro_mismc.planning.steps import Options
from numpyro_mismc.references.context import Context
from numpyro_mismc.storage import records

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
COLUMNS = ["problem", "method", "particles", "repetition", "error", "cost"]
RATES_DEPTH = 4


class Study(NamedTuple):
    """Small budgets are cheap and their errors have heavy tails, so they are repeated most."""

    kernel: Any
    repetitions: dict[int, int]  # by budget, in particles
    methods: dict[str, float]  # the share of those repetitions that each makes
    effort: float = 8  # of the rates' measurement, over a pilot's
    single_level_cut: int = 1  # divides the budgets of "smc", whose particles are all dear
    islands: tuple[int, int] | None = None  # equal tempering steps, and particles
    reference: Literal["prior", "fitted"] = "prior"


STUDIES = {
    "toy_1d": Study(
        mismc.RWM(moves=2),
        {2**11: 100, 2**15: 50, 2**19: 50},
        {"rmismc": 1, "total_degree": 0.6, "smc": 0.6, "mlsmc": 0.4, "umimc": 0.4},
    ),
    "elliptic_2d": Study(
        mismc.RWM(moves=2),
        {2**12: 116, 2**15: 58, 2**18: 23},
        {"rmismc": 1, "total_degree": 0.5, "tensor": 0.5, "smc": 0.3, "default": 1},
        single_level_cut=32,
    ),
    "elliptic_1d": Study(
        mismc.PCN(moves=4), {2**11: 30, 2**13: 15, 2**15: 15}, {"mlsmc": 1, "smc": 1}
    ),
    "pines_cox": Study(
        mismc.PCN(moves=1),
        {2**9: 400, 2**11: 100, 2**14: 40},
        {"rmismc": 1, "total_degree": 0.2, "tensor": 0.2},
    ),
    # Its log likelihood has a variance of about 6 under the prior. With few or long moves Z is
    # nearly lognormal, and the error reaches its asymptotic rate at no budget that we can run.
    "pines_density": Study(
        mismc.PCN(step_size=0.6, moves=12),
        {2**7: 72, 2**9: 4, 2**11: 9},
        {"rmismc": 1},
        effort=1,
        islands=(8, 8),
    ),
    # The same, tempered from the fitted reference: a particle takes 2 solves, not 97.
    "pines_density/fitted": Study(
        mismc.PCN(moves=1),
        {2**10: 100, 2**12: 7, 2**14: 20},
        {"rmismc": 1, "total_degree": 0.3, "tensor": 0.3},
        islands=(1, 4),
        reference="fitted",
    ),
}
Repetition = tuple[str, int, int]  # method, budget, number


def repetitions(study: Study, scale: float) -> list[Repetition]:
    """In an order that keeps a study balanced wherever it is stopped."""
    progress = {
        (label, particles // (study.single_level_cut if label == "smc" else 1), number): number
        / (count * share)
        for label, share in study.methods.items()
        for particles, count in study.repetitions.items()
        for number in range(math.ceil(scale * share * count))
    }
    return sorted(progress, key=progress.__getitem__)


def set_islands(prober: Prober, steps: int, size: int) -> None:
    start, tuned = prober.start, prober.plan.base
    stages = tuple(tuned.stages[0]._replace(temperature=(k + 1) / steps) for k in range(steps))
    prober.plan.schedules[start] = tuned._replace(stages=stages, size=size)
    prober.probe([start])


def repeat(name: str, wanted: list[Repetition], path: Path) -> None:
    """Run them, writing each as it finishes."""
    study, (subject, *_) = STUDIES[name], name.split("/")
    model, *data = problem(subject)
    with running(model, tuple(data), None, None, False) as runner:
        column = 1 + runner.problem.quantities.slices["phi"].start

        @cache
        def plan_of(default: bool) -> Plan:
            if default:
                return pilot(Context(runner, Settings(mismc.RMISMC(), goal=Goal({"phi": 1e-3}))))
            if not (stored := path.with_name(f"{subject}-{study.reference}.npz")).exists():
                method = replace(METHODS["rmismc"], reference=study.reference)
                context = Context(runner, Settings(method, study.kernel))
                prober = Prober(
                    context, pilot(context, Options(limit=TimeLimit(seconds=0.0), spot_check=0))
                )
                if study.islands:
                    set_islands(prober, *study.islands)
                records.write(stored, prober.probed_to(RATES_DEPTH, study.effort).plan)
            return records.read(stored)[1]

        for label, particles, number in wanted:
            plan, seed = plan_of(label == "default"), int(digest(label, particles, number), 16)
            design = design_for(Settings(METHODS[label], None, Goal(None, particles), seed))
            run = Run(runner.problem, plan, design)
            sampler = plan.sampler(runner, seed)
            run_rounds(run, sampler, TimeLimit())
            assert run.allocation is not None
            error = run.estimate.mean[column] - TRUTHS[subject]["phi"][0]
            with path.open("a", newline="") as file:
                csv.writer(file).writerow(
                    [name, label, particles, number, error, run.allocation.cost]
                )


def slope(runs: pd.DataFrame) -> pd.Series:
    """Of log MSE on log cost. A repetition whose denominator was not positive is counted apart."""
    budgets = [group.dropna() for _, group in runs.groupby("particles")]
    costs, rng = np.log([group["cost"].mean() for group in budgets]), np.random.default_rng(0)
    squares = [group["error"].to_numpy() ** 2 for group in budgets]
    logs = np.log([square.mean() for square in squares])
    resampled = [rng.choice(square, (len(square), 2000)).mean(axis=0) for square in squares]
    return pd.Series(
        {
            "slope": np.polyfit(costs, logs, 1)[0],
            "se": np.polyfit(costs, np.log(resampled), 1)[0].std(),
            "larger budgets": np.polyfit(costs[1:], logs[1:], 1)[0],
            "worst share": squares[0].max() / squares[0].sum(),  # at the smallest budget
            "repetitions": ", ".join(map(str, runs.groupby("particles").size())),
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
    figure, axes = plt.subplots(2, 3, figsize=(10.5, 6.5), layout="constrained")
    for ax in axes.ravel()[len(names) :]:
        ax.remove()
    for name, ax in zip(names, axes.ravel(), strict=False):
        for label, line in means.loc[name].groupby("method"):
            ax.loglog(
                line["cost"],
                line["mse"],
                "o-",
                label=label,
                color=f"C{list(METHODS).index(str(label))}",
            )
        ax.set(title=name, xlabel="cost (operations)", ylabel="MSE of phi")
        ax.tick_params(which="minor", labelbottom=False)
        ax.legend(fontsize="small")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--scale", type=float, default=1.0, help="of the numbers of repetitions")
    parser.add_argument("--folder", type=Path, default=Path("benchmarks/results"))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    table = arguments.folder / "complexity.csv"
    if not table.exists():
        table.write_text(",".join(COLUMNS) + "\n")
    done = set(pd.read_csv(table)[COLUMNS[:4]].itertuples(index=False, name=None))
    for name in arguments.problems:
        wanted = [
            run for run in repetitions(STUDIES[name], arguments.scale) if (name, *run) not in done
        ]
        if missing := [run for run in wanted if run[0] in arguments.methods]:
            repeat(name, missing, table)
    results = pd.read_csv(table)
    print(
        results.groupby(["problem", "method"]).apply(slope).to_string(float_format="{:.3g}".format)
    )
    draw(results, arguments.folder / "complexity.png")
