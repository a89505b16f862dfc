"""A magnetotelluric sounding over a layered earth. Each level doubles the layers.

Log resistivity is a Gaussian process in log depth. The readings are simulated, for a conductive
basin over a resistive basement.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc

from .series import centres, cosines

MODES, TOP, BOTTOM = 32, 5.0, 2e5  # m
DEPTHS = np.array([30.0, 300.0, 3e3, 3e4])  # where the resistivity is reported
FREQUENCIES = np.geomspace(1e4, 1.4e-3, 29)  # Hz
PERMEABILITY = 4e-7 * np.pi
NOISE = np.repeat([np.log10(1.05), 1.43], len(FREQUENCIES))  # 5% and its angle, the usual floors


def profile(xi: Any, places: np.ndarray) -> Any:
    """log10 of the resistivity, at places from 0 at the top to 1 at the bottom."""
    return 2 + cosines(places, MODES) / (2 + np.arange(MODES) ** 2 / 8) @ xi


def response(log_resistivity: Any) -> jax.Array:
    """log10 of the apparent resistivity, then the phase. The impedance is carried upward."""
    induction = np.sqrt(2j * np.pi * FREQUENCIES * PERMEABILITY)
    roots = 10 ** (log_resistivity / 2)
    thickness = np.diff(np.geomspace(TOP, BOTTOM, len(roots) - 1), prepend=0.0)

    def through(below: jax.Array, layer: Any) -> Any:
        root, height = layer
        own = induction * root
        echo = jnp.exp(-2 * induction * height / root) * (own - below) / (own + below)
        return own * (1 - echo) / (1 + echo), None

    surface = jax.lax.scan(through, induction * roots[-1], (roots[:-1], thickness), reverse=True)[0]
    return jnp.append(2 * jnp.log10(jnp.abs(surface / induction)), jnp.angle(surface, deg=True))


def solve(xi: Any, level: int) -> jax.Array:
    return response(profile(xi, np.r_[0.0, centres(2**level), 1.0]))


def _place(depth: np.ndarray) -> np.ndarray:
    return np.log(depth / TOP) / np.log(BOTTOM / TOP)


def model(y: np.ndarray, solver: Any = solve) -> None:
    xi = numpyro.sample("xi", dist.Normal().expand([MODES]).to_event(1))
    numpyro.deterministic("log10_rho", profile(xi, _place(DEPTHS)))
    numpyro.sample("y", dist.Normal(solver(xi, mismc.level("layers", start=3)), NOISE), obs=y)


def simulated() -> np.ndarray:
    earth = np.interp(np.r_[0.0, centres(1024), 1.0], _place(DEPTHS), [2.1, 0.8, 3.4, 2.3])
    with jax.enable_x64(True):
        clean = np.asarray(response(earth))
    return np.round(clean + NOISE * np.random.default_rng(0).standard_normal(len(NOISE)), 4)
