"""Diffusion in a cube with 1,333 random inputs (Haji-Ali, Nobile and Tempone, section 3.1).

There are no data, so this is plain multi-index Monte Carlo in three directions.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc

from .support import command, diffusion, pictures

LENGTH = 0.2 / np.sqrt(2)
ORDERS = np.arange(11)[:, None]
CENTRE, VARIANCE = (0.5026695, 0.26042876, 0.62141498), 0.02622863


def model() -> None:
    cells = [2 ** mismc.level(name, start=2) for name in ("z1", "z2", "z3")]
    y = jnp.asarray(numpyro.sample("Y", dist.Normal().expand([2]).to_event(1)))
    z = numpyro.sample("Z", dist.Normal().expand([len(ORDERS)] * 3).to_event(3))

    def coefficient(*axes: np.ndarray) -> jax.Array:
        a, b, c = map(modes, axes)
        first, second = (np.einsum("i,j,k", a[i], b[j], c[k]) for i, j, k in ((1, 2, 1), (8, 7, 7)))
        return 0.01 + jnp.exp(4 * y[0] * first + 40 * y[1] * second)

    def load(*axes: np.ndarray) -> jax.Array:
        return 50 + 10 * jnp.einsum("ijk,ia,jb,kc->abc", z, *map(modes, axes))

    average = diffusion.solve(coefficient, load, diffusion.bump(CENTRE, VARIANCE), cells)
    numpyro.deterministic("phi", (2 * np.pi * VARIANCE) ** -1.5 * average)


def modes(z: np.ndarray) -> np.ndarray:
    """sqrt(lambda_i) phi_i(z), one row for each order i."""
    even = ORDERS + ORDERS % 2
    decay = np.where(ORDERS == 0, 0.5, np.exp(-2 * (LENGTH * even * np.pi / 4) ** 2))
    angles = 5 * LENGTH * even / 2 * np.pi * z
    waves = np.where(ORDERS % 2, np.sin(angles), np.cos(angles))
    return np.sqrt((2 * np.pi) ** (7 / 6) * LENGTH ** (11 / 6) * decay) * waves


if __name__ == "__main__":
    options = command.parser(__doc__, "random_pde_3d").parse_args()
    command.run(options, model, tol={"phi": 2e-3}, show=["phi"], picture=pictures.beside(None))
