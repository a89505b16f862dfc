"""What the guards cost, and whether they raise false alarms: cold default fits, with and without.

The guards are the audit of the log joint and the spot check. Both compile while other programs do,
so only the time of the whole call shows what they add.
"""

import argparse

import numpy as np

from models.support.catalogue import problem
from numpyro_mismc.execution import session

from .isolation import limited
from .study import Row, judged_fit, resumable

NAMES = (
    *("toy_1d", "elliptic_2d", "pumping_test", "elliptic_1d", "pines_smooth", "heat_spde"),
    *("random_pde_3d", "noisy_field", "deblur"),
)
LIMIT = 120.0
PAIRS, ENOUGH = 7, 12.0  # of fits at most, and seconds after which no further pair begins


def _deeper_by(result: Row) -> list[int]:
    checks = result["diagnostics"]
    return (checks["spot_check_level"] - checks["deepest_level"]).values.tolist()


def cold_fit(name: str, guarded: bool) -> Row:
    if not guarded:
        vars(session)["audited"] = lambda problem: problem
    return judged_fit(problem(name), {}, _deeper_by, spot_check=None if guarded else 0)


def guarded_and_not(name: str) -> Row:
    """In turn, so that a change in the machine's speed falls on both."""
    pairs: list[list[float]] = []
    while len(pairs) < PAIRS and np.sum(pairs) < ENOUGH:
        guarded, bare = (limited(LIMIT, cold_fit, name, flag) for flag in (True, False))
        pairs.append([guarded["seconds"], bare["seconds"]])
    seconds, without = np.transpose(pairs)
    return {
        "seconds": float(np.median(seconds)),
        "slowed by": float(np.median(seconds / without)) - 1,
        "pairs": len(pairs),
        "deeper by": guarded["read"],
        "warnings": guarded["warnings"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=NAMES)
    print(resumable("guards", zip(parser.parse_args().cases), guarded_and_not).to_string())
