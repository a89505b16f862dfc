"""A store of solves as a DataFrame: read it, and add runs that were made elsewhere."""

import json
import os
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from ..errors import OptionError
from .packing import Misshapen, Packing, packing_of
from .store import NOT_FINITE, Kind, Solve, Store, levels_text, store_path

COLUMNS = ["inputs", "levels", "outputs", "seconds", "failure"]


def read_solves(store: str | os.PathLike[str]) -> pd.DataFrame:
    """Every solve that a black box's `store` holds, the oldest first.

    Returns:
        A row for each. `inputs` and `outputs` are arrays or dicts of arrays, as the solver has
        them. `levels` is its second argument, or a list if it has none or several. `failure` is
        empty if the solve worked, and otherwise says how it failed.
    """
    if not (path := store_path(store)).is_file():
        raise OptionError(f"There is no store of solves at {path}.")
    with closing(Store(path)) as file:
        rows = [
            (kind.inputs.unpacked(x), json.loads(kind.levels), kind.outputs.unpacked(y), *rest)
            for kind, x, y, *rest in file.everything()
        ]
    return pd.DataFrame(rows, columns=COLUMNS)


def _packed(value: Any) -> tuple[Packing, np.ndarray]:
    own = packing_of(value)
    return own, own.packed(value)


def _solve(row: dict[Any, Any]) -> Solve:
    (inputs, x), (outputs, y) = _packed(row["inputs"]), _packed(row["outputs"])
    levels, failure = levels_text((row.get("levels", ()),)), row.get("failure")
    if levels is None or "NaN" in levels:
        raise ValueError("`levels` must be numbers or text, or a list or a dict of them")
    if not np.isfinite(x).all():
        raise ValueError("`inputs` must be finite")
    failure = failure if isinstance(failure, str) else ""
    failure = failure or NOT_FINITE * (not np.isfinite(y).any())
    return Solve(Kind(levels, inputs, outputs), x, y, float(row.get("seconds", np.nan)), failure)


def add_solves(store: str | os.PathLike[str], solves: Any) -> int:
    """Add earlier runs of a solver to its store, for later fits to learn from.

    Args:
        store: The path that the black box has as its `store`. The file is made if need be.
        solves: A DataFrame, or a dict of columns, as `read_solves` gives. It needs `inputs` and
            `outputs`, and `levels` if the solver takes any.

    Returns:
        How many were new. If any row is invalid, none is added.
    """
    try:
        table = pd.DataFrame({name: list(solves[name]) for name in solves})
    except (TypeError, ValueError, IndexError) as error:
        raise OptionError(f"`solves` must be a DataFrame or a dict of columns: {error}.") from error
    if not {"inputs", "outputs"} <= set(table) <= set(COLUMNS):
        raise OptionError(
            f"`solves` needs the columns 'inputs' and 'outputs', and may have any of {COLUMNS}; "
            f"it has {list(table)}."
        )
    rows = []
    for number, row in enumerate(table.to_dict("records")):
        try:
            rows.append(_solve(row))
        except (TypeError, ValueError, Misshapen) as error:
            raise OptionError(f"Row {number} of `solves` is invalid: {error}.") from error
    with closing(Store(store_path(store))) as file:
        return file.add(rows)
