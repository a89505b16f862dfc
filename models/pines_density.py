"""The log Gaussian density model of Liang et al., section 4.5, on the Finnish pines."""

import jax.numpy as jnp
import numpy as np
import numpyro

from . import command, pines


def model(points: np.ndarray, start: int = 5) -> None:
    x = pines.field(1.0, (33 / (2 * np.pi)) ** 2, 1.6, start)
    phi = numpyro.deterministic("phi", pines.integral(jnp.exp(pines.unit_square(x))))
    numpyro.factor("trees", x.sum_at(points) - len(points) * jnp.log(phi))


if __name__ == "__main__":
    command.run(command.parser(__doc__, "pines_density").parse_args(), model, pines.read_points())
