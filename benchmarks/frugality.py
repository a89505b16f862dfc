"""Solver work to the default `tol` on a black box, beside the peers that need no gradient.

The problem is `models.influenza`. A solve at level l counts as 2^l, and the whole call counts.
"""

import argparse
from functools import partial

import numpy as np

import numpyro_mismc as mismc
from models import influenza
from models.support.truths import FIELD_TRUTHS

from .field import TOL
from .isolation import limited
from .peers import PEERS
from .peers.gradient_free import nautilus
from .peers.stopwatch import Peer, timed
from .race import PATIENCE, best_level, off_by
from .study import Row, judged_fit, resumable

SEEDS = 5
RIVALS: dict[str, Peer] = {
    **{f"nautilus, {live} live": partial(nautilus, live=live) for live in (100, 300)},
    **{f"tinyDA, {setting}": peer for setting, peer in PEERS["tinyDA"].items()},
    "BlackJAX SMC": PEERS["BlackJAX SMC"]["random walk"],
}


def infected(rates: np.ndarray, level: int) -> np.ndarray:
    """`influenza.solve` in NumPy, for rows of rates."""
    logs, days = np.outer(influenza.FIRST, np.ones(len(rates))), []
    for _ in influenza.IN_BED:
        for _ in range(2**level):
            logs = influenza.runge_kutta(logs, rates.T, 2.0**-level, np)
        days.append(np.exp(logs[1]))
    return np.stack(days, axis=-1)


def ours(seed: int) -> Row:
    work = []

    def counted(rates: np.ndarray, level: int) -> np.ndarray:
        work.append(len(rates) * 2**level)
        with np.errstate(all="ignore"):
            return infected(rates, level)

    box = mismc.black_box(counted, len(influenza.IN_BED), batched=True)
    truth, read = FIELD_TRUTHS["influenza"](), partial(best_level, TOL)
    return judged_fit((influenza.model, influenza.IN_BED, box), truth, read, rng_key=seed) | {
        "work": sum(work)
    }


def theirs(rival: str, task: Row) -> Row:
    """Only the count matters, so the same solver runs in JAX."""
    arguments = influenza.model, influenza.IN_BED
    run = timed(RIVALS[rival], arguments, task["levels"], task["shares"], PATIENCE)
    return {"work": run["work"], "off by": off_by(run["means"], task, TOL)} if "work" in run else {}


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    fits = resumable("frugality", zip(range(SEEDS)), ours)
    task = min(fits["read"], key=lambda task: task["levels"]["time"])
    peers = resumable("frugality", zip(RIVALS), lambda name: limited(PATIENCE, theirs, name, task))
    print(fits[["work", "worst", "warnings"]], task["levels"], peers, sep="\n")
    print("Best peer / fit:", peers["work"].min() / fits["work"].median())
