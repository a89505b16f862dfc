"""Store the findings of the checks in the result, and read them back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Level
from ..convergence.spot_check import SpotCheck
from ..storage.result import group


def diagnostics_group(
    findings: dict[str, str], checks: Mapping[str, SpotCheck], draws_level: Level | None
) -> xr.Dataset:
    messages = list(findings.values())
    drawn = (
        {} if draws_level is None else {"draws_level": ("direction", np.array(draws_level, int))}
    )
    return xr.Dataset(
        {
            "passed": ("check", np.array([not message for message in messages], np.int8)),
            "message": ("check", np.array(messages, object)),
            "deepest_level": ("direction", np.array([c.reached for c in checks.values()], int)),
            "spot_check_level": ("direction", np.array([c.checked for c in checks.values()], int)),
            **drawn,
        },
        {"check": list(findings), "direction": np.array(list(checks), str)},
    )


def diagnose(result: Any) -> dict[str, str]:
    """Print what the fit's diagnostics found. Returns each failed check's message by name."""
    table = group(result, "diagnostics")
    rows = zip(table["check"].values, table["passed"].values, table["message"].values, strict=True)
    found = {str(check): str(message) for check, passed, message in rows if not passed}
    for check, message in found.items():
        print(f"{check}: {message}")
    print(f"{table.sizes['check'] - len(found)} of {table.sizes['check']} checks passed.")
    return found
