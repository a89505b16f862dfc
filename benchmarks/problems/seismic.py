"""Waveform inversion: the speed of sound in a unit square with rigid walls, from one pulse.

Eight receivers each record 16 times. A level halves the mesh and the time step, and so costs eight
times the one below. The readings are simulated.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc

from .series import centres, field

MODES, NOISE, TRUE_MESH = 6, 0.002, 512
DURATION, SAMPLES = 1.5, 16
WIDTH = 0.07  # of the pulse, and of each receiver
SOURCE, RECEIVERS = (0.15, 0.4), (np.array([0.3, 0.85]), np.linspace(0.15, 0.85, 4))


def _bell(middle: Any, cells: int) -> np.ndarray:
    return np.exp(-((np.subtract.outer(middle, centres(cells)) / WIDTH) ** 2) / 2)


def solve(xi: Any, cells: int) -> jax.Array:
    """The traces, by leapfrog on the five-point Laplacian."""
    steps = cells // 4  # between samples
    squared_speed = jnp.exp(0.2 * field(xi, (cells, cells), 2.0, 1.0))
    courant = squared_speed * (DURATION / SAMPLES / steps * cells) ** 2
    left, right = (_bell(own, cells) / (np.sqrt(2 * np.pi) * WIDTH * cells) for own in RECEIVERS)

    def change(u: jax.Array) -> jax.Array:
        wide = jnp.pad(u, 1, mode="edge")
        around = wide[:-2, 1:-1] + wide[2:, 1:-1] + wide[1:-1, :-2] + wide[1:-1, 2:]
        return courant * (around - 4 * u)

    def step(pair: Any, _: None) -> Any:
        now, before = pair
        return (2 * now - before + change(now), now), None

    def record(pair: Any, _: None) -> Any:
        pair = jax.lax.scan(step, pair, length=steps)[0]
        return pair, left @ pair[0] @ right.T

    down, across = (jnp.asarray(_bell(own, cells)) for own in SOURCE)
    pulse = jnp.outer(down, across)
    return jax.lax.scan(record, (pulse, pulse + change(pulse) / 2), length=SAMPLES)[1].ravel()


def model(y: np.ndarray) -> None:
    xi = numpyro.sample("xi", dist.Normal().expand([MODES, MODES]).to_event(2))
    traces = solve(xi, 2 ** mismc.level("mesh", start=3))
    numpyro.sample("y", dist.Normal(traces, NOISE), obs=y)


def simulated() -> np.ndarray:
    rng = np.random.default_rng(5)
    with jax.enable_x64(True):
        traces = jax.jit(solve, static_argnums=1)(rng.standard_normal((MODES, MODES)), TRUE_MESH)
    return np.round(np.asarray(traces) + NOISE * rng.standard_normal(traces.size), 5)
