"""Read columns of numbers from a CSV file, as people and spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

DELIMITERS = (",", ";", "\t", "|", " ")
MAX_BYTES = 2**26


class TableError(ValueError):
    """The file cannot be read without guessing."""


def _text(path: Path) -> str:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise TableError(f"{path} is larger than {MAX_BYTES // 2**20} MiB, the limit.")
        raw = path.read_bytes()
    except OSError as error:
        raise TableError(f"Cannot read {path}: {error.strerror}.") from error
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise TableError(f"{path} is a workbook or an archive. Save the table as CSV.")
    if b"\0" in raw[:64]:
        raise TableError(f"{path} is UTF-16 or binary, not UTF-8. Save the table as CSV UTF-8.")
    # Headers and numbers are ASCII, so a legacy code page can only spoil text that is not read.
    text = unicodedata.normalize("NFKC", raw.decode("utf-8-sig", errors="replace"))
    return re.sub("[\u200b\ufeff\x1a]", "", re.sub("\r+\n?", "\n", text)).replace("\u2212", "-")


def _key(header: str) -> str:
    return re.sub("[^a-z0-9]", "", header.lower())


def _header(lines: list[str], columns: Sequence[str], path: Path) -> tuple[int, str, list[str]]:
    """The line that names all the columns, its delimiter and its cells."""
    for number, line in enumerate(lines[:100]):
        for delimiter in DELIMITERS:
            cells = next(
                csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), []
            )
            keys = [_key(cell) for cell in cells]
            if all(_key(column) in keys for column in columns):
                if twice := [column for column in columns if keys.count(_key(column)) > 1]:
                    raise TableError(f"{path}, line {number + 1}: column {twice[0]} appears twice.")
                return number, delimiter, keys
    first = next((line for line in lines if line.strip()), "")
    raise TableError(f"{path} needs a header with {', '.join(columns)}; it begins {first[:80]!r}.")


def _decimal_mark(cells: pd.Series, delimiter: str, path: Path) -> str:
    marked = {mark: cells[cells.str.contains(mark, regex=False)] for mark in ",."}
    if len(marked[","]) and len(marked["."]):
        odd = min(marked.values(), key=len)
        line, value = odd.index[0][0], odd.iloc[0]
        raise TableError(
            f"{path}, line {line}: {value!r} is in a file with both decimal points and commas. Use "
            "one of them, and no thousands separator."
        )
    mark = "," if len(marked[","]) else "."
    grouped = marked[mark].str.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
    if len(grouped) and grouped.all() and (mark == "," or delimiter == ";"):
        raise TableError(
            f"{path}: {marked[mark].iloc[0]!r} could have a decimal mark or a thousands separator. "
            "Save the file with commas between columns and points for decimals."
        )
    return mark


def read_table(path: str | Path, columns: Sequence[str]) -> pd.DataFrame:
    """The named columns as floats, indexed by line number.

    Case, spaces and punctuation in headers do not matter. Lines above the header, empty rows,
    comment lines and other columns are skipped.
    """
    path = Path(path)
    lines = _text(path).split("\n")
    start, delimiter, keys = _header(lines, columns, path)
    body = ["" if line.lstrip().startswith("#") else line for line in lines[start + 1 :]]
    widest = max([len(keys), *(line.count(delimiter) + 1 for line in body)])
    try:
        table = pd.read_csv(
            io.StringIO("\n".join([delimiter * widest, *body])),
            sep=delimiter,
            names=range(widest + 1),
            dtype=str,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise TableError(f"{path} is not a well-formed table: {error}") from error
    table = table.fillna("").map(str.strip).set_axis(table.index + start + 1)
    table = table[(table != "").any(axis=1)]
    if table.empty:
        raise TableError(f"{path} has no rows below its header.")
    named = max(k for k, key in enumerate(keys) if key) + 1
    if (spilled := (table.iloc[:, named:] != "").any(axis=1)).any():
        raise TableError(
            f"{path}, line {spilled.idxmax()}: more cells than the header has. If commas are "
            "decimal marks, separate the columns with semicolons."
        )
    text = table[[keys.index(_key(column)) for column in columns]].set_axis(list(columns), axis=1)
    mark = _decimal_mark(pd.Series(text.stack()), delimiter, path)
    numbers = text.apply(lambda cells: pd.to_numeric(cells.str.replace(mark, "."), errors="coerce"))
    for row, column in np.argwhere(~np.isfinite(numbers.to_numpy(float)))[:1]:
        raise TableError(
            f"{path}, line {text.index[row]}: {columns[column]} is {text.iat[row, column]!r}, "
            "which is not a number. Correct it or delete the row."
        )
    return numbers.astype(float)
