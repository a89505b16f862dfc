"""Infer the load x in -u'' = x on [0, 1] from noisy values of u (Liang et al., section 4.2)."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.lax.linalg import tridiagonal_solve

import numpyro_mismc as mismc

from .support import command, pictures

POINTS = np.linspace(0.1, 1.0, 10)
Y = np.array([0.1654, 0.068, -0.2581, 0.1839, 0.0922, -0.1046, 0.1187, 0.0748, 0.0599, 0.0057])


def model(y: np.ndarray) -> None:
    cells = 2 ** mismc.level("z", start=1)
    x = numpyro.sample("x", dist.Uniform(-1, 1))
    numpyro.deterministic("phi", x**2)
    numpyro.sample("y", dist.Normal(solve(x, cells), 0.2), obs=y)


def solve(x: jax.typing.ArrayLike, cells: int) -> jax.Array:
    """Linear elements with u = 0 at both ends, read off at POINTS."""
    off = jnp.append(0.0, np.full(cells - 2, -1.0))
    load = jnp.full((cells - 1, 1), x) / cells**2
    u = jnp.pad(tridiagonal_solve(off, jnp.full(cells - 1, 2.0), off[::-1], load)[:, 0], 1)
    left = np.minimum(POINTS * cells, cells - 1).astype(int)
    return u[left] + (POINTS * cells - left) * (u[left + 1] - u[left])


if __name__ == "__main__":
    options = command.parser(__doc__, "toy_1d").parse_args()
    picture = pictures.readings(POINTS, xlabel="z", ylabel="u")
    command.run(
        options, model, Y, tol={"phi": 1e-4}, picture=picture, extra_groups=pictures.REPLICATED
    )
