"""Steady flow through a unit square of log-normal permeability, seen in the heads at some wells.

The head is 1 on one side and 0 on the opposite one, and nothing flows through the other two. The
readings are simulated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc
from models.support.blocks import banded, block_thomas, dense

from .series import centres, field

TRUE_MESH = 128


def flow(permeability: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The head in each cell and the total flux, by finite volumes with harmonic means."""
    rows, columns = permeability.shape
    resistance = jnp.pad(1 / permeability, ((1, 1), (0, 0)))
    along = 2 * rows / columns / (resistance[1:] + resistance[:-1])
    across = 2 * columns / rows / (resistance[1:-1, 1:] + resistance[1:-1, :-1])
    sides = jnp.pad(across, ((0, 0), (1, 1)))
    main, links = along[1:] + along[:-1] + sides[:, 1:] + sides[:, :-1], -along[1:-1]

    def multiply(u: jax.Array) -> jax.Array:
        beyond = jnp.pad(links * u[1:], ((0, 1), (0, 0)))
        return banded(main, -across, u) + beyond + jnp.pad(links * u[:-1], ((1, 0), (0, 0)))

    def eliminate(_: Any, load: jax.Array) -> jax.Array:
        return block_thomas(dense(main, -across), links[..., None] * np.eye(columns), load)

    inflow = jnp.pad(along[:1], ((0, rows - 1), (0, 0)))
    heads = jax.lax.custom_linear_solve(multiply, inflow, eliminate, symmetric=True)
    return heads, along[-1] @ heads[-1]


def cubic_weights(places: np.ndarray, cells: int) -> np.ndarray:
    """Place x cell: interpolation from the four nearest centres."""
    first = np.clip((places * cells - 0.5).astype(int) - 1, 0, cells - 4)
    weights = np.zeros((len(places), cells))
    for row, (place, cell) in enumerate(zip(places, first, strict=True)):
        offsets = cells * (centres(cells)[cell : cell + 4] - place)
        weights[row, cell : cell + 4] = np.linalg.inv(np.vander(offsets, increasing=True))[0]
    return weights


class Aquifer(NamedTuple):
    modes: int  # of the field, along each side
    wells: int  # along each side
    noise: float
    start: int
    seed: int  # of the readings

    def solve(self, xi: Any, rows: int, columns: int) -> tuple[jax.Array, jax.Array]:
        heads, flux = flow(jnp.exp(field(xi, (rows, columns), 2.0, 1.5)))
        left, right = (cubic_weights(centres(self.wells), n) for n in (rows, columns))
        return (left @ heads @ right.T).ravel(), flux

    def latents(self) -> Any:
        return numpyro.sample("xi", dist.Normal().expand([self.modes] * 2).to_event(2))

    def model(self, y: np.ndarray) -> None:
        rows, columns = (2 ** mismc.level(name, start=self.start) for name in ("z1", "z2"))
        heads, flux = self.solve(self.latents(), rows, columns)
        numpyro.deterministic("log_flux", jnp.log(flux))
        numpyro.sample("y", dist.Normal(heads, self.noise), obs=y)

    def simulated(self) -> np.ndarray:
        rng = np.random.default_rng(self.seed)
        with jax.enable_x64(True):
            solve = jax.jit(self.solve, static_argnums=(1, 2))
            heads = solve(rng.standard_normal((self.modes, self.modes)), TRUE_MESH, TRUE_MESH)[0]
        return np.round(np.asarray(heads) + self.noise * rng.standard_normal(heads.size), 4)


DARCY = Aquifer(modes=10, wells=5, noise=0.01, start=2, seed=1)
DARCY25 = DARCY._replace(modes=5)
WELLFIELD = Aquifer(modes=32, wells=9, noise=0.003, start=3, seed=3)
