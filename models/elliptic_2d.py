"""Infer two coefficients of -div(a grad u) = 100 on the unit square (Liang et al., section 4.3).

a = 3 + x1 cos(3 z1) sin(3 z2) + x2 cos(z1) sin(z2), and u is observed at four points.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc

from .support import command, pictures

Y = np.array([1.4387, 0.5174, 2.3989, 2.1121])
SHARP_Y, SHARP_NOISE = np.array([1.3587, 1.2904, 1.5464, 1.4636]), 0.02
ITERATIONS = 14  # a / 3 lies in [1/3, 5/3], so this many suffice on any mesh
LARGEST_MATRIX = 256  # cells along an axis; beyond, the sine transform is an FFT


def model(y: np.ndarray, noise: float = 0.5) -> None:
    n1 = 2 ** mismc.level("z1", start=2)
    n2 = 2 ** mismc.level("z2", start=2)
    x = numpyro.sample("x", dist.Uniform(-1, 1).expand([2]).to_event(1))
    numpyro.deterministic("phi", jnp.sum(x**2))
    numpyro.sample("y", dist.Normal(solve(x, n1, n2), noise), obs=y)


@partial(jax.jit, static_argnums=(1, 2))  # so that later fits need not trace it again
def solve(x: Any, n1: int, n2: int) -> jax.Array:
    """Bilinear elements on n1 x n2 cells, read off at the four points."""
    stencils, *preconditioner = _assemble(n1, n2)
    stencil = stencils[0] + x[0] * stencils[1] + x[1] * stencils[2]
    u = _conjugate_gradients(stencil, jnp.full((n1 - 1, n2 - 1), 100 / (n1 * n2)), preconditioner)
    return u[n1 // 4 - 1 :: n1 // 2, n2 // 4 - 1 :: n2 // 2].ravel()


def _apply(stencil: jax.Array, u: jax.Array) -> jax.Array:
    padded, (rows, columns) = jnp.pad(u, 1), u.shape
    shifted = [padded[i : i + rows, j : j + columns] for i, j in np.ndindex(3, 3)]
    return reduce(jax.lax.add, map(jax.lax.mul, jnp.unstack(stencil), shifted))


def _fast_sines(u: jax.Array) -> jax.Array:
    """The orthonormal sine transform of each row."""
    n = u.shape[1] + 1
    return -((2 / n) ** 0.5) * jnp.fft.rfft(jnp.pad(u, ((0, 0), (1, n)))).imag[:, 1:n]


@jax.custom_vjp
def _conjugate_gradients(stencil: Any, load: jax.Array, preconditioner: Any) -> jax.Array:
    """The preconditioner is the operator for a = 3, which sine vectors diagonalise."""
    sines1, sines2, eigenvalues = preconditioner

    def transform(u: jax.Array) -> jax.Array:
        u = _fast_sines(u.T).T if sines1 is None else sines1 @ u
        return _fast_sines(u) if sines2 is None else u @ sines2

    def step(_: int, state: Any) -> Any:
        u, residual, direction, previous = state
        smoothed = transform(transform(residual) / eigenvalues)
        size = jnp.sum(residual * smoothed) + 1e-30  # small meshes converge to 0 / 0
        direction = smoothed + size / previous * direction
        image = _apply(stencil, direction)
        length = size / (jnp.sum(direction * image) + 1e-30)
        return u + length * direction, residual - length * image, direction, size

    zero = 0 * stencil[0]  # batched like the stencil, so vmap need not trace the loop again
    return jax.lax.fori_loop(0, ITERATIONS, step, (zero, load + zero, zero, 1 + zero[0, 0]))[0]


def _forward(stencil: Any, load: jax.Array, preconditioner: Any) -> Any:
    u = _conjugate_gradients(stencil, load, preconditioner)
    return u, (stencil, u, preconditioner)


def _adjoint(saved: Any, cotangent: jax.Array) -> Any:
    """The operator is symmetric, so a gradient costs one more solve."""
    stencil, u, preconditioner = saved
    adjoint = _conjugate_gradients(stencil, cotangent, preconditioner)
    return jax.vjp(lambda s: _apply(s, u), stencil)[1](-adjoint)[0], adjoint, None


_conjugate_gradients.defvjp(_forward, _adjoint)


def _bands(weight: Callable[[np.ndarray], np.ndarray], n: int) -> tuple[np.ndarray, np.ndarray]:
    """The three bands of the weighted stiffness and mass matrices on a line, by Gauss' rule."""
    nodes, rule = np.polynomial.legendre.leggauss(6)
    t = (nodes + 1) / 2
    values = weight((np.arange(n)[:, None] + t) / n) * rule / 2
    cell, cross = n * values.sum(axis=1), values @ (t * (1 - t)) / n
    middle = (values[:-1] @ t**2 + values[1:] @ (1 - t) ** 2) / n
    return np.array([-cell[:-1], cell[:-1] + cell[1:], -cell[1:]]), np.array(
        [cross[:-1], middle, cross[1:]]
    )


def _assemble(n1: int, n2: int) -> tuple[Any, ...]:
    terms: list[tuple[Any, Any]] = [
        (lambda z: 3 + 0 * z, np.ones_like),
        (lambda z: np.cos(3 * z), lambda z: np.sin(3 * z)),
        (np.cos, np.sin),
    ]
    stencils = []
    for first, second in terms:
        (k1, m1), (k2, m2) = _bands(first, n1), _bands(second, n2)
        stencils.append(np.einsum("ia,jb->ijab", k1, m2) + np.einsum("ia,jb->ijab", m1, k2))
    sines, stiffness, mass = [], [], []
    for n in (n1, n2):
        angles = np.pi * np.arange(1, n) / n
        small = n <= LARGEST_MATRIX
        sines.append(np.sqrt(2 / n) * np.sin(np.outer(np.arange(1, n), angles)) if small else None)
        stiffness.append(2 * n * (1 - np.cos(angles)))
        mass.append((2 + np.cos(angles)) / (3 * n))
    eigenvalues = 3 * (np.outer(stiffness[0], mass[1]) + np.outer(mass[0], stiffness[1]))
    return np.reshape(stencils, (3, 9, n1 - 1, n2 - 1)), *sines, eigenvalues


PICTURE = pictures.readings(["¼, ¼", "¼, ¾", "¾, ¼", "¾, ¾"], xlabel="z1, z2", ylabel="u")

if __name__ == "__main__":
    parser = command.parser(__doc__, "elliptic_2d")
    parser.add_argument("--sharp", action="store_true", help="the data with noise 0.02")
    options = parser.parse_args()
    data = (SHARP_Y, SHARP_NOISE) if options.sharp else (Y,)
    command.run(
        options, model, *data, tol={"phi": 5e-4}, picture=PICTURE, extra_groups=pictures.REPLICATED
    )
