"""The paper's sampler on field problems: islands tempered from the prior, by a named kernel."""

import math
from functools import partial
from typing import Any

import numpyro_mismc as mismc

from .isolation import limited
from .problems import arguments, truth
from .study import Row, judged_fit, resumable

TOL, MAX_TIME, GRACE = 0.1, 300.0, 60.0  # seconds for a fit, and beyond that for its process
CASES = [
    *((name, kernel) for name in ("regression", "influenza") for kernel in ("nuts", "rwm")),
    ("deblur", "nuts"),
    ("sde", "nuts"),
]


def _stages(result: Any) -> Row:
    mcse = mismc.summary(result)["mcse"]["log_evidence"]
    return {"stages": result["increments"]["stages"].values.tolist(), "evidence mcse": float(mcse)}


def one(name: str, kernel: str) -> Row:
    method = mismc.RMISMC(reference="prior")
    options = {"method": method, "kernel": kernel, "tol": TOL, "max_time": MAX_TIME}
    try:
        row = judged_fit(arguments(name), truth(name), _stages, **options)
    except TimeoutError:  # no answer yet
        return {"seconds": math.inf}
    return row.pop("read") | row


if __name__ == "__main__":
    table = resumable("from-the-prior", CASES, partial(limited, MAX_TIME + GRACE, one))
    print(table.drop(columns=["scores", "errors_over_sd"]).to_string())
