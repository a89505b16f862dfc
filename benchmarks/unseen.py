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

from .isolation import limited
from .study import Row, judged_fit, resumable

LIMIT = 300.0
DRAWS = 4000  # of the truth's run


def reactor(y: Any = None) -> None:
    """Chemical engineering: A -> B -> C in a tube, for 8 catalysts at 6 temperatures each."""
    cells, heat = 2 ** mismc.level("tube", start=1), np.linspace(-1, 1, 6)[:, None]
    first = numpyro.sample("first", dist.LogNormal(0.0, 1.0))
    second = numpyro.sample("second", dist.LogNormal(-1.0, 1.0))
    energies = numpyro.sample("energies", dist.Normal(0.5, 0.3).expand([2]))
    spread = numpyro.sample("spread", dist.HalfNormal(0.3))
    activity = numpyro.sample("activity", dist.LogNormal(0.0, spread).expand([8]))
    noise = numpyro.sample("noise", dist.HalfNormal(0.05))
    k1, k2 = (
        k * activity * jnp.exp(e * heat) for k, e in zip((first, second), energies, strict=True)
    )

    def cell(state: Any, _: None) -> Any:  # second order in A, and linearly implicit
        a = state[0] / (1 + k1 * state[0] / cells)
        b = (state[1] * (1 - k2 / cells / 2) + state[0] - a) / (1 + k2 / cells / 2)
        return jnp.stack([a, b]), None

    outlet = jax.lax.scan(cell, jnp.stack([1 + 0 * k1, 0 * k1]), length=cells)[0]
    numpyro.sample("y", dist.StudentT(4.0, outlet, noise), obs=y)


def ice_core(y: Any = None) -> None:
    """Glaciology: the ages of 30 layers, under a varying snowfall and thinning with depth."""
    cells, depths = 2 ** mismc.level("depth"), np.linspace(0, 0.9, 31)
    places = 0.9 * (np.arange(30 * cells) + 0.5) / (30 * cells)
    snowfall = numpyro.sample("snowfall", dist.LogNormal(0.0, 1.0))
    thinning = numpyro.sample("thinning", dist.Gamma(6.0, 4.0))
    climate = numpyro.sample("climate", dist.HalfNormal(0.5))
    dating = numpyro.sample("dating", dist.LogNormal(-4.0, 0.5))
    number = np.arange(1, 25)
    waves = numpyro.sample("waves", dist.Normal().expand([24])) / number
    rate = snowfall * jnp.exp(climate * np.sin(np.pi * np.outer(places / 0.9, number)) @ waves)
    ages = jnp.cumsum(depths[1] / cells / (rate * (1 - places) ** thinning))[cells - 1 :: cells]
    numpyro.sample("y", dist.LogNormal(jnp.log(ages), dating), obs=y)


def transits(y: Any = None) -> None:
    """Astronomy: a small planet dims a limb-darkened star, in long exposures on 5 nights."""
    samples, times = 2 ** mismc.level("exposure"), np.linspace(-1.6, 1.6, 24)[:, None]
    radius = numpyro.sample("radius", dist.LogNormal(-2.5, 0.5))
    impact = numpyro.sample("impact", dist.Beta(2.0, 3.0))
    darkening = numpyro.sample("darkening", dist.Uniform(0.0, 1.0))
    jitter = numpyro.sample("jitter", dist.HalfNormal(0.1))
    delays = jitter * numpyro.sample("delays", dist.Normal().expand([5, 1, 1]))
    noise = numpyro.sample("noise", dist.LogNormal(-7.0, 1.0))
    exposed = times + 0.3 * ((np.arange(samples) + 0.5) / samples - 0.5) - delays
    inside = 1 - exposed**2 - impact**2
    brightness = 1 - darkening * (1 - jnp.sqrt(jax.nn.softplus(20 * inside) / 20 + 1e-3))
    dimming = radius**2 * brightness * jax.nn.sigmoid(inside / radius)
    numpyro.sample("y", dist.Normal(1 - dimming.mean(axis=-1), noise), obs=y)


# name: the model, its fine level, and the values that the data are simulated from
CASES: dict[str, tuple[Callable[..., None], dict[str, int], dict[str, float]]] = {
    "reactor": (reactor, {"tube": 6}, {"first": 2.0, "second": 0.8, "spread": 0.2, "noise": 0.01}),
    "ice_core": (
        ice_core,
        {"depth": 5},
        {"snowfall": 0.8, "thinning": 1.3, "climate": 0.3, "dating": 0.02},
    ),
    "transits": (
        transits,
        {"exposure": 6},
        {"radius": 0.1, "impact": 0.4, "darkening": 0.6, "jitter": 0.05, "noise": 4e-4},
    ),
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
