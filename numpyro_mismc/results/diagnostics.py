"""Store the findings of the checks in the result, and read them back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Level
from ..convergence.spot_check import SpotCheck
from ..storage.result import group
from .misfit import model_findings

UNMET = 3.0  # draws expected in a region, at which one search in twenty has none there


def diagnostics_group(
    findings: dict[str, str],
    checks: Mapping[str, SpotCheck],
    draws_level: Level | None,
    searched: int,
) -> xr.Dataset:
    messages = list(findings.values())
    levels = {"deepest_level": [check.reached for check in checks.values()]}
    levels["spot_check_level"] = [check.checked for check in checks.values()]
    levels |= {} if draws_level is None else {"draws_level": list(draws_level)}
    table: dict[str, Any] = {
        name: ("direction", np.array(values, int)) for name, values in levels.items()
    }
    table["passed"] = ("check", np.array([not message for message in messages], np.int8))
    table["message"] = ("check", np.array(messages, object))
    table["smallest_basin"] = ((), np.array(UNMET / searched))
    return xr.Dataset(table, {"check": list(findings), "direction": np.array(list(checks), str)})


def diagnose(result: Any) -> dict[str, str]:
    """Print what the checks have found: first of the computation, and then of the model itself.

    Args:
        result: What `fit` returned, or that read back from netCDF.

    Returns:
        Each failed check's message, by its name. Those of the model are "misfit" and
        "piled_on_bound", and need a fit with draws.
    """
    table, failed = group(result, "diagnostics"), dict[str, str]()
    computation = dict(
        zip(*(table[own].values.tolist() for own in ("check", "message")), strict=True)
    )
    for subject, checks in (("computation", computation), ("model", model_findings(result))):
        failed |= (own := {check: message for check, message in checks.items() if message})
        for check, message in own.items():
            print(f"{check}: {message}")
        passed = (
            f"{len(checks) - len(own)} of {len(checks)} checks passed" if checks else "not checked"
        )
        print(f"The {subject}: {passed}.")
    return failed
