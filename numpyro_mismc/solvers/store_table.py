"""A store of solves as a DataFrame: read it, and add runs that were made elsewhere."""

import ast
import json
import os
import re
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from ..errors import OptionError
from .memory import same_outputs
from .packing import Misshapen, Packing, as_numbers, each_array, packing_of
from .store import NOT_FINITE, Kind, Solve, Store, levels_text, store_path

COLUMNS = ["inputs", "levels", "outputs", "seconds", "failure"]
# The numbers that Python prints and cannot read, which NumPy can: nan, inf and such as (nan+0j).
NOT_LITERAL = re.compile(r"(?<![\w'])(\([^()]*(nan|inf)[^()]*j\)|-?(nan|inf))(?![\w'])")


class _Cell(np.ndarray):
    """An array that prints in full. A CSV file would otherwise get 8 digits of 1,000 numbers."""

    def __repr__(self) -> str:
        return repr(self.tolist())

    __str__ = __repr__


def _cell(packing: Packing, flat: np.ndarray) -> Any:
    return each_array(lambda v: v.view(_Cell) if v.ndim else v.item(), packing.unpacked(flat))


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
            (_cell(kind.inputs, x), json.loads(kind.levels), _cell(kind.outputs, y), *rest)
            for kind, x, y, *rest in file.everything()
        ]
    return pd.DataFrame(rows, columns=COLUMNS)


def _parsed(cell: Any) -> Any:
    """A CSV file gives a list or a dict back as its text. Other text is left as it is."""
    if not isinstance(cell, str) or not cell.startswith(("[", "{", "(")):
        return cell
    return ast.literal_eval(NOT_LITERAL.sub(r"'\g<0>'", cell))


def _packed(cell: Any) -> tuple[Packing, np.ndarray]:
    try:
        value = each_array(lambda own: as_numbers(np.ma.asarray(own, complex)), _parsed(cell))
    except (TypeError, ValueError, SyntaxError):
        raise ValueError(f"{cell!r:.60} is not a number, or a list or a dict of them") from None
    parts = enumerate(packing_of(value).parts(value))
    own = packing_of(value)._replace(complex_parts=tuple(k for k, v in parts if np.iscomplexobj(v)))
    return own, own.packed(value)


def _solve(row: dict[Any, Any]) -> Solve:
    (inputs, x), (outputs, y) = _packed(row["inputs"]), _packed(row["outputs"])
    levels, failure = levels_text((_parsed(row.get("levels", ())),)), row.get("failure")
    if levels is None or "NaN" in levels:
        raise ValueError("`levels` must be numbers or text, or a list or a dict of them")
    if not np.isfinite(x).all():
        raise ValueError("`inputs` must be finite")
    failure = failure if isinstance(failure, str) else ""
    failure = failure or NOT_FINITE * (not np.isfinite(y).any())
    return Solve(Kind(levels, inputs, outputs), x, y, float(row.get("seconds", np.nan)), failure)


def _refuse_conflicts(rows: list[Solve], file: Store) -> None:
    first: dict[tuple[str, bytes], int] = {}
    for number, (kind, x, y, _, failure) in enumerate(rows):
        other = number if failure else first.setdefault((kind.levels, x.tobytes()), number)
        known = rows[other].outputs if other < number else file.find(kind, x)
        if (
            not failure
            and known is not None
            and not (known.shape == y.shape and same_outputs(y, known, y[None]))
        ):
            whose = f"row {other}" if other < number else "a solve that the store holds"
            raise OptionError(
                f"Row {number} of `solves` has the inputs and levels of {whose}, but other outputs."
            )


def add_solves(store: str | os.PathLike[str], solves: Any) -> int:
    """Add earlier runs of a solver to its store, for later fits to learn from.

    Args:
        store: The path that the black box has as its `store`. The file is made if need be.
        solves: A DataFrame, or a dict of columns, as `read_solves` gives, also by way of a CSV
            file. It needs `inputs` and `outputs`, and `levels` if the solver takes any.

    Returns:
        How many were new. If any row is invalid, or has other outputs than an earlier run at the
        same point, none is added.
    """
    try:
        table = pd.DataFrame({name: list(solves[name]) for name in solves})
        table = table.drop(columns=[name for name in table if str(name).startswith("Unnamed: ")])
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
        except (TypeError, ValueError, SyntaxError, Misshapen) as error:
            raise OptionError(f"Row {number} of `solves` is invalid: {error}.") from error
    with closing(Store(store_path(store))) as file:
        _refuse_conflicts(rows, file)
        return file.add(rows)
