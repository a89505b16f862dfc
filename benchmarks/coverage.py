"""How often 95% intervals cover the truth, for each kind of reference, over default fits.

An interval is mean ± (1.96 mcse + bias), and also allows for the truth's own error. A fit counts
under the reference that it chose. Rows are kept as they are measured, so the study resumes.
"""

import argparse
import math
from contextlib import ExitStack
from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from numpyro_mismc.planning import on_levels, stand_ins
from numpyro_mismc.references import population
from numpyro_mismc.references.chains.reference import MarkovChains

from .black_boxes import BOXES
from .emulation import known_truth
from .generator import generate
from .problems import arguments, truth
from .study import Row, judged_fit, resumable

LIMIT = 1800.0  # seconds, for any one fit
# A number is a seed of the generator.
CASES = {
    "mixture": ["toy_1d", "elliptic_2d", "sharp_decay", "two_modes"],
    "linear": ["deblur", "2028"],
    "chains": ["2008", "2020", "2028"],
    "emulator": ["two_modes", "influenza"],
    "extrapolated": ["sharp_decay"],
}
# These kinds are for dear problems, and are forced on the cheap ones above.
FORCED: dict[str, list[tuple[Any, str, Any]]] = {
    "chains": [
        (on_levels, "REFERENCES", [MarkovChains]),
        (population, "_integrated", lambda *_: None),
    ],
    "extrapolated": [(stand_ins, "DEAR_RUN", 0)],
}


@cache
def _problem(kind: str, name: str) -> tuple[tuple[Any, ...], Any]:
    if kind == "emulator":
        box = BOXES[name]()
        return (box.pinned(box.wrapped()),), known_truth(name)
    if name.isdigit():
        generated = generate(int(name))
        return (generated.model,), {k: (value, 0.0) for k, value in generated.truth().items()}
    return arguments(name), truth(name)


def _read(result: Any) -> Row:
    if "solves" in result:
        return {"kind": "emulator", "solves": int(result["solves"]["solves"].sum())}
    table = result["increments"]
    return {"kind": "extrapolated" if table["extrapolation"].any() else table.attrs["reference"]}


def one(kind: str, name: str, seed: int) -> Row:
    with ExitStack() as stack:
        for change in FORCED.get(kind, []):
            stack.enter_context(patch.object(*change))
        row = judged_fit(*_problem(kind, name), _read, rng_key=seed, draws=0, max_time=LIMIT)
    return row.pop("read") | row


def summarised(rows: pd.DataFrame) -> pd.Series:
    covered = rows["scores"].map(lambda own: np.mean(np.abs(list(own.values())) < 1.96))
    return pd.Series(
        {
            "fits": len(rows),
            "covered": covered.mean(),
            "its error": covered.sem(),
            "largest error": rows["worst"].max(),
            "median solves": rows.get("solves", pd.Series(np.nan)).median(),
            "warned": rows["warnings"].map(bool).sum(),
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--fits", type=int, default=200, help="of each kind")
    given = parser.parse_args()
    runs = (
        (kind, name, seed)
        for kind in given.kinds
        for seed in range(math.ceil(given.fits / len(CASES[kind])))
        for name in CASES[kind]
    )
    table = resumable("coverage", runs, one)
    for keys in (["kind"], ["kind", table["case"].str[1]]):
        print(table.groupby(keys).apply(summarised).to_string(float_format="{:.3g}".format))
