"""Block-tridiagonal systems, as a mesh gives them with one block for each of its lines."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve


def banded(main: jax.Array, off: jax.Array, u: jax.Array) -> jax.Array:
    """Each row of u times its own symmetric tridiagonal matrix."""
    left, right = (
        jnp.pad(off * u[:, :-1], ((0, 0), (1, 0))),
        jnp.pad(off * u[:, 1:], ((0, 0), (0, 1))),
    )
    return main * u + left + right


def dense(main: jax.Array, off: jax.Array) -> jax.Array:
    upper = jnp.pad(off, ((0, 0), (0, 1)))[..., None] * np.eye(main.shape[1], k=1)
    return main[..., None] * np.eye(main.shape[1]) + upper + upper.mT


def block_thomas(lines: jax.Array, links: jax.Array, load: jax.Array) -> jax.Array:
    """The Thomas algorithm, on symmetric blocks."""

    def forward(carried: Any, row: Any) -> Any:
        line, link, force = row
        both = jnp.column_stack([force - carried[:, 0], link])
        solved = cho_solve(cho_factor(line - carried[:, 1:]), both)
        return link @ solved, solved

    def backward(after: Any, solved: Any) -> Any:
        here = solved[:, 0] - solved[:, 1:] @ after
        return here, here

    size, links = load.shape[1], jnp.pad(links, ((0, 1), (0, 0), (0, 0)))
    _, solved = jax.lax.scan(forward, jnp.zeros((size, size + 1)), (lines, links, load))
    return jax.lax.scan(backward, jnp.zeros(size), solved, reverse=True)[1]
