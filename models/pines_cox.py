"""The log Gaussian Cox process of Liang et al., section 4.4, on the Finnish pines.

This prior expects one tree and has the variance 0.003. It reproduces the paper; for an analysis,
see pines_smooth.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro

from .support import command, pictures, pines

SPECTRUM = (1.0, (33 / np.pi) ** 2, 1.6)  # its variance, knee and smoothness


def model(points: np.ndarray, start: int = 5) -> None:
    x = pines.field(*SPECTRUM, start)
    phi = numpyro.deterministic("phi", pines.integral(jnp.exp(pines.unit_square(x))))
    numpyro.factor("trees", x.sum_at(points) - phi)


if __name__ == "__main__":
    options, points = command.parser(__doc__, "pines_cox").parse_args(), pines.read_points()
    picture = pictures.beside(partial(pines.draw_field, points, SPECTRUM))
    command.run(options, model, points, picture=picture)
