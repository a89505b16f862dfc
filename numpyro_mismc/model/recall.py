"""The latest solves of a dear compiled level, so that no state is solved twice.

A chain's state is weighted for several terms, is then a candidate for a draw, and is solved once
more for that draw's sites. Recalling a row gives the very numbers that solving it would.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from ..arrays import Array

WORTH_RECALLING = 1e6  # cost of a solve: ten times that of looking it up
MOST_BYTES = 2**26  # of one level's results; the oldest are dropped
ROW_BYTES = 2**10  # that each takes besides its numbers


class Recall:
    """Safe to share between threads."""

    def __init__(self) -> None:
        self._rows: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def solve(self, function: Callable[[Array], Any], z: Array, variant: Hashable) -> Any:
        """`function(z)`, a tree of arrays with a row a point. `variant` names the function."""
        keys = [(variant, hashlib.blake2b(row.tobytes(), digest_size=16).digest()) for row in z]
        with self._lock:
            known = {key: self._rows[key] for key in keys if key in self._rows}
        if new := {key: row for row, key in enumerate(keys) if key not in known}:
            leaves, tree = jax.tree.flatten(function(z[list(new.values())]))
            for row, key in enumerate(new):
                known[key] = jax.tree.unflatten(tree, [leaf[row].copy() for leaf in leaves])
            most = MOST_BYTES // (ROW_BYTES + sum(leaf[0].nbytes for leaf in leaves))
            with self._lock:
                self._rows.update((key, known[key]) for key in new)
                while len(self._rows) > most:
                    self._rows.popitem(last=False)
        return jax.tree.map(lambda *rows: np.array(rows), *(known[key] for key in keys))
