"""Do the error bars hold? Fit each problem with many seeds and compare with its continuum value."""

import argparse
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import numpyro_mismc as mismc
from models.support.catalogue import problem
from models.support.truths import TRUTHS

TEMPERED = {"method": mismc.RMISMC(reference="prior"), "kernel": "rwm"}
# label: (problem, tol on phi, further options)
CASES: dict[str, tuple[str, float, dict[str, Any]]] = {
    "toy_1d": ("toy_1d", 2e-4, {}),
    "elliptic_2d": ("elliptic_2d", 4e-3, {}),
    "sharp_decay": ("sharp_decay", 2e-5, {}),
    "noisy_field": ("noisy_field", 4e-3, {}),
    "two_modes": ("two_modes", 3e-3, {}),
    "toy_1d_tempered": ("toy_1d", 2e-3, TEMPERED),
}


def calibrate(
    name: str, tol: float, seeds: int, wrong: Mapping[str, float] | None = None, **options: Any
) -> dict[str, float]:
    """Coverage of mean +- (1.96 mcse + bias), realised RMSE over `tol`, and the share that warn.

    "wrong" is the share of fits whose two intervals both cover the `wrong` answer.
    """
    rows = []
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mismc.MISMCWarning)
            result = mismc.fit(
                *problem(name), tol={"phi": tol}, rng_key=seed, progress_bar=False, **options
            )
        table = mismc.summary(result, ["phi", "log_evidence"])
        error = table["mean"] - [TRUTHS[name][row][0] for row in table.index]
        width = 1.96 * table["mcse"] + table["bias"]
        covered = error.abs() <= width
        fooled = wrong and all(abs(table["mean"][k] - wrong[k]) <= width[k] for k in table.index)
        warned = any(issubclass(warning.category, mismc.MISMCWarning) for warning in caught)
        rows.append([*covered, (error["phi"] / tol) ** 2, warned, bool(fooled)])
    phi, evidence, square, warned_share, fooled_share = np.mean(rows, axis=0)
    return {
        "phi": phi,
        "log_evidence": evidence,
        "rmse_over_tol": square**0.5,
        "warned": warned_share,
        **({"wrong": fooled_share} if wrong else {}),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--seeds", type=int, default=200)
    arguments = parser.parse_args()
    results = {}
    for label in arguments.cases:
        name, tol, options = CASES[label]
        results[label] = {"tol": tol, **calibrate(name, tol, arguments.seeds, draws=0, **options)}
        print(label, results[label], flush=True)
    print(pd.DataFrame(results).T.to_string(float_format="{:.3g}".format))
