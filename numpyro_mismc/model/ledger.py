"""Count the calls of black boxes, whichever program or process makes them."""

import threading
from collections import Counter
from typing import Any

Entry = tuple[tuple[tuple[str, int], ...], bool]  # the named levels, and whether it is an adjoint


class Ledger:
    """A worker's copy starts empty, and each of its tasks brings back what it has counted."""

    def __init__(self) -> None:
        self._counts, self._lock = Counter[Entry](), threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Ledger, ()

    def add(self, counts: Counter[Entry]) -> None:
        with self._lock:
            self._counts += counts

    def note(self, levels: dict[str, int], adjoint: bool, count: int) -> None:
        self.add(Counter({(tuple(levels.items()), adjoint): count}))

    def taken(self) -> Counter[Entry]:
        """The counts, which then start again from nothing."""
        with self._lock:
            counts, self._counts = self._counts, Counter()
        return counts
