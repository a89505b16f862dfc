"""Hard posteriors: are the answers right, and how do they vary by seed?

`answers` fits each problem once. `seeds` repeats it on many seeds.
"""

import argparse
import itertools
from functools import partial

import numpy as np
import pandas as pd

from .isolation import limited
from .problems import FIELD, LARGE, arguments, default_tol, truth
from .study import Row, judged_fit, resumable

TOL = 0.02
LIMIT = 900.0  # seconds, for any one run


def answer(name: str, seed: int) -> Row:
    return judged_fit(arguments(name), truth(name), rng_key=seed, tol=default_tol(name))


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
    parser.add_argument("--cases", nargs="+", default=FIELD + LARGE)
    parser.add_argument("--seeds", type=int, default=40)
    given = parser.parse_args()
    label = f"field-{given.study}"
    if given.study == "answers":
        cases = [(name, 0) for name in given.cases]
        table = resumable(label, cases, partial(limited, LIMIT, answer))
        print(table[["case", "seconds", "reference", "start", "worst", "warnings"]])
    else:
        cases = list(itertools.product(given.cases, range(100, 100 + given.seeds)))
        table = resumable(label, cases, answer)
        print(table.groupby(table["case"].str[0]).apply(over_seeds).to_string())
