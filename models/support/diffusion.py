"""Central differences for -div(a grad u) = f on the unit square or cube, with u = 0 around it."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg

Function = Callable[..., Any]  # of one coordinate vector for each axis, giving values on their grid


def solve(
    coefficient: Function, load: Function, kernel: Function, cells: Sequence[int]
) -> jax.Array:
    """The integral of kernel x u. Conjugate gradients, preconditioned by the scaled Laplacian."""
    nodes = [np.arange(1, n) / n for n in cells]
    faces = [
        n**2 * coefficient(*nodes[:axis], (np.arange(n) + 0.5) / n, *nodes[axis + 1 :])
        for axis, n in enumerate(cells)
    ]
    scale = coefficient(*nodes) ** -0.5
    sines = [
        np.sqrt(2 / n) * np.sin(np.pi * n * np.outer(z, z))
        for n, z in zip(cells, nodes, strict=True)
    ]
    spectra = [2 * n**2 * (1 - np.cos(np.pi * z)) for n, z in zip(cells, nodes, strict=True)]
    eigenvalues = reduce(np.add.outer, spectra)

    def apply(u: jax.Array) -> Any:
        return -sum(
            jnp.diff(a * jnp.diff(u, axis=axis, prepend=0.0, append=0.0), axis=axis)
            for axis, a in enumerate(faces)
        )

    def transform(u: jax.Array) -> jax.Array:
        return reduce(lambda u, matrix: jnp.tensordot(u, matrix, (0, 0)), sines, u)

    def precondition(residual: jax.Array) -> jax.Array:
        return scale * transform(transform(scale * residual) / eigenvalues)

    u, _ = cg(apply, load(*nodes), M=precondition, tol=1e-8, maxiter=500)
    return jnp.sum(kernel(*nodes) * u) / np.prod(cells)


def bump(centre: Sequence[float], variance: float) -> Function:
    """exp(-|z - centre|^2 / (2 variance))."""

    def values(*axes: np.ndarray) -> np.ndarray:
        parts = [
            np.exp(-((z - c) ** 2) / (2 * variance)) for z, c in zip(axes, centre, strict=True)
        ]
        return reduce(np.multiply.outer, parts)

    return values
