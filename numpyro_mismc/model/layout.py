"""Named arrays packed into one flat vector."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """Which slice of a flat vector holds each site."""

    shapes: dict[str, Shape]

    @cached_property
    def slices(self) -> dict[str, slice]:
        slices, end = {}, 0
        for name, shape in self.shapes.items():
            slices[name] = slice(end, end := end + math.prod(shape))
        return slices

    @cached_property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes.values())

    def site(self, flat: Any, name: str) -> Any:
        """One site out of the last axis of `flat`."""
        return flat[..., self.slices[name]].reshape(flat.shape[:-1] + self.shapes[name])

    def holds(self, name: str, shape: Shape) -> bool:
        """Whether this layout's site `name` has a leading block of the given shape."""
        own = self.shapes.get(name)
        return (
            own is not None
            and len(own) == len(shape)
            and all(small <= large for small, large in zip(shape, own, strict=True))
        )

    def positions(self, coarse: "Layout") -> Array:
        """Where each coordinate of `coarse` lies here: in the leading block of its site."""
        everything = np.arange(self.size)
        blocks = [
            self.site(everything, name)[tuple(map(slice, shape))].ravel()
            for name, shape in coarse.shapes.items()
        ]
        return np.concatenate([everything[:0], *blocks])
