"""Keep the solves of work that has no record of its own yet: the pilot, some moves, the draws.

Such work adapts as it goes, so its state is hard to store. But it is a function of the seed and of
its solves. Running it again with those solves looked up brings it back to where it stopped.
"""

import hashlib
import time
import uuid
from typing import Any

import jax
import numpy as np

from .checkpoint import Checkpoint

PREFIX = "journal-"
UNSAVED_SHARE = 0.02  # of all the solves so far, from which they are written
SHORTEST_INTERVAL = 0.02  # seconds between files, which spares a quick solver most of them
MOST_UNSAVED = 0.04  # the share that is written however soon, and so the most that a crash loses


def entry_name(arguments: tuple[Any, ...]) -> str:
    name = hashlib.blake2b(digest_size=12)
    for leaf in jax.tree.leaves(arguments):
        name.update(leaf.tobytes() if isinstance(leaf, np.ndarray) else repr(leaf).encode())
    return name.hexdigest()


class Journal:
    def __init__(self, checkpoint: Checkpoint, earlier: dict[str, Any]) -> None:
        """`earlier` holds the entries that an earlier release made."""
        self._known = dict(earlier)
        self._checkpoint, self._unsaved, self._saved_at = checkpoint, dict[str, Any](), 0.0
        for name in checkpoint.names(PREFIX):
            self._known |= checkpoint.load(name) or {}
        self._rows = self._unsaved_rows = 0

    def find(self, name: str) -> tuple[Any, ...] | None:
        """An entry's first field has one number for each solve."""
        if (found := self._known.pop(name, None)) is not None:
            self._rows += np.size(found[0])
        return found

    def add(self, name: str, entry: tuple[Any, ...]) -> None:
        self._unsaved[name] = tuple(entry)
        self._rows += np.size(entry[0])
        self._unsaved_rows += np.size(entry[0])
        due = time.monotonic() - self._saved_at > SHORTEST_INTERVAL
        if self._unsaved_rows > (UNSAVED_SHARE if due else MOST_UNSAVED) * self._rows:
            self.flush()

    def flush(self) -> None:
        if self._unsaved:
            self._checkpoint.save(PREFIX + uuid.uuid4().hex, self._unsaved)
        self._unsaved, self._unsaved_rows, self._saved_at = {}, 0, time.monotonic()

    def clear(self) -> None:
        """The work has a record of its own now."""
        self._known, self._unsaved, self._unsaved_rows = {}, {}, 0
        self._checkpoint.discard(PREFIX)
