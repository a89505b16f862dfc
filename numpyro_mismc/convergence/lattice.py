"""The multi-indices that a fit reasons about, out to a horizon beyond any that could run."""

from collections.abc import Collection
from functools import lru_cache
from itertools import pairwise, takewhile

import numpy as np

from ..arrays import Array, Level

HORIZON = (0, 40, 36, 24, 16, 12, 10)  # total depth, by directions; stored rounds rest on it


class Lattice:
    """Indices from `start` to `finest`, in order of total depth. Row 0 is the start."""

    def __init__(self, start: Level, finest: Level, unbounded: tuple[bool, ...]) -> None:
        self.start, horizon = start, HORIZON[len(start)]
        depth = np.zeros((1, 0), int)
        for low, high, free in zip(start, finest, unbounded, strict=True):
            steps = np.arange((horizon if free else min(high - low, horizon)) + 1)
            depth = np.c_[np.repeat(depth, len(steps), axis=0), np.tile(steps, len(depth))]
            depth = depth[depth.sum(1) <= horizon]
        self.depth = depth[np.argsort(depth.sum(1), kind="stable")]
        self.levels: list[Level] = [tuple(row) for row in (self.depth + start).tolist()]
        self.rows = {level: row for row, level in enumerate(self.levels)}
        bounds = np.searchsorted(self.depth.sum(1), np.arange(1, self.depth.sum(1).max() + 2))
        self.shells = [np.arange(a, b) for a, b in pairwise(bounds)]
        # The row one step down each direction, and -1 at the edge.
        self.below = np.full(self.depth.shape, -1)
        self.axes: list[Array] = []  # the rows of start + k e_i, for k = 0, 1, ...
        for axis, unit in enumerate(np.eye(len(start), dtype=int)):
            lower = (self.depth + start - unit).tolist()
            self.below[:, axis] = [self.rows.get(tuple(level), -1) for level in lower]
            self.axes.append(np.flatnonzero(self.depth[:, axis] == self.depth.sum(1)))

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def diagonal(self) -> Array:
        """The indices that all directions reach by rising together, each up to its end."""
        top = np.minimum(self.depth.max(axis=1, initial=0)[:, None], self.depth.max(axis=0))
        return (self.depth == top).all(axis=1)

    def box(self, level: Level) -> Array:
        """The indices whose increments sum to `level`."""
        return np.all(self.depth <= np.subtract(level, self.start), axis=1)

    def runs_among(self, rows: Collection[int]) -> list[list[int]]:
        """Along each axis, its rows above the start, up to the first that is not among these."""
        return [list(takewhile(rows.__contains__, axis[1:].tolist())) for axis in self.axes]

    def raised_to_closure(self, priority: Array) -> Array:
        """The least priorities, at least those given, whose every upper set is downward closed."""
        priority = priority.astype(float)
        for shell in reversed(self.shells):
            for below in self.below[shell].T:
                np.maximum.at(priority, below[below >= 0], priority[shell[below >= 0]])
        return priority


lattice_of = lru_cache(maxsize=8)(Lattice)
