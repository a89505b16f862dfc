"""The benchmark of Aristoff and Bangerth: a membrane's stiffness in 8 x 8 cells, from 169 readings.

The deflection solves -div(theta grad u) = 10 on the unit square, with u = 0 on its edge. The
benchmark is defined on a 32 x 32 mesh of bilinear elements, so that mesh is the target.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc

from .support import command
from .support.blocks import banded, block_thomas, dense
from .support.exact import Truth

DATA = Path(__file__).parent / "data"
CELLS, SENSORS, LOAD = 8, 13, 10.0
# The stiffness matrix of a bilinear element has these entries on its diagonal, along its edges and
# across it.
OWN, EDGE, ACROSS = 2 / 3, -1 / 6, -1 / 3


def model(readings: np.ndarray) -> None:
    elements = 2 ** mismc.level("mesh", start=3, finest=5)
    theta = numpyro.sample("theta", dist.LogNormal(4.0, 2.0).expand([CELLS**2]).to_event(1))
    numpyro.sample("deflection", dist.Normal(solve(theta, elements), 0.05), obs=readings)


def solve(theta: Any, elements: int) -> jax.Array:
    """The deflection at the sensors. The matrix is block tridiagonal, a block a mesh line."""
    owner = np.arange(elements) * CELLS // elements
    stiffness = theta.reshape(CELLS, CELLS).T[owner][:, owner]
    beside, between = stiffness[:, 1:] + stiffness[:, :-1], stiffness[:, 1:-1]
    lines = (OWN * (beside[1:] + beside[:-1]), EDGE * (between[1:] + between[:-1]))
    links = (EDGE * beside[1:-1], ACROSS * between[1:-1])

    def multiply(u: jax.Array) -> jax.Array:
        above, below = banded(*links, u[1:]), banded(*links, u[:-1])
        return (
            banded(*lines, u) + jnp.pad(above, ((0, 1), (0, 0))) + jnp.pad(below, ((1, 0), (0, 0)))
        )

    def eliminate(_: Any, load: jax.Array) -> jax.Array:
        return block_thomas(dense(*lines), dense(*links), load)

    load = jnp.full((elements - 1, elements - 1), LOAD / elements**2)
    u = jax.lax.custom_linear_solve(multiply, load, eliminate, symmetric=True)
    sensors = np.arange(1, SENSORS + 1) / (SENSORS + 1)
    hats = np.clip(1 - np.abs(elements * sensors[:, None] - np.arange(1, elements)), 0, None)
    return (hats @ u @ hats.T).ravel()


def read_readings() -> np.ndarray:
    return np.loadtxt(DATA / "membrane_readings.txt")


def published_means() -> Truth:
    """Of the cells whose mean is known to 0.03%. The others have very heavy tails."""
    table = np.loadtxt(DATA / "membrane_means.csv", delimiter=",", skiprows=1)
    return {f"theta[{k:.0f}]": (mean, two / 2) for k, mean, two in table if two < 3e-4 * mean}


def maps(result: Any) -> Any:
    log_theta = np.log10(np.concatenate(result["posterior"]["theta"].values))
    panels = {
        "Readings": read_readings().reshape(SENSORS, SENSORS).T,
        "Posterior mean of log10 stiffness": log_theta.mean(axis=0).reshape(CELLS, CELLS),
        "Its standard deviation": log_theta.std(axis=0).reshape(CELLS, CELLS),
    }
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        figure.colorbar(ax.imshow(values, origin="lower", extent=(0, 1, 0, 1)))
        ax.set_title(title)
    return figure


if __name__ == "__main__":
    options = command.parser(__doc__, "membrane").parse_args()
    command.run(options, model, read_readings(), tol=0.05, picture=maps)
