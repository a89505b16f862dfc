"""Black boxes under the emulator: solves, errors, and the coverage of the error bars.

`seeds` fits each problem at its fixed level. `off` does so with no emulator. `levels` fits the
continuum problem, and sets the solver's time beside that of the coarsest level that would do.
"""

import argparse
import itertools
import time
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import numpyro_mismc as mismc

from .black_boxes import BOXES, Box, box_named, truth
from .field import TOL, over_seeds
from .study import Row, judged_fit, resumable

LIMIT = 5400.0  # seconds, for any one fit
ENOUGH = 0.6  # of `tol`: the bias of a level that is accurate enough, as "smc" chooses it


def known_truth(name: str, box: Box | None = None) -> dict[str, tuple[float, float]]:
    box = box or BOXES[name]()
    return resumable("emulation-truths", [(name,)], lambda _: truth(box))["truth"][0]


def _solves(result: Any) -> int:
    return int(result["solves"]["solves"].sum())


def at_a_fixed_level(emulate: bool, name: str, seed: int) -> Row:
    box, seconds = box_named(name), Counter[int]()
    model, options = box.pinned(box.wrapped(seconds)), {"emulate": emulate, "max_time": LIMIT}
    row = judged_fit((model,), known_truth(name), _solves, rng_key=seed, **options)
    solves = row.pop("read")
    return row | {"solves": solves, "own seconds": row["seconds"] - seconds.total()}


def _accurate_level(result: Any) -> int:
    """By the fit's own table of levels; beyond it, each is taken to quarter the bias."""
    table, sd = mismc.by_level(result), mismc.summary(result)["sd"].replace(0.0, np.nan)
    squares = pd.DataFrame({"error": table["error"] ** 2}).join(sd.rename_axis("element") ** 2)
    site = squares.index.get_level_values(0).str.partition("[").get_level_values(0)
    sums = squares.groupby([site, squares.index.get_level_values(1)]).mean()
    excess = np.sqrt(sums["error"] / (TOL**2 * sums["sd"]).fillna(0.05**2)).groupby(level=1).max()
    good, finest = excess.index[excess <= ENOUGH], excess.index[-1]
    return int(
        good[0] if len(good) else finest + np.ceil(np.log(excess[finest] / ENOUGH) / np.log(4))
    )


def with_levels(name: str, seed: int) -> Row:
    box, seconds, began = box_named(name), Counter[int](), time.perf_counter()
    result = mismc.fit(
        box.model, box.wrapped(seconds), rng_key=seed, max_time=LIMIT, progress_bar=False
    )
    took, level = time.perf_counter() - began, _accurate_level(result)
    counts = dict(
        zip(
            *(result["solves"][n].values.ravel().tolist() for n in ("level", "solves")), strict=True
        )
    )
    known = min(level, max(counts))
    each = [seconds[k] / counts[k] for k in (known - 1, known)]
    one = each[1] * (each[1] / each[0]) ** (level - known)  # projected, past the levels that ran
    fixed = mismc.fit(box.pinned(box.wrapped()), rng_key=seed, max_time=LIMIT, progress_bar=False)
    return {
        "seconds": took,
        "solves": str(counts),
        "solver seconds": seconds.total(),
        "accurate level": level,
        "its solves": _solves(fixed),
        "its seconds": one * _solves(fixed),
        "log evidence": mismc.summary(result).loc["log_evidence"].tolist(),
    }


def over_fits(rows: pd.DataFrame) -> pd.Series:
    costs = rows[["solves", "own seconds"]].median().add_prefix("median ")
    return pd.concat([costs, pd.Series({"most solves": rows["solves"].max()}), over_seeds(rows)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["seeds", "off", "levels"])
    parser.add_argument("--cases", nargs="+", default=list(BOXES))
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    cases, label = itertools.product(given.cases, range(given.seeds)), f"emulation-{given.study}"
    if given.study == "levels":
        print(resumable(label, cases, with_levels).to_string())
    else:
        run = partial(at_a_fixed_level, given.study == "seeds")
        table = resumable(label, cases, run)
        print(table.groupby(table["case"].str[0]).apply(over_fits).to_string(float_format="%.3g"))
