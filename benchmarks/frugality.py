"""Solves and true errors on black boxes, beside PyVBMC, nautilus and ES-MDA, at one fixed level.

An error is the root mean square over the latents, in posterior sds. Every solve of a call counts.
"""

import argparse
import itertools
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
import pandas as pd
from scipy.special import softmax

import numpyro_mismc as mismc

from .black_boxes import BOXES, box_named
from .emulation import known_truth
from .isolation import limited
from .peers.few_solves import FRUGAL_PEERS
from .peers.target import Target
from .study import Row, resumable

OURS = "fit"


def _by_element(sites: Mapping[str, Any]) -> dict[str, float]:
    """Named as in `mismc.summary`."""
    return {
        name + str(list(index)) * bool(index): float(value)
        for name, values in sites.items()
        for index, value in np.ndenumerate(values)
    }


def answer(name: str, sampler: str, seed: int) -> Row:
    box, solves = box_named(name), [0]
    wrapped = box.wrapped()

    def counted(x: np.ndarray, level: int) -> Any:
        solves[0] += 1
        return wrapped.function(x, level)

    model, began = box.pinned(mismc.black_box(counted, box.outputs)), time.perf_counter()
    if sampler == OURS:
        table = mismc.summary(mismc.fit(model, rng_key=seed, progress_bar=False))
        row = {"means": table["mean"].to_dict(), "sds": table["sd"].to_dict()}
    else:
        numpyro.enable_x64()
        numpyro.enable_validation(False)
        target = Target((model,), {}, {})
        if (found := FRUGAL_PEERS[sampler](target, seed)) is None:
            return {}
        average = partial(np.tensordot, softmax(found.log_weights), axes=1)
        means = _by_element(jax.tree.map(average, jax.vmap(target.latents)(found.points)))
        row = {"means": means | {"log_evidence": float(found.log_evidence)}}
    return row | {"solves": solves[0], "seconds": time.perf_counter() - began}


def errors(rows: pd.DataFrame) -> pd.DataFrame:
    """Of one problem's answers. The sds are those of our first fit."""
    rows = rows[rows["means"].notna()]
    truth = pd.Series({k: v[0] for k, v in known_truth(rows["case"].iloc[0][0]).items()})
    off = (pd.DataFrame(rows["means"].tolist(), rows.index) - truth).dropna(axis=1, how="all")
    evidence = off.pop("log_evidence").abs()
    latents = off.dropna(axis=1) / pd.Series(rows["sds"].dropna().iloc[0])
    found = {"error": np.sqrt((latents**2).mean(axis=1)), "error of log evidence": evidence}
    return rows[["solves", "seconds"]].assign(**found).groupby(rows["case"].str[1]).median()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(BOXES))
    parser.add_argument("--peers", nargs="*", choices=list(FRUGAL_PEERS), default=FRUGAL_PEERS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=600.0, help="seconds, for any one run")
    given = parser.parse_args()
    for case in given.cases:
        runs = itertools.product([case], [OURS, *given.peers], range(given.seeds))
        table = resumable("frugality", runs, partial(limited, given.limit, answer))
        print(case, errors(table).to_string(float_format="%.3g"), sep="\n")
