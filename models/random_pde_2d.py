"""The mean of a local average of u under a random coefficient (Crisan et al., section 4.2).

There are no data, so this is plain multi-index Monte Carlo.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc

from .support import command, diffusion, pictures

WIDTH = 0.16


def model() -> None:
    cells = [4 * 2 ** mismc.level(name, start=1) for name in ("z1", "z2")]
    y = jnp.asarray(numpyro.sample("Y", dist.Uniform(-1, 1).expand([2]).to_event(1)))

    def coefficient(z1: np.ndarray, z2: np.ndarray) -> jax.Array:
        slow = np.outer(np.sin(np.pi * z1), np.cos(np.pi * z2))
        fast = np.outer(np.cos(4 * np.pi * z1), np.sin(4 * np.pi * z2))
        return 1 + jnp.exp(2 * y[0] * slow + 2 * y[1] * fast)

    average = diffusion.solve(
        coefficient,
        lambda z1, z2: jnp.ones((len(z1), len(z2))),
        diffusion.bump((0.5, 0.2), WIDTH**2),
        cells,
    )
    numpyro.deterministic("phi", 100 / (WIDTH * np.sqrt(2 * np.pi)) * average)


if __name__ == "__main__":
    options = command.parser(__doc__, "random_pde_2d").parse_args()
    command.run(options, model, tol={"phi": 5e-4}, picture=pictures.beside(None))
