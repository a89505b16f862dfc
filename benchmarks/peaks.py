"""Narrow peaks and many modes: is every seed right, and how long does nautilus take?"""

import argparse
import itertools
import time
from functools import partial

import numpy as np
import numpyro

from models.support.peaks import CROWDED, NARROW

from .isolation import limited
from .peers.few_solves import nautilus
from .peers.target import Target
from .study import Row, judged_fit, resumable

CASES, LIMIT, LIVE = NARROW | CROWDED, 300.0, 1000  # the seconds of one run; nautilus' live points


def ours(name: str, seed: int) -> Row:
    model, truth = CASES[name]()
    return judged_fit((model,), truth, rng_key=seed, max_time=LIMIT)


def theirs(name: str) -> Row:
    numpyro.enable_x64()
    numpyro.enable_validation(False)
    (model, truth), began = CASES[name](), time.perf_counter()
    found = nautilus(Target((model,), {}, {}), 0, LIVE)
    assert found is not None
    error = found.log_evidence - truth["log_evidence"][0]
    return {"seconds": time.perf_counter() - began, "error of log evidence": error}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["seeds", "race"])
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--seeds", type=int, default=20)
    given = parser.parse_args()
    if given.study == "seeds":
        table = resumable("peaks", itertools.product(given.cases, range(given.seeds)), ours)
        table = table.assign(right=table["worst"] < 4, warned=table["warnings"].map(bool))
        totals = {"right": "sum", "warned": "sum", "worst": "max", "seconds": "median"}
        print(table.groupby(table["case"].str[0]).agg(totals))
    else:
        cold = resumable(
            "peaks-cold", zip(given.cases, itertools.repeat(0)), partial(limited, LIMIT, ours)
        )
        peer = resumable("peaks-nautilus", zip(given.cases), partial(limited, LIMIT, theirs))
        print(peer.assign(ours=cold["seconds"], worst=np.round(cold["worst"], 1)))
