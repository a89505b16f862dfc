"""The store of solves: one SQLite file for one solver, which several fits may share.

A `kinds` row says at what levels solves were made, and what shapes their inputs and outputs have.
A `solves` row has those numbers as little-endian float64, its seconds, and any failure.
A `fits` row names a fit that may yet be resumed, the last solve that the store had before it, and
whether it ended by itself.
"""

import hashlib
import json
import os
import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ..arrays import Array
from ..errors import MISMCError, OptionError
from .packing import Packing
from .processes import POLL, is_halted

FORMAT_VERSION, APPLICATION = 1, int.from_bytes(b"MISM")  # both are in the file's header
PATIENCE = 600.0  # seconds to wait while another fit writes
RECHECKED = 16  # solves, which show a change over a fifth of the posterior 97% of the time
NOT_FINITE = "it returned NaN"  # the failure of a solve that raised nothing
TABLES = (
    "CREATE TABLE kinds (id INTEGER PRIMARY KEY, levels TEXT NOT NULL, inputs TEXT NOT NULL,"
    " outputs TEXT NOT NULL, UNIQUE (levels, inputs, outputs))",
    "CREATE TABLE solves (id INTEGER PRIMARY KEY, kind INTEGER NOT NULL REFERENCES kinds,"
    " digest BLOB NOT NULL, inputs BLOB NOT NULL, outputs BLOB NOT NULL, seconds REAL,"
    " failure TEXT NOT NULL)",
    "CREATE INDEX solves_by_point ON solves (kind, digest)",
)
FITS = "CREATE TABLE IF NOT EXISTS fits (label TEXT PRIMARY KEY, earlier INTEGER, ended INTEGER)"
# Runs that are added by hand often have a scalar for an array of one number, or the reverse.
OF_KIND = (
    "kind IN (SELECT id FROM kinds WHERE levels = ? AND replace(inputs, '[1]', '[]') = "
    "replace(?, '[1]', '[]') AND replace(outputs, '[1]', '[]') = replace(?, '[1]', '[]'))"
)


class Kind(NamedTuple):
    levels: str  # from `levels_text`
    inputs: Packing
    outputs: Packing

    @property
    def texts(self) -> tuple[str, ...]:
        packings = (own if own.complex_parts else own[:2] for own in (self.inputs, self.outputs))
        return self.levels, *map(json.dumps, packings)


class Solve(NamedTuple):
    kind: Kind
    inputs: Array  # flat, as are the outputs
    outputs: Array  # NaN after a failure
    seconds: float
    failure: str = ""


def _plain(value: Any) -> Any:
    """Equal numbers get one spelling, whatever their types."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic | jax.Array) else value
    if isinstance(value, Mapping):
        return {name: _plain(own) for name, own in value.items()}
    if isinstance(value, tuple | list):
        items = list(map(_plain, value))  # two named tuples may differ in nothing but their types
        return items if type(value) in (tuple, list) else {type(value).__qualname__: items}
    return int(value) if isinstance(value, float) and value.is_integer() else value


def levels_text(levels: tuple[Any, ...]) -> str | None:
    """A solver's arguments after the first as JSON, or None if they are not plain data."""
    try:
        return json.dumps(_plain(levels[0] if len(levels) == 1 else levels), sort_keys=True)
    except (TypeError, ValueError):
        return None


def store_path(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise OptionError(f"`store` must be the path of a file, not {given!r}.")
    return Path(given).expanduser().resolve()


def _bytes(values: Array) -> bytes:
    return np.asarray(values, "<f8").tobytes()


def _digest(inputs: Array) -> bytes:
    return hashlib.blake2b(_bytes(inputs), digest_size=12).digest()


def _packing(text: str) -> Packing:
    names, shapes, *complex_parts = json.loads(text)
    return Packing(names and tuple(names), tuple(map(tuple, shapes)), *map(tuple, complex_parts))


class Store:
    """Threads may share one. Each write is a transaction, so a crash loses no finished solve.

    Its `earlier` solves are those from before the fit began, which an emulator may learn from. Any
    later ones are a killed run of the same fit. They are replayed in place of the solver.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._lock, self._label, self._spared = path, threading.RLock(), "", set[int]()
        self.taught = False  # whether an emulator has learned from it
        self._retried, self._mended = set[bytes](), False  # whether a stored failure now works
        with self._reporting():
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = sqlite3.connect(
                path, timeout=POLL, isolation_level=None, check_same_thread=False
            )
        try:
            self._check_format()
            self.earlier = self._opened = self.mark = self._last()
        except BaseException:
            self.close()
            raise

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except (sqlite3.Error, OSError) as error:
            raise MISMCError(
                f"Cannot use {self.path} as a store of solves: {error}. What it holds is unchanged."
            ) from error

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._reporting(), self._file:
            self._rows("BEGIN EXCLUSIVE")
            yield

    def _rows(self, query: str, *values: Any) -> list[Any]:
        """SQLite's own wait for a lock cannot be interrupted, so it is asked again and again."""
        deadline = time.monotonic() + PATIENCE
        with self._reporting():
            while True:
                try:
                    return self._file.execute(query, values).fetchall()
                except sqlite3.OperationalError as error:
                    if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                        raise
                if is_halted.get()():
                    raise CancelledError

    def _last(self) -> int:
        return self._rows("SELECT coalesce(max(id), 0) FROM solves")[0][0]

    def _check_format(self) -> None:
        def header() -> tuple[int, ...]:
            tables = "(SELECT count(*) FROM sqlite_master)"
            return self._rows(
                f"SELECT *, {tables} FROM pragma_application_id, pragma_user_version"
            )[0]

        if not any(header()):
            with self._writing():
                marks = f"application_id = {APPLICATION}", f"user_version = {FORMAT_VERSION}"
                for line in () if any(header()) else (*TABLES, *(f"PRAGMA {m}" for m in marks)):
                    self._file.execute(line)
        application, version, _ = header()
        if application != APPLICATION:
            raise MISMCError(f"{self.path} is some other database, not a store of solves.")
        if version > FORMAT_VERSION:
            raise MISMCError(
                f"{self.path} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade numpyro-mismc."
            )

    def begin(self, label: str) -> None:
        """Note that a fit begins, unless it has begun before."""
        with self._writing():
            self._rows(FITS)
            self._rows("INSERT OR IGNORE INTO fits VALUES (?, ?, 0)", label, self._opened)
            ((earlier, ended),) = self._rows(
                "SELECT earlier, ended FROM fits WHERE label = ?", label
            )
            self._rows("UPDATE fits SET ended = 0 WHERE label = ?", label)
        self._label, self.earlier, self.mark = label, earlier, earlier
        # Some solves are made again, to show that the solver is the same. After a kill that is only
        # the latest at the last level reached, and otherwise the latest few at the commonest too.
        own = f"FROM solves WHERE id > {earlier:d} AND failure = ''"
        commonest = f"SELECT kind {own} GROUP BY kind ORDER BY count(*) DESC LIMIT 1"
        spared = self._rows(f"SELECT id {own} ORDER BY kind DESC, id DESC LIMIT 1")
        latest = f"SELECT id {own} AND kind = ({commonest}) ORDER BY id DESC LIMIT ?"
        # So are the first failure and any at the end, since their cause may have passed.
        failed = f"FROM solves WHERE id > {earlier:d} AND failure != ''"
        spared += self._rows(f"SELECT min(id) {failed}")
        spared += self._rows(f"SELECT id {failed} AND id > (SELECT coalesce(max(id), 0) {own})")
        self._spared = {number for (number,) in spared + self._rows(latest, RECHECKED * ended)}

    @property
    def replaying(self) -> bool:
        return self.mark < self._opened

    def replayed(self, kind: Kind, inputs: Array) -> Solve | None:
        if self.earlier >= self._opened:
            return None
        query = (
            f"SELECT id, outputs, seconds, failure FROM solves WHERE {OF_KIND} AND digest = ? "
            "ORDER BY failure"
        )
        for number, outputs, seconds, failure in self._rows(query, *kind.texts, _digest(inputs)):
            if self.earlier < number <= self._opened:
                self.mark = max(self.mark, number)
                solve = Solve(kind, inputs, np.frombuffer(outputs, "<f8"), seconds, failure)
                doubted = number in self._spared or (failure and self._mended)
                self._retried |= {inputs.tobytes()} if failure and doubted else set()
                return None if doubted else solve
        return None

    def end_replay(self) -> None:
        """All that it holds counts as earlier from now on."""
        self.earlier = self._opened = self._last()
        self._rows("UPDATE fits SET earlier = ? WHERE label = ?", self.earlier, self._label)

    def end(self, resumable: bool) -> None:
        """If a reader holds the file, the fit's row is left as if it had been killed."""
        change = "UPDATE fits SET ended = 1" if resumable else "DELETE FROM fits"
        with self._lock, suppress(sqlite3.Error):
            self._file.execute(f"{change} WHERE label = ?", [self._label])

    def add(self, solves: Iterable[Solve]) -> int:
        """All or none. Returns how many were new: a point that has worked is kept once."""
        count = 0
        with self._writing():
            for kind, inputs, outputs, seconds, failure in solves:
                self._mended |= not failure and inputs.tobytes() in self._retried
                if failure or self.find(kind, inputs) is None:
                    self._rows("INSERT OR IGNORE INTO kinds VALUES (NULL, ?, ?, ?)", *kind.texts)
                    self._rows(
                        "INSERT INTO solves SELECT NULL, id, ?, ?, ?, ?, ? FROM kinds "
                        "WHERE levels = ? AND inputs = ? AND outputs = ?",
                        *(_digest(inputs), _bytes(inputs), _bytes(outputs), seconds, failure),
                        *kind.texts,
                    )
                    count += 1
        return count

    def find(self, kind: Kind, inputs: Array, earlier: bool = False) -> Array | None:
        """The outputs of a good solve there; if `earlier`, of one from before the fit."""
        rows = self._rows(
            f"SELECT outputs FROM solves WHERE {OF_KIND} AND digest = ? AND failure = '' "
            "AND id <= ?",
            *kind.texts,
            _digest(inputs),
            self.earlier if earlier else np.inf,
        )
        return np.frombuffer(rows[0][0], "<f8") if rows else None

    def worked(self, kind: Kind, most: int, oldest: bool = False) -> tuple[Array, Array, Array]:
        """The inputs, outputs and seconds of the newest good solves from before the fit."""
        rows = self._rows(
            f"SELECT inputs, outputs, seconds FROM solves WHERE {OF_KIND} AND failure = '' "
            f"AND id <= ? ORDER BY id {'ASC' if oldest else 'DESC'} LIMIT ?",
            *kind.texts,
            self.earlier,
            most,
        )
        inputs, outputs = (
            np.frombuffer(b"".join(row[k] for row in rows), "<f8").reshape(len(rows), own.size)
            for k, own in enumerate((kind.inputs, kind.outputs))
        )
        return inputs, outputs, np.array([row[2] for row in rows], float)

    def earlier_kinds(self) -> list[Kind]:
        """Of the solves from before the fit."""
        query = "SELECT * FROM kinds WHERE id IN (SELECT kind FROM solves WHERE id <= ?)"
        return [Kind(own[1], *map(_packing, own[2:])) for own in self._rows(query, self.earlier)]

    def everything(self) -> Iterator[Solve]:
        rows = self._rows("SELECT kind, inputs, outputs, seconds, failure FROM solves ORDER BY id")
        kinds = {
            number: Kind(levels, _packing(inputs), _packing(outputs))
            for number, levels, inputs, outputs in self._rows("SELECT * FROM kinds")
        }
        for kind, inputs, outputs, seconds, failure in rows:
            inputs, outputs = (np.frombuffer(own, "<f8").copy() for own in (inputs, outputs))
            yield Solve(
                kinds[kind], inputs, outputs, np.nan if seconds is None else seconds, failure
            )

    def close(self) -> None:
        with self._lock:
            self._file.close()
