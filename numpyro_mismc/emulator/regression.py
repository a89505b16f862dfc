"""Kernel ridge regression, which is the mean of a Gaussian process, with a linear trend.

All outputs share one kernel, so one factorisation serves any number of them.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array

LEAST_SIZE = 128  # to which a regression is padded, or twice that, ... as each size needs compiling


def closeness(a: Any, b: Any, xp: Any = np) -> Any:
    """1 / (1 + squared distance), from each row of `a` to each row of `b`."""
    squares = (a * a).sum(-1)[..., None] + (b * b).sum(-1) - 2 * (a @ b.T)
    return 1 / (1 + xp.maximum(squares, 0.0))


def correlation(a: Any, b: Any, xp: Any = np) -> Any:
    """The rational quadratic kernel: smooth, a mixture of many lengths, and needs no `exp`."""
    near = closeness(a, b, xp)
    return near * near * near


class Regression(NamedTuple):
    """A fitted function, for NumPy or for JAX. Far from its points only the trend is left."""

    centre: Array
    metric: Array  # takes offsets from the centre to where the kernel's length is 1
    points: Array  # in those coordinates
    weights: Array  # point x output
    mean: Array
    slope: Array  # input x output

    def __call__(self, inputs: Any, xp: Any = np) -> Any:
        offsets = inputs - self.centre
        curved = correlation(offsets @ self.metric, self.points, xp) @ self.weights
        return self.mean + offsets @ self.slope + curved

    def padded(self) -> "Regression":
        """The same function with more points, so that it can reuse a compiled program."""
        size = 2 ** (max(len(self.points), LEAST_SIZE) - 1).bit_length()
        rows = ((0, size - len(self.points)), (0, 0))
        return self._replace(points=np.pad(self.points, rows), weights=np.pad(self.weights, rows))
