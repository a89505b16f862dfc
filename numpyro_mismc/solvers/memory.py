"""A fit's recent solves, so that it makes none twice, and the stores that it writes them all to.

The solves of other fits never answer for the solver. They only teach an emulator, and only once one
of them, at the same levels, has been made again and come out the same. A fit that was killed
resumes by running again, with its own solves replayed from its store or its checkpoint.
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

MOST_BYTES, ENTRY_BYTES = 2**27, 500  # of the recent solves, and the overhead of each
# An iterative solver may differ from its stored answer by this share of its size. That must also be
# a small share of the stored answers' spread, which for a date or a head is far below their size.
OF_SIZE, OF_SPREAD, ROUNDING = 1e-4, 1e-2, 1e-7
SPREAD_SOLVES = 64


class Source(NamedTuple):
    """A solver at some levels."""

    solver: Hashable
    kind: Kind
    store: Path | None
    place: str = ""  # of the call in the model, by which a checkpoint knows it


def same_outputs(found: Array, stored: Array, others: Array) -> bool:
    sizes, spread = np.abs(np.nan_to_num(stored, posinf=0, neginf=0)), np.inf
    if len(others) > 1:
        spread = np.nan_to_num(others, posinf=0, neginf=0).std(axis=0)
        spread = np.maximum(spread, np.median(spread))
    slack = np.minimum(OF_SIZE * (sizes + np.median(sizes)), OF_SPREAD * spread)
    return np.allclose(found, stored, ROUNDING, slack, equal_nan=True)


def _key(source: Source, inputs: Array) -> tuple[Hashable, Kind, bytes]:
    return source.solver, source.kind, inputs.tobytes()


class Memory:
    """On a worker process it opens no store, and keeps `unsent` for the driver to write."""

    def __init__(self, remote: bool = False, checkpoint: Path | None = None) -> None:
        """`checkpoint` is a store for all the boxes. It takes no solve while it is `read_only`."""
        self._remote, self.checkpoint, self.read_only = remote, checkpoint, False
        self.label, self._lock = "", threading.RLock()  # of the fit, once it has one
        self._recent, self._bytes = OrderedDict[tuple[Hashable, Kind, bytes], Array](), 0
        self._solving: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
        self._stores, self.believed = dict[Path, Store](), set[tuple[Store, Kind]]()
        self._doubts, self._tasks, self._held_back = 0, 0, list[tuple[Source, Solve]]()
        self._rechecked = dict[Hashable, Array]()  # since a check last began
        self._unsent = list[tuple[Source, Solve]]()

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, (True, self.checkpoint)

    def store(self, path: Path) -> Store:
        with self._lock:
            if path not in self._stores:
                self._stores[path] = Store(path)
                if self.label:
                    self._stores[path].begin(self.label)
            return self._stores[path]

    def stores(self, source: Source) -> list[tuple[Store, Kind]]:
        """Those that keep this source's solves, each with the kind that it keeps them under."""
        both = (
            (source.store, source.kind),
            (self.checkpoint, source.kind._replace(levels=source.place)),
        )
        return [(self.store(path), kind) for path, kind in both if path and not self._remote]

    def replay_marks(self) -> dict[Store, int]:
        """The last solve that has been replayed, for each store that holds later ones."""
        return {store: store.mark for store in self._stores.values() if store.replaying}

    def claim(self, source: Source, inputs: Array) -> Any:
        """A lock on one point, so that a second thread waits for the first one's answer."""
        with self._lock:
            return self._solving.setdefault(_key(source, inputs), threading.RLock())

    def find(self, source: Source, inputs: Array) -> Array | None:
        return (self._rechecked if self._doubts else self._recent).get(_key(source, inputs))

    def replayed(self, source: Source, inputs: Array) -> Solve | None:
        stores = () if self._doubts else self.stores(source)
        return next(filter(None, [store.replayed(kind, inputs) for store, kind in stores]), None)

    def _check(self, store: Store, solve: Solve) -> None:
        if solve.failure or (stored := store.find(solve.kind, solve.inputs)) is None:
            return
        if not same_outputs(solve.outputs, stored, store.worked(solve.kind, SPREAD_SOLVES)[1]):
            raise MISMCError(
                f"The solver has changed since {store.path} was filled: a stored solve now differs "
                f"by up to {np.nanmax(np.abs(solve.outputs - stored), initial=0):.3g}. That file "
                "belongs to a different model or data. Use a new `store` or `checkpoint`."
            )
        if store.find(solve.kind, solve.inputs, earlier=True) is not None:
            self.believed.add((store, solve.kind))

    def remember(self, source: Source, inputs: Array, outputs: Array) -> None:
        with self._lock:
            if self._recent.setdefault(_key(source, inputs), outputs) is outputs:
                self._bytes += ENTRY_BYTES + inputs.nbytes + outputs.nbytes
            while self._bytes > MOST_BYTES and len(self._recent) > 1:
                key, oldest = self._recent.popitem(last=False)
                self._bytes -= ENTRY_BYTES + len(key[-1]) + oldest.nbytes

    def add(self, source: Source, solves: Sequence[Solve]) -> None:
        with self._lock:
            if self._remote and (source.store or self.checkpoint):
                self._unsent += [(source._replace(solver=None), own) for own in solves]
            if self._doubts:
                self._held_back += [(source, own) for own in solves]
                self._rechecked |= {_key(source, own.inputs): own.outputs for own in solves}
                return
        for solve in solves if source.solver is not None else ():
            self.remember(source, solve.inputs, solve.outputs)
        for store, kind in self.stores(source):
            for solve in (own := [solve._replace(kind=kind) for solve in solves]):
                self._check(store, solve)
            if not (self.read_only and store.path == self.checkpoint):
                store.add(own)

    def withdraw(self, solves: Sequence[Solve]) -> None:
        """Drop some of a check's solves, which have proved not to be the solver's true answers."""
        with self._lock:
            for table in self._held_back, self._unsent:
                table[:] = [own for own in table if not any(own[1] is solve for solve in solves)]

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
        """A fit that comes to its end can be resumed only if it has a checkpoint."""
        with self._lock:
            for store in self._stores.values():
                store.end(resumable=bool(self.checkpoint))
                store.close()
            self._stores, self._recent, self._bytes, self.label = {}, OrderedDict(), 0, ""
