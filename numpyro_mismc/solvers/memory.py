"""A fit's recent solves, so that it makes none twice, and the stores that it writes them all to.

A store never answers for the solver. It only teaches an emulator, and only once one of its solves,
at the same levels, has been made again and come out the same.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from ..arrays import Array
from ..errors import MISMCError
from .store import Kind, Solve, Store

MOST_BYTES, ENTRY_BYTES = 2**25, 500  # of the recent solves, and the overhead of each
# An iterative solver may differ from its stored answer by this share of its size. That must also be
# a small share of the stored answers' spread, which for a date or a head is far below their size.
OF_SIZE, OF_SPREAD, ROUNDING = 1e-4, 1e-2, 1e-7
SPREAD_SOLVES = 64


class Source(NamedTuple):
    """A solver at some levels."""

    solver: Hashable
    kind: Kind
    store: Path | None


def _same(found: Array, stored: Array, others: Array) -> bool:
    sizes, spread = np.abs(np.nan_to_num(stored, posinf=0, neginf=0)), np.inf
    if len(others) > 1:
        spread = np.nan_to_num(others, posinf=0, neginf=0).std(axis=0)
        spread = np.maximum(spread, np.median(spread))
    slack = np.minimum(OF_SIZE * (sizes + np.median(sizes)), OF_SPREAD * spread)
    return np.allclose(found, stored, ROUNDING, slack, equal_nan=True)


class Memory:
    """On a worker process it opens no store, and keeps `unsent` for the driver to write."""

    def __init__(self, remote: bool = False) -> None:
        self._remote, self._lock = remote, threading.RLock()
        self._recent, self._bytes = OrderedDict[tuple[Source, bytes], Array](), 0
        self._solving: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
        self._stores, self._believed = dict[Path, Store](), set[tuple[Path | None, Kind]]()
        self._doubts, self._tasks, self._held_back = 0, 0, list[tuple[Source, Solve]]()
        self._rechecked = dict[tuple[Source, bytes], Array]()  # since a check last began
        self._unsent = list[tuple[Source, Solve]]()

    def store(self, path: Path) -> Store:
        with self._lock:
            if path not in self._stores:
                self._stores[path] = Store(path)
            return self._stores[path]

    def believes(self, source: Source) -> bool:
        return (source.store, source.kind) in self._believed

    def claim(self, source: Source, inputs: Array) -> Any:
        """A lock on one point, so that a second thread waits for the first one's answer."""
        with self._lock:
            return self._solving.setdefault((source, inputs.tobytes()), threading.RLock())

    def find(self, source: Source, inputs: Array) -> Array | None:
        return (self._rechecked if self._doubts else self._recent).get((source, inputs.tobytes()))

    def _check(self, source: Source, store: Store, solve: Solve) -> None:
        if solve.failure or (stored := store.find(source.kind, solve.inputs)) is None:
            return
        if not _same(solve.outputs, stored, store.worked(source.kind, SPREAD_SOLVES)[1]):
            raise MISMCError(
                f"The solver has changed since {store.path} was filled: at levels "
                f"{source.kind.levels} a stored solve now differs by up to "
                f"{np.nanmax(np.abs(solve.outputs - stored), initial=0):.3g}. Use a new `store`."
            )
        if store.find(source.kind, solve.inputs, earlier=True) is not None:
            self._believed.add((source.store, source.kind))

    def _remember(self, source: Source, solve: Solve) -> None:
        self._recent[source, solve.inputs.tobytes()] = solve.outputs
        self._bytes += ENTRY_BYTES + solve.inputs.nbytes + solve.outputs.nbytes
        while self._bytes > MOST_BYTES and self._recent:
            (_, inputs), outputs = self._recent.popitem(last=False)
            self._bytes -= ENTRY_BYTES + len(inputs) + outputs.nbytes

    def add(self, source: Source, solves: Sequence[Solve]) -> None:
        with self._lock:
            if self._remote and source.store:
                self._unsent += [(source._replace(solver=None), own) for own in solves]
            if self._doubts:
                self._held_back += [(source, own) for own in solves]
                self._rechecked |= {(source, own.inputs.tobytes()): own.outputs for own in solves}
                return
            for solve in solves:
                self._remember(source, solve)
        if source.store and not self._remote:
            store = self.store(source.store)
            for solve in solves:
                self._check(source, store, solve)
            store.add(solves)

    def unsent(self) -> list[tuple[Source, Solve]]:
        with self._lock:
            solves, self._unsent = self._unsent, []
        return solves

    @contextmanager
    def afresh(self, task: bool = False) -> Iterator[list[tuple[Source, Solve]]]:
        """For a check of the solver: known points are solved again, and only listed, not kept.

        Tasks that overlap solve each point once between them.
        """
        with self._lock:
            self._rechecked = self._rechecked if self._tasks else {}
            self._doubts, self._tasks = self._doubts + 1, self._tasks + task
            listed = self._held_back
        try:
            yield listed
        finally:
            with self._lock:
                self._doubts, self._tasks = self._doubts - 1, self._tasks - task
                self._held_back = self._held_back if self._doubts else []

    def close(self) -> None:
        with self._lock:
            for store in self._stores.values():
                store.close()
            self._stores, self._recent, self._bytes = {}, OrderedDict(), 0
