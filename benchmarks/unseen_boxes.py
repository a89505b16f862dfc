"""Three black boxes that no tuning has seen, each fitted with levels and judged at a fine one."""

import argparse
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.integrate import cumulative_trapezoid
from scipy.sparse import diags_array, eye_array
from scipy.sparse.linalg import eigsh

import numpyro_mismc as mismc
from benchmarks.black_boxes import Box
from benchmarks.emulation import known_truth
from benchmarks.study import Row, judged_fit, resumable

REDSHIFTS = np.arange(1, 25) / 12
# Millivolts, each held for 400 ms, with four readings.
PROTOCOL = np.array([-80, 40, 40, -120, 0, 0, -40, 20, -60, -100])
SEGMENTS, MODES = 6, 8


def _noise(size: int) -> np.ndarray:
    return np.random.default_rng(size).standard_normal(size)


def moduli(x: np.ndarray, level: int) -> np.ndarray:
    """Supernovae's distance moduli in a flat universe. x: logit of matter's share, w0 and wa."""
    matter, z = 1 / (1 + np.exp(-x[0])), np.linspace(0, 2, 24 * 2**level + 1)
    dark = (1 + z) ** (3 * (1 + x[1] + x[2])) * np.exp(-3 * x[2] * z / (1 + z))
    distance = cumulative_trapezoid((matter * (1 + z) ** 3 + (1 - matter) * dark) ** -0.5, z)
    return 5 * np.log10((1 + REDSHIFTS) * distance[2**level - 1 :: 2**level])


def supernovae(solver: Callable[..., Any]) -> None:
    x = numpyro.sample("x", dist.Normal(np.array([-0.8, -1.0, 0.0]), np.array([0.7, 0.5, 1.0])))
    mean = numpyro.sample("magnitude", dist.Normal()) + solver(x, mismc.level("z", cost_rate=1))
    seen = moduli(np.array([-0.85, -0.9, -0.4]), 8) + 0.3 + 0.02 * _noise(len(REDSHIFTS))
    numpyro.sample("y", dist.StudentT(5, mean, 0.02), obs=seen)


def current(x: np.ndarray, level: int) -> np.ndarray:
    """A cardiac potassium channel's two gates under voltage steps, by the backward Euler method.

    x holds the logs of factors on four rates, on their four voltage slopes, and on the conductance.
    """
    scales = np.exp(x[:4]) * [2.3e-4, 3.5e-5, 8.7e-2, 5.2e-3]
    slopes = np.exp(x[4:8]) * [0.07, -0.055, 0.009, -0.032]
    gates, steps, readings = np.array([0.0, 1.0]), 2 ** (level + 1), []
    for volts in PROTOCOL:
        opening, closing, inactivating, recovering = scales * np.exp(slopes * volts)
        rates = np.array([opening + closing, inactivating + recovering])
        steady = np.array([opening, recovering]) / rates
        for _ in range(4):
            gates = steady + (gates - steady) * (1 + rates * 100 / steps) ** -steps
            readings.append(0.15 * np.exp(x[8]) * gates.prod() * (volts + 88))
    return np.array(readings)


def channel(solver: Callable[..., Any]) -> None:
    x = numpyro.sample("x", dist.Normal(0, np.repeat([0.7, 0.2, 0.5], [4, 4, 1])))
    seen = current(0.15 * _noise(9), 20) + 0.03 * _noise(4 * len(PROTOCOL))
    noise = 0.03 * jnp.exp(numpyro.sample("log_noise", dist.Normal()))
    numpyro.sample("y", dist.Normal(solver(x, mismc.level("time", cost_rate=1)), noise), obs=seen)


def frequencies(logs: np.ndarray, level: int) -> np.ndarray:
    """A rod's lowest natural frequencies, from its segments' stiffnesses, by linear elements."""
    stiffness = np.repeat(np.exp(logs), 2 ** (level + 1))
    count = len(stiffness)
    strain = eye_array(count) - eye_array(count, k=-1)  # one end is fixed
    mass = (abs(strain).T @ abs(strain) + diags_array(abs(strain).sum(axis=0))) / (6 * count)
    matrix = (count * strain.T @ diags_array(stiffness) @ strain).tocsc()
    squares = eigsh(matrix, MODES, mass, sigma=0, v0=np.ones(count), return_eigenvectors=False)
    return np.sqrt(np.sort(squares))


DAMAGED = frequencies(np.array([0.0, 0.05, -0.5, 0.0, -0.1, 0.1]), 6)


def rod(solver: Callable[..., Any]) -> None:
    logs = numpyro.sample("log_stiffness", dist.Normal(0, 0.3).expand([SEGMENTS]))
    predicted = jnp.log(solver(logs, mismc.level("mesh", cost_rate=2)))
    numpyro.sample(
        "y", dist.LogNormal(predicted, 0.005), obs=DAMAGED * np.exp(0.005 * _noise(MODES))
    )


BOXES: dict[str, Callable[[], Box]] = {
    "supernovae": lambda: Box(supernovae, moduli, len(REDSHIFTS), {"z": 6}, 200_000),
    "channel": lambda: Box(channel, current, 4 * len(PROTOCOL), {"time": 20}, 100_000),
    "rod": lambda: Box(rod, frequencies, MODES, {"mesh": 8}, 8000),
}


def first_run(name: str) -> Row:
    def solves(result: Any) -> str:
        return f"{result['solves']['solves'].values}, emulator {result['solves'].attrs['emulator']}"

    box = BOXES[name]()
    return judged_fit((box.model, box.wrapped()), known_truth(name, box), solves, max_time=600)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    table = resumable("unseen-boxes", zip(BOXES), first_run)
    print(table[["case", "seconds", "read", "worst", "warnings"]].to_string())
