"""Deblurring a rough image, with unknown amplitude and noise. The readings are simulated.

Each level doubles the modes along one side, so the latents grow to many thousands.
"""

import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc
from models.support.exact import Truth

from .series import centres, cosines, decay

PIXELS, BLUR = 48, 0.008
ALL_MODES = 256  # as good as infinitely many: the blur leaves nothing of the rest
KNEE, POWER = 4.0, 1.0


def blurred(modes: int, pixels: int) -> np.ndarray:
    return cosines(centres(pixels), modes) * np.exp(-((np.pi * BLUR * np.arange(modes)) ** 2) / 2)


def render(xi: np.ndarray, pixels: int) -> np.ndarray:
    left, right = (blurred(modes, pixels) for modes in xi.shape)
    return left @ (decay(xi.shape, KNEE, POWER) * xi) @ right.T


def model(y: np.ndarray) -> None:
    modes = [2 ** mismc.level(name, start=2) for name in ("z1", "z2")]
    amp = numpyro.sample("amp", dist.LogNormal(-1.0, 1.0))
    noise = numpyro.sample("noise", dist.LogNormal(-2.0, 1.0))
    xi = numpyro.sample("xi", dist.Normal().expand(modes).to_event(2))
    numpyro.sample("y", dist.Normal(amp * render(xi, len(y)), noise), obs=y)


def simulated(pixels: int = PIXELS) -> np.ndarray:
    rng = np.random.default_rng(6)
    clean = 0.3 * render(rng.standard_normal((ALL_MODES, ALL_MODES)), pixels)
    return np.round(clean + 0.05 * rng.standard_normal(clean.shape), 4)


def truth(y: np.ndarray) -> Truth:
    """Given the two scales the data are Gaussian. A cosine transform makes them independent.

    That holds because every mode is, at the pixels, a multiple of one of the first modes.
    """
    basis = cosines(centres(len(y)), len(y)) / np.sqrt(len(y))
    aliases = (basis.T @ blurred(ALL_MODES, len(y))) ** 2
    signal = (aliases @ decay((ALL_MODES, ALL_MODES), KNEE, POWER) ** 2 @ aliases.T).ravel()
    squares, step = (basis.T @ y @ basis).ravel() ** 2, 0.2 / len(y)
    a, b = (np.log(middle) + step * np.arange(-120, 121) for middle in (0.3, 0.05))
    variances = (np.exp(2 * own) * signal + np.exp(2 * b)[:, None] for own in a)
    logs = -np.array([(squares / v + np.log(2 * np.pi * v)).sum(axis=1) for v in variances]) / 2
    logs -= np.add.outer((a + 1) ** 2, (b + 2) ** 2) / 2 + np.log(2 * np.pi)
    weights = np.exp(logs - logs.max())
    values = {
        "amp": np.average(np.exp(a), weights=weights.sum(axis=1)),
        "noise": np.average(np.exp(b), weights=weights.sum(axis=0)),
        "log_evidence": logs.max() + np.log(weights.sum() * step**2),
    }
    return {name: (float(value), 0.0) for name, value in values.items()}
