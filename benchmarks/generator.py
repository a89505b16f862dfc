"""Seeded inverse problems with known answers, over the ranges in which a sampler can have cliffs.

Each is y = A x + noise, with a prior scale of x and a noise level that may be unknown. Given those
two it is linear and Gaussian, so a grid over them gives the exact posterior means and evidence.
Where there are levels, the solver's error is of second order in each.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import numpyro_mismc as mismc

GRID = 201  # points along each unknown scale
ZOOMS = 4  # each onto the part of the grid that holds the mass
REACH = 40.0  # log density below the peak at which that part ends


@dataclass(frozen=True)
class Generated:
    matrix: np.ndarray
    errors: tuple[np.ndarray, ...]  # relative, of each reading at level 0 of each direction
    contrast: np.ndarray  # phi = contrast . x
    y: np.ndarray
    width: float  # of the prior over the narrowest direction of the posterior
    condition: float  # of A'A
    hierarchy: str  # "none", "centred" or "non-centred"
    noise_prior: str  # "known", "log-normal" or "half-normal"

    @property
    def noise(self) -> float:
        return 1 / self.width

    @property
    def latents(self) -> int:
        return len(self.contrast) + 2 * (self.hierarchy != "none") + (self.noise_prior != "known")

    def describe(self) -> str:
        return (
            f"{self.latents} latents, {len(self.y)} readings, width {self.width:.0e}, condition "
            f"{self.condition:.0e}, hierarchy {self.hierarchy}, noise {self.noise_prior}, "
            f"{len(self.errors)} directions"
        )

    def model(self) -> None:
        shape = [len(self.contrast)]
        if self.hierarchy == "none":
            x = numpyro.sample("x", dist.Normal().expand(shape))
        else:
            mean = numpyro.sample("mean", dist.Normal())
            scale = numpyro.sample("scale", dist.HalfNormal())
            if self.hierarchy == "centred":
                x = numpyro.sample("x", dist.Normal(mean, scale).expand(shape))
            else:
                x = mean + scale * numpyro.sample("effects", dist.Normal().expand(shape))
        noise: Any = self.noise
        if self.noise_prior == "log-normal":
            noise = numpyro.sample("noise", dist.LogNormal(np.log(3 * self.noise), 1.5))
        elif self.noise_prior == "half-normal":
            noise = numpyro.sample("noise", dist.HalfNormal())
        gain = 1 + sum(
            error * 4.0 ** -mismc.level(f"z{axis}", cost_rate=1)
            for axis, error in enumerate(self.errors)
        )
        numpyro.deterministic("phi", self.contrast @ x)
        numpyro.sample("y", dist.Normal(gain * (self.matrix @ x), noise), obs=self.y)

    def _given(self, scale: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log p(y) and E[phi | y] for each pair, with x and its mean integrated out."""
        left, values, right = np.linalg.svd(self.matrix)
        rank, padding = len(values), (0, len(self.y) - len(values))
        common = float(self.hierarchy != "none")  # the variance of the shared mean
        y, ones = left.T @ self.y, np.pad(values * right[:rank].sum(axis=1), padding)
        loads = np.pad(values * (right[:rank] @ self.contrast), padding)
        variance = (scale[..., None] * np.pad(values, padding)) ** 2 + noise[..., None] ** 2
        precision = 1 + common * (ones**2 / variance).sum(-1)
        mean = common * (ones * y / variance).sum(-1) / precision
        residual = y - mean[..., None] * ones
        misfit = (residual**2 / variance + np.log(2 * np.pi * variance)).sum(-1) + mean**2
        phi = mean * self.contrast.sum() + scale**2 * (loads * residual / variance).sum(-1)
        return -0.5 * (misfit + np.log(precision)), phi

    def truth(self) -> dict[str, float]:
        """The continuum's posterior means and log evidence."""
        priors = {
            "scale": stats.halfnorm() if self.hierarchy != "none" else None,
            "noise": {
                "log-normal": stats.lognorm(1.5, scale=3 * self.noise),
                "half-normal": stats.halfnorm(),
            }.get(self.noise_prior),
        }
        known, spans = {"scale": 1.0, "noise": self.noise}, dict.fromkeys(priors, (-30.0, 8.0))
        for _ in range(ZOOMS):
            axes = {
                name: np.exp(np.linspace(*spans[name], GRID)) if prior else np.array([known[name]])
                for name, prior in priors.items()
            }
            grids = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
            log_mass, phi = self._given(**grids)
            for name, prior in priors.items():
                if prior:
                    step = np.ptp(spans[name]) / (GRID - 1)
                    log_mass = log_mass + prior.logpdf(grids[name]) + np.log(grids[name] * step)
            for name, held in zip(axes, np.nonzero(log_mass > log_mass.max() - REACH), strict=True):
                ends = np.clip([held.min() - 2, held.max() + 2], 0, len(axes[name]) - 1)
                spans[name] = tuple(np.log(axes[name][ends]))
        weights = np.exp(log_mass - log_mass.max())
        values = {"phi": phi} | {name: grids[name] for name, prior in priors.items() if prior}
        means = {name: float(np.average(v, weights=weights)) for name, v in values.items()}
        return means | {"log_evidence": float(log_mass.max() + np.log(weights.sum()))}


def generate(seed: int) -> Generated:
    rng = np.random.default_rng([seed, 11])
    latents = round(2 * 100 ** rng.random())
    hierarchy = str(rng.choice(["none", "centred", "non-centred"])) if latents > 4 else "none"
    noise_prior = str(rng.choice(["known", "log-normal", "half-normal"]))
    size = latents - 2 * (hierarchy != "none") - (noise_prior != "known")
    readings = round(size * 2 ** rng.uniform(-1, 2)) + 5
    width, condition = 10 ** rng.uniform(0, 4), 10 ** rng.uniform(0, 6)
    rank = min(size, readings)
    left, right = (np.linalg.qr(rng.standard_normal((n, rank)))[0] for n in (readings, size))
    matrix = left * np.geomspace(1, condition**-0.5, rank) @ right.T
    x = rng.standard_normal(size)
    if hierarchy != "none":
        x = rng.standard_normal() + 10 ** rng.uniform(-1.5, 0.2) * x
    clean = matrix @ x
    # At level 0 the error of all the readings together is 1 to 10 times the noise of one.
    errors = tuple(
        np.cos(rng.uniform(0, 6) * np.linspace(0, 1, readings) + rng.uniform(0, 6))
        * min(10 ** rng.random() / width / np.linalg.norm(clean), 0.3)
        for _ in range(rng.integers(3))
    )
    y = clean + rng.standard_normal(readings) / width
    contrast = rng.standard_normal(size) / np.sqrt(size)
    return Generated(matrix, errors, contrast, y, width, condition, hierarchy, noise_prior)
