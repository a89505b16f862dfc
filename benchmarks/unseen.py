"""Three nonlinear posteriors from other fields, written after the last tuning.

NumPyro's NUTS at a very fine level, with its own standard errors, is the truth for the means.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, Predictive, init_to_median

import numpyro_mismc as mismc

from .study import Row, judged_fit, limited, resumable

LIMIT = 300.0
DRAWS = 4000  # of the truth's run


def supernovae(y: Any = None) -> None:
    """Cosmology: distance moduli from six surveys, each with its own calibration offset."""
    cells = 2 ** mismc.level("redshift")
    redshift, survey = np.geomspace(0.02, 1.6, 120), np.arange(120) // 20
    matter = numpyro.sample("matter", dist.Beta(2.0, 3.0))
    w = numpyro.sample("w", dist.Normal(-1.0, 0.7))
    zero = numpyro.sample("zero", dist.Normal(43.0, 5.0))
    spread = numpyro.sample("spread", dist.HalfNormal(0.1))
    offsets = numpyro.sample("offsets", dist.Normal(0.0, spread).expand([6]))
    scatter = numpyro.sample("scatter", dist.HalfNormal(0.5))
    a = 1 + redshift[:, None] * (np.arange(cells) + 0.5) / cells
    hubble = jnp.sqrt(matter * a**3 + (1 - matter) * a ** (3 + 3 * w))
    distance = (1 + redshift) * redshift * jnp.mean(1 / hubble, axis=1)
    numpyro.sample(
        "y", dist.Normal(zero + 5 * jnp.log10(distance) + offsets[survey], scatter), obs=y
    )


def fishery(y: Any = None) -> None:
    """Ecology: a fished stock with logistic growth, yearly shocks, and an index of abundance."""
    steps, years = 2 ** mismc.level("time"), 30
    effort = 0.35 * np.sin(np.pi * np.arange(years) / years) ** 2
    growth = numpyro.sample("growth", dist.LogNormal(np.log(0.5), 0.5))
    capacity = numpyro.sample("capacity", dist.LogNormal(0.0, 2.0))
    process = numpyro.sample("process", dist.HalfNormal(0.2))
    noise = numpyro.sample("noise", dist.LogNormal(-2.0, 0.5))
    shocks = process * numpyro.sample("shocks", dist.Normal().expand([years]))

    def step(log_share: Any, forcing: Any) -> Any:  # the midpoint rule
        half = log_share + (growth * (1 - jnp.exp(log_share)) + forcing) / (2 * steps)
        return (log_share + (growth * (1 - jnp.exp(half)) + forcing) / steps,) * 2

    path = jax.lax.scan(step, 0.0, jnp.repeat(shocks - effort, steps))[1][steps - 1 :: steps]
    numpyro.sample("y", dist.Normal(jnp.log(capacity) + path, noise), obs=y)


def tomography(y: Any = None) -> None:
    """Medical imaging: photon counts along 96 rays through a slice with 36 modes of attenuation."""
    points = 2 ** mismc.level("ray", start=2)
    angle, offset = np.meshgrid(np.pi * np.arange(8) / 8, np.linspace(-0.9, 0.9, 12))
    angle, offset = angle.reshape(-1, 1), offset.reshape(-1, 1)
    half = np.sqrt(1 - offset**2)
    along = half * ((2 * np.arange(points) + 1) / points - 1)
    places = (offset + 1j * along) * np.exp(1j * angle)
    u, v = (
        np.cos(np.pi / 2 * (x[..., None] + 1) * np.arange(6)) for x in (places.real, places.imag)
    )
    contrast = numpyro.sample("contrast", dist.HalfNormal(1.0))
    source = numpyro.sample("source", dist.LogNormal(7.0, 2.0))
    modes = numpyro.sample("modes", dist.Normal().expand([6, 6]))
    modes = contrast * modes / (1 + np.add.outer(np.arange(6), np.arange(6)))
    numpyro.deterministic("average", modes[0, 0])
    attenuation = 0.5 * jnp.exp(jnp.einsum("rpi,ij,rpj->rp", u, modes, v))
    numpyro.sample(
        "y", dist.Poisson(source * jnp.exp(-2 * half[:, 0] * attenuation.mean(1))), obs=y
    )


# name: the model, its fine level, and the values that the data are simulated from
CASES: dict[str, tuple[Callable[..., None], dict[str, int], dict[str, float]]] = {
    "supernovae": (
        supernovae,
        {"redshift": 6},
        {"matter": 0.3, "w": -1.0, "zero": 43.2, "spread": 0.03, "scatter": 0.12},
    ),
    "fishery": (
        fishery,
        {"time": 4},
        {"growth": 0.6, "capacity": 8.0, "process": 0.1, "noise": 0.1},
    ),
    "tomography": (tomography, {"ray": 6}, {"contrast": 0.6, "source": 500.0}),
}


def first_run(name: str) -> Row:
    numpyro.enable_x64()
    model, levels, values = CASES[name]
    fine = mismc.at_level(model, **levels)
    simulate = Predictive(numpyro.handlers.condition(fine, values), num_samples=1)
    y = np.asarray(simulate(jax.random.key(0))["y"][0])
    kernel = NUTS(fine, dense_mass=True, target_accept_prob=0.95, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=600, num_samples=DRAWS, progress_bar=False)
    mcmc.run(jax.random.key(1), y)
    draws = {site: np.asarray(mcmc.get_samples()[site]) for site in values}
    truth = {
        site: (float(v.mean()), float(v.std() / np.sqrt(effective_sample_size(v[None]))))
        for site, v in draws.items()
    }
    return judged_fit((model, y), truth)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    table = resumable("unseen", zip(CASES), lambda name: limited(LIMIT, first_run, name))
    print(table.drop(columns="errors_over_sd").to_string())
