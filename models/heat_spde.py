"""Smooth a stochastic heat equation from 20 noisy readings (Crisan et al., section 4.3).

du = (u'' + u / 2) dt + dW on [0, 1], with space-time white noise of strength 0.1. phi is the
integral of u over space and time. The noise is so rough that in space the variance of the
increments falls no faster than their cost grows, and `fit` says so.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc

from .support import command, pictures

DURATION = 0.25
PLACES = np.array([0.2, 0.4, 0.6, 0.8])
Y = np.array(  # one row for each of the times 0.05, ..., 0.25
    [
        [0.559, 0.8538, 0.9188, 0.5341],
        [0.185, 0.4807, 0.4492, 0.3126],
        [0.0201, 0.2427, 0.289, 0.3199],
        [0.1248, 0.2274, 0.0613, 0.2786],
        [-0.1138, 0.1433, 0.0909, -0.0102],
    ]
)


def model(y: np.ndarray) -> None:
    modes = np.arange(1, 4 * 2 ** mismc.level("space") + 1)
    decay = (np.pi * modes) ** 2
    noise = mismc.fields.brownian_increments(
        "dW", mismc.level("time"), DURATION, steps=len(y), shape=modes.shape, decay=decay
    )
    path = solve(1 / modes, np.sqrt(0.1) * noise, decay)
    # Between two steps, a mode's expected integral is this weight times the sum of its ends.
    in_time = np.tanh(decay * DURATION / len(noise) / 2) / decay
    in_space = np.sqrt(2) * (1 - (-1.0) ** modes) / (np.pi * modes)
    numpyro.deterministic("phi", (path[:-1] + path[1:]).sum(axis=0) @ (in_time * in_space))
    every = len(noise) // len(y)
    readings = path[every::every] @ (np.sqrt(2) * np.sin(np.pi * np.outer(modes, PLACES)))
    numpyro.sample("y", dist.Normal(readings, 0.05), obs=y)


def solve(first: np.ndarray, noise: jax.Array, decay: np.ndarray) -> jax.Array:
    """Exponential Euler on the sine coefficients: one row for each time, from 0."""
    kept = np.exp(-decay * DURATION / len(noise))
    growth = kept + (1 - kept) / (2 * decay)

    def step(u: jax.Array, increment: jax.Array) -> Any:
        return (growth * u + increment,) * 2

    return jnp.concatenate([first[None], jax.lax.scan(step, jnp.asarray(first), noise)[1]])


if __name__ == "__main__":
    options = command.parser(__doc__, "heat_spde").parse_args()
    times = [f"t = {t:.2f}" for t in np.linspace(0, DURATION, len(Y) + 1)[1:]]
    apart = PLACES + 0.02 * np.arange(-2, 3)[:, None]  # so that no two times overlap
    picture = pictures.readings(apart, np.c_[times], xlabel="z", ylabel="u")
    command.run(options, model, Y, picture=picture, extra_groups=pictures.REPLICATED)
