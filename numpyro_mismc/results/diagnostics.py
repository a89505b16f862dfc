"""Store the findings of the checks in the result, and read them back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Level
from ..convergence.spot_check import SpotCheck
from ..storage.result import group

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
    """Print what the fit's diagnostics found. Returns each failed check's message by name."""
    table = group(result, "diagnostics")
    rows = zip(table["check"].values, table["passed"].values, table["message"].values, strict=True)
    found = {str(check): str(message) for check, passed, message in rows if not passed}
    for check, message in found.items():
        print(f"{check}: {message}")
    print(f"{table.sizes['check'] - len(found)} of {table.sizes['check']} checks passed.")
    return found
