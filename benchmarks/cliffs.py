"""No cliffs: fit generated problems with the default options, and compare with their exact answers.

Seeds under 2000 were used in tuning. One process runs them all, so each pays for its own
compilations but not for JAX's start.
"""

import argparse
import math
from functools import partial

from .field import TOL
from .generator import generate
from .isolation import limited
from .own_fits import best_level
from .peers import PEERS
from .peers.stopwatch import timed
from .race import GRACE
from .study import Row, judged_fit, resumable

LIMIT = 120.0  # seconds
SLOW = 60.0  # seconds, from which NUTS is asked to do better


def one(seed: int) -> Row:
    generated = generate(seed)
    truth = {name: (value, 0.0) for name, value in generated.truth().items()}
    try:
        row = judged_fit((generated.model,), truth, rng_key=seed, max_time=LIMIT)
    except TimeoutError:  # no answer yet
        row = {"seconds": math.inf, "worst": math.inf, "warnings": [], "scores": {}}
    return {"problem": generated.describe(), **row}


def _nuts(seed: int, mass: str, ours: Row) -> Row:
    task, arguments = ours["read"], (generate(seed).model,)
    return timed(PEERS["NUTS"][mass], arguments, task["levels"], task["shares"], ours["seconds"])


def beside_nuts(seed: int) -> Row:
    """The fit again, and NUTS for as long. Infinite seconds mean that it was still warming up."""
    ours = judged_fit((generate(seed).model,), {}, partial(best_level, TOL), rng_key=seed)
    masses = PEERS["NUTS"] if ours["seconds"] > SLOW else {}
    runs = {mass: limited(ours["seconds"] + GRACE, _nuts, seed, mass, ours) for mass in masses}
    return {"fit": ours["seconds"]} | {mass: run["seconds"] for mass, run in runs.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=100)
    given = parser.parse_args()
    table = resumable("cliffs", zip(range(given.first, given.first + given.seeds)), one)
    scores = (
        table["scores"].map(lambda scores: list(scores.values())).explode().dropna().astype(float)
    )
    print(table["reference"].value_counts(), table["seconds"].describe(), sep="\n")
    print("Within a minute:", (table["seconds"] < SLOW).sum())
    print("Within 4 standard errors:", (table["worst"] < 4).sum())
    print("Share of 95% intervals that cover:", (scores.abs() < 1.96).mean())
    print("Fits that warn:", table["warnings"].map(bool).sum())
    print(resumable("cliffs-slow", table["case"][table["seconds"] > SLOW].map(tuple), beside_nuts))
