"""Deconvolution: a smooth signal behind a Gaussian blur, with unknown amplitude and noise.

The signal is a sine series, and each level doubles its modes. With --signed the amplitude may be
negative, which gives the posterior two modes of unequal mass. The readings are simulated.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc

from .support import command
from .support.exact import Truth, on_grid

PLACES = (np.arange(100) + 0.5) / 100  # of the readings
BLUR = 0.02
MIDDLE = 0.45
ALL_MODES = 512  # as good as infinitely many: the blur leaves nothing of the rest


def model(y: np.ndarray, signed: bool = False) -> None:
    modes = 2 ** mismc.level("modes", start=3)
    amp = numpyro.sample("amp", dist.Normal(0.5, 1.0) if signed else dist.LogNormal(0.0, 1.0))
    noise = numpyro.sample("noise", dist.LogNormal(-3.0, 1.0))
    weights = amp * numpyro.sample("xi", dist.Normal().expand([modes]).to_event(1))
    numpyro.deterministic("middle", sines(MIDDLE, modes) @ weights)
    numpyro.sample("y", dist.Normal(sines(PLACES, modes, BLUR) @ weights, noise), obs=y)


def sines(places: Any, modes: int, blur: float = 0.0) -> np.ndarray:
    """Each mode at its prior size, as seen through a blur of the given width."""
    number = np.arange(1, modes + 1)
    size = number**-1.5 * np.exp(-((np.pi * number * blur) ** 2) / 2)
    return size * np.sin(np.pi * np.multiply.outer(places, number))


def simulated(amp: float = 1.5, noise: float = 0.02) -> np.ndarray:
    rng = np.random.default_rng(0)
    clean = amp * sines(PLACES, ALL_MODES, BLUR) @ rng.standard_normal(ALL_MODES)
    return np.round(clean + noise * rng.standard_normal(len(PLACES)), 4)


def truth(y: np.ndarray, signed: bool = False) -> Truth:
    """Given the amplitude and the noise the problem is linear, so a grid over them is exact."""
    left, values, right = np.linalg.svd(sines(PLACES, ALL_MODES, BLUR), full_matrices=False)
    data, loads = left.T @ y, values * (right @ sines(MIDDLE, ALL_MODES))

    def given(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        amp, noise = 0.5 + a if signed else np.exp(a), np.exp(b - 3)
        variance = np.multiply.outer(amp, values) ** 2 + noise[..., None] ** 2
        log_likelihood = -(data**2 / variance + np.log(2 * np.pi * variance)).sum(axis=-1) / 2
        middle = amp**2 * (loads * data / variance).sum(axis=-1)
        return log_likelihood, {"amp": amp, "noise": noise, "middle": middle}

    return on_grid(given)


def fitted_signal(result: Any) -> Any:
    amp, xi = (np.concatenate(result["posterior"][name].values) for name in ("amp", "xi"))
    signals = amp[:, None] * xi @ sines(PLACES, xi.shape[1]).T
    figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), width_ratios=[2, 1], layout="constrained")
    axes[0].fill_between(PLACES, *np.quantile(signals, [0.025, 0.975], axis=0), alpha=0.3)
    axes[0].plot(PLACES, signals.mean(axis=0), PLACES, simulated(), "k.")
    axes[0].set(xlabel="Position", title="Blurred readings, and the signal's 95% band")
    mismc.plot_marginal(result, "amp", ax=axes[1])
    return figure


if __name__ == "__main__":
    parser = command.parser(__doc__, "deblur")
    parser.add_argument("--signed", action="store_true", help="let the amplitude be negative")
    options = parser.parse_args()
    command.run(options, model, simulated(), options.signed, picture=fitted_signal)
