"""The log Gaussian density model of Liang et al., section 4.5, on the Finnish pines."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro

from .support import command, pictures, pines

SPECTRUM = (1.0, (33 / (2 * np.pi)) ** 2, 1.6)  # its variance, knee and smoothness


def model(points: np.ndarray, start: int = 5) -> None:
    x = pines.field(*SPECTRUM, start)
    phi = numpyro.deterministic("phi", pines.integral(jnp.exp(pines.unit_square(x))))
    numpyro.factor("trees", x.sum_at(points) - len(points) * jnp.log(phi))


if __name__ == "__main__":
    options, points = command.parser(__doc__, "pines_density").parse_args(), pines.read_points()
    picture = pictures.beside(partial(pines.draw_field, points, SPECTRUM))
    command.run(options, model, points, picture=picture)
