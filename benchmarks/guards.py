"""What the guards cost, and whether they raise false alarms: a cold default fit of each model.

The guards are the audit of the log joint and the spot check. They are timed within the fit.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpyro_mismc as mismc
from models.catalogue import problem
from numpyro_mismc.model.solver import Solver
from numpyro_mismc.planning import deepening
from numpyro_mismc.results import ending

from .study import Row, limited, resumable

NAMES = (
    *("toy_1d", "elliptic_2d", "pumping_test", "elliptic_1d", "pines_smooth", "heat_spde"),
    *("random_pde_3d", "noisy_field", "deblur"),
)
LIMIT = 120.0


def guarded_fit(name: str) -> Row:
    spent = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            began, result = time.perf_counter(), function(*args)
            spent.append(time.perf_counter() - began)
            return result

        return call

    Solver.audit = timed(Solver.audit)  # type: ignore[method-assign]
    deepening.spot_checks = timed(deepening.spot_checks)
    ending.run_guards = timed(ending.run_guards)
    arguments, began = problem(name), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mismc.MISMCWarning)
        checks = mismc.fit(*arguments, progress_bar=False)["diagnostics"]
    seconds = time.perf_counter() - began
    return {
        "seconds": seconds,
        "slowed by": sum(spent) / (seconds - sum(spent)),
        "deeper by": (checks["spot_check_level"] - checks["deepest_level"]).values.tolist(),
        "warnings": checks["check"].values[checks["passed"].values == 0].tolist(),
    }


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(
        resumable("guards", zip(NAMES), lambda name: limited(LIMIT, guarded_fit, name)).to_string()
    )
