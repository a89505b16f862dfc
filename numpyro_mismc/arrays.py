"""Type aliases and the keyed random streams that every layer shares."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Level = tuple[int, ...]
Demand = Mapping[Level, float]  # solves wanted at each level, which decide how it is compiled


def digest(*labels: object) -> str:
    """A short name for values whose `repr` identifies them."""
    return hashlib.blake2b(repr(labels).encode(), digest_size=10).hexdigest()


def stream(seed: int, *labels: object) -> np.random.Generator:
    """The generator that belongs to `labels`, whichever thread or process asks for it."""
    return np.random.Generator(np.random.SFC64(int(digest(seed, *labels), 16)))


def shifted(level: Level, axis: int, steps: int = 1) -> Level:
    """`level` moved by `steps` along one direction."""
    return (*level[:axis], level[axis] + steps, *level[axis + 1 :])
