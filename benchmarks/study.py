"""What the long studies share: one timed fit, a limit on its time, and a table that resumes."""

import json
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import numpyro_mismc as mismc

RESULTS = Path(__file__).parent / "results"
Row = dict[str, Any]


def judged_fit(
    arguments: tuple[Any, ...],
    truth: Mapping[str, tuple[float, float]],
    read: Callable[[Any], Any] | None = None,
    **options: Any,
) -> Row:
    """The seconds of a whole call, its failed checks, and how far each answer is from the truth.

    A score is the error beyond `bias`, over the standard errors of the fit and the truth together.
    `read` takes whatever else is wanted from the result.
    """
    options.setdefault("progress_bar", False)
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mismc.MISMCWarning)
        result = mismc.fit(*arguments, **options)
    seconds = time.perf_counter() - began
    table, checks = mismc.summary(result).loc[list(truth)], result["diagnostics"]
    value, own_error = np.reshape(list(truth.values()), (-1, 2)).T
    error = table["mean"] - value
    excess = np.sign(error) * np.maximum(error.abs() - table["bias"], 0)
    scores = excess / np.hypot(table["mcse"], own_error)
    squares = pd.DataFrame({"error": error**2, "sd": table["sd"] ** 2})
    by_site = squares[squares["sd"] > 0].groupby(lambda name: name.partition("[")[0]).mean()
    return {
        "seconds": seconds,
        "reference": result["increments"].attrs["reference"],
        "start": result["increments"]["start"].values.tolist(),
        "worst": float(np.abs(scores.to_numpy()).max(initial=0.0)),
        "rms": float(np.sqrt((scores**2).mean())),
        "warnings": checks["check"].values[checks["passed"].values == 0].tolist(),
        "scores": scores.to_dict(),
        "errors_over_sd": np.sqrt(by_site["error"] / by_site["sd"]).to_dict(),  # as `tol` counts
        **({"read": read(result)} if read else {}),
    }


def resumable(name: str, cases: Iterable[tuple[Any, ...]], run: Callable[..., Row]) -> pd.DataFrame:
    """One row for each case. Rows are kept in results/NAME.jsonl; delete that to measure again."""
    path = RESULTS / f"{name}.jsonl"
    RESULTS.mkdir(exist_ok=True)
    lines = path.read_text().splitlines() if path.exists() else []
    known, rows = {tuple(row["case"]): row for row in map(json.loads, lines)}, []
    for case in cases:
        if case not in known:
            known[case] = {"case": case, **run(*case)}
            with path.open("a") as file:
                print(json.dumps(known[case]), file=file)
            print({k: v for k, v in known[case].items() if not isinstance(v, dict)}, flush=True)
        rows.append(known[case])
    return pd.DataFrame(rows)
