"""Hard posteriors: are the answers right, and how do they vary by seed?

`answers` fits each problem once. `seeds` repeats it on many seeds.
The problems are those in models/, or with --problems those of a Python file whose `CASES` maps each
name to a function from `mismc.level` to (model, data).
"""

import argparse
import itertools
import runpy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import numpyro_mismc as mismc
from models.support.catalogue import problem
from models.support.truths import FIELD_TRUTHS

from .isolation import limited
from .study import Row, judged_fit, resumable

TOL = 0.02
OPTIONS: dict[str, dict[str, Any]] = {"membrane": {"tol": 0.05}}
OWN = ["theophylline", "sde", "deblur", "deblur_signed", "membrane"]
LIMIT = 900.0  # seconds, for any one run


def arguments(source: str | None, name: str) -> tuple[Any, ...]:
    cases = runpy.run_path(source)["CASES"] if source else {}
    if name not in cases:
        return problem(name)
    model, data = cases[name](mismc.level)
    return model, *data


def answer(source: str | None, name: str, seed: int) -> Row:
    options = OPTIONS.get(name, {})
    return judged_fit(arguments(source, name), FIELD_TRUTHS[name](), rng_key=seed, **options)


def over_seeds(rows: pd.DataFrame) -> pd.Series:
    scores, errors = (pd.DataFrame(rows[name].tolist()) for name in ("scores", "errors_over_sd"))
    return pd.Series(
        {
            "seeds": len(rows),
            "least covered": (scores.abs() < 1.96).sum().min(),
            "share covered": (scores.abs() < 1.96).to_numpy().mean(),
            "within 4": (rows["worst"] < 4).sum(),
            "RMSE / (0.02 sd)": np.sqrt((errors**2).mean()).max() / TOL,
            "slowest / median": rows["seconds"].max() / rows["seconds"].median(),
            "warned": rows["warnings"].map(bool).sum(),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["answers", "seeds"])
    parser.add_argument("--cases", nargs="+", choices=list(FIELD_TRUTHS), default=OWN)
    parser.add_argument("--problems", help="a Python file that defines CASES")
    parser.add_argument("--seeds", type=int, default=40)
    given = parser.parse_args()
    label = f"field-{given.study}" + "-external" * bool(given.problems)
    if given.study == "answers":
        cases = [(name, 0) for name in given.cases]
        table = resumable(label, cases, partial(limited, LIMIT, answer, given.problems))
        print(table[["case", "seconds", "reference", "start", "worst", "warnings"]])
    else:
        cases = list(itertools.product(given.cases, range(100, 100 + given.seeds)))
        table = resumable(label, cases, partial(answer, given.problems))
        print(table.groupby(table["case"].str[0]).apply(over_seeds).to_string())
