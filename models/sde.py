"""The drift and volatility of dX = -k X dt + s dW, from noisy readings at unit times.

The Brownian path is latent, and each level halves its time step. The readings are simulated.
"""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import numpyro_mismc as mismc

from .support import command
from .support.exact import Truth, on_grid

NOISE = 0.3


def model(y: np.ndarray) -> None:
    level = mismc.level("time")
    k = numpyro.sample("k", dist.LogNormal(-1.0, 0.7))
    s = numpyro.sample("s", dist.LogNormal(0.0, 0.7))
    increments = mismc.fields.brownian_increments("dW", level, float(len(y)), steps=len(y))
    numpyro.sample("y", dist.Normal(solve(k, s * increments, 2**level), NOISE), obs=y)


def solve(k: Any, kicks: jax.Array, steps: int) -> jax.Array:
    """Euler-Maruyama from X = 0, with this many steps between readings."""

    def step(x: Any, kick: Any) -> Any:
        x = x * (1 - k / steps) + kick
        return x, x

    return jax.lax.scan(step, 0.0, kicks)[1][steps - 1 :: steps]


def simulated(count: int = 50, k: float = 0.4, s: float = 0.8) -> np.ndarray:
    kicks, noise = np.random.default_rng(0).standard_normal((count, 2)).T
    decay = np.tril(np.exp(-k * np.subtract.outer(np.arange(count), np.arange(count))))
    return np.round(decay @ kicks * s * np.sqrt(-np.expm1(-2 * k) / (2 * k)) + NOISE * noise, 3)


def truth(y: np.ndarray) -> Truth:
    """The Kalman filter of the exact transitions, on a grid of k and s."""

    def given(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        k, s = np.exp(0.7 * a - 1), np.exp(0.7 * b)
        mean, variance, log_likelihood = np.zeros((3, *k.shape))
        for reading in y:
            mean = np.exp(-k) * mean
            variance = np.exp(-2 * k) * variance - s**2 * np.expm1(-2 * k) / (2 * k)
            log_likelihood += stats.norm.logpdf(reading, mean, np.sqrt(variance + NOISE**2))
            gain = variance / (variance + NOISE**2)
            mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
        return log_likelihood, {"k": k, "s": s}

    return on_grid(given)


def fitted_path(result: Any) -> Any:
    y, replicated = simulated(), np.concatenate(result["posterior_predictive"]["y"].values)
    figure, axes = plt.subplots(
        1, 3, figsize=(13, 3.6), width_ratios=[2, 1, 1], layout="constrained"
    )
    times = np.arange(1, len(y) + 1)
    axes[0].fill_between(times, *np.quantile(replicated, [0.025, 0.975], axis=0), alpha=0.3)
    axes[0].plot(times, replicated.mean(axis=0), times, y, "k.")
    axes[0].set(xlabel="Time", title="Readings, and their 95% predictive band")
    for name, ax in zip(("k", "s"), axes[1:], strict=True):
        mismc.plot_marginal(result, name, ax=ax)
    return figure


if __name__ == "__main__":
    options = command.parser(__doc__, "sde").parse_args()
    extras = ["posterior_predictive"]
    command.run(options, model, simulated(), picture=fitted_path, extra_groups=extras)
