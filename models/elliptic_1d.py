"""Infer 50 coefficients of -(a p')' = 100 z from two values of p (Beskos et al., section 5.1)."""

from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc

from .support import command, pictures

Y = np.array([33.5291, 48.6761])
MODES = np.arange(1, 51)[:, None]


def model(y: np.ndarray) -> None:
    cells = 2 ** mismc.level("z", start=3)
    u = numpyro.sample("u", dist.Uniform(-1, 1).expand([len(MODES)]).to_event(1))
    pressure = solve(u, cells)
    numpyro.deterministic("phi", pressure[1])
    numpyro.sample("y", dist.Normal(pressure[::2], 0.25), obs=y)


def solve(u: Any, cells: int) -> jax.Array:
    """Linear elements, at z = 1/4, 1/2 and 3/4.

    On a line the system solves itself: each node's load fixes the jump in flux, and p(1) = 0
    fixes the flux at the left end.
    """
    nodes = np.linspace(0, 1, cells + 1)
    angles = np.pi * MODES * nodes
    integrals = np.where(MODES % 2, -np.cos(angles), np.sin(angles)) / (np.pi * MODES)
    resistance = 1 / (0.15 + u @ (0.4 * 4.0**-MODES * np.diff(integrals) * cells)) / cells
    lost = np.cumsum(100 * nodes[:-1]) / cells
    flux = resistance @ lost / resistance.sum() - lost
    return (flux * resistance).reshape(4, -1).sum(axis=1) @ np.triu(np.ones((4, 3)))


if __name__ == "__main__":
    options = command.parser(__doc__, "elliptic_1d").parse_args()
    picture = pictures.readings([0.25, 0.75], xlabel="z", ylabel="p", xlim=(0, 1))
    command.run(
        options,
        model,
        Y,
        tol={"phi": 5e-3},
        show=["phi"],
        picture=picture,
        extra_groups=pictures.REPLICATED,
    )
