"""Levels that agree and are all wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from scipy import stats

import numpyro_mismc as mismc
from tests.support import Y, assert_matches, fit, fit_quietly, linear, start_level_answer

DOSED = np.array([5.501, 2.999, 2.111, 0.627, 0.132, 0.053])


def thin_layer(start=1):
    cells = 2 ** mismc.level("depth", start=start)
    z = (np.arange(cells) + 0.5) / cells
    source = 1 + 0.1 * np.exp(-0.5 * ((z - 0.37) / 3e-4) ** 2) / (3e-4 * np.sqrt(2 * np.pi))
    k = numpyro.sample("k", dist.LogNormal(0, 0.5))
    numpyro.sample("y", dist.Normal(jnp.mean(source * jnp.exp(-k * z)), 0.03), obs=0.6)


def short_dose():
    tolerance, times = 10.0 ** -(2 + mismc.level("tolerance")), np.array([0.0, 2, 4, 8, 12, 16, 24])
    k = numpyro.sample("k", dist.LogNormal(np.log(0.3), 0.5))

    def slope(c, t, k):
        return 8.0 * ((t > 6) & (t < 6.25)) - k * c

    c = odeint(slope, 10.0, times, k, rtol=tolerance, atol=tolerance)
    numpyro.sample("y", dist.Normal(c[1:], 0.1), obs=DOSED)


def rain_burst():
    """A reservoir, stepped explicitly, whose inflow has a burst of 90 s in a day."""
    steps = 2 ** mismc.level("time", start=3)
    hours = 24 * (np.arange(steps) + 0.5) / steps
    inflow = 1 + 200 * (np.abs(hours - 17.21) < 0.0125)
    kept = jnp.exp(-24 / steps / numpyro.sample("residence", dist.LogNormal(2, 0.4)))
    store = jax.lax.scan(lambda s, q: (s * kept + q * 24 / steps * kept**0.5, 0), 0.0, inflow)[0]
    numpyro.sample("y", dist.Normal(store, 0.3), obs=9.0)


def thin_barrier():
    """Only a quantity of interest meets the barrier, and only along the second direction."""
    nx, nz = (2 ** mismc.level(name, start=2) for name in "xz")
    x, z = (np.arange(nx) + 0.5) / nx, (np.arange(nz) + 0.5) / nz
    k = numpyro.sample("k", dist.LogNormal(0, 0.3))
    numpyro.deterministic("resistance", jnp.mean((1 + z**2 + 300 * (abs(z - 0.613) < 5e-4)) / k))
    numpyro.sample("y", dist.Normal(jnp.mean(jnp.exp(-k * x)), 0.05), obs=0.6)


def exact(prior, predicted, observed, noise, name):
    """By quadrature over the one latent, which is log-normal."""
    grid, step = np.linspace(0.02, 40, 400_000, retstep=True)
    likelihood = stats.norm.pdf(observed, predicted(grid[:, None]), noise).prod(axis=1)
    density = likelihood * stats.lognorm.pdf(grid, prior[1], scale=np.exp(prior[0]))
    return grid, density / density.sum(), name, np.log(density.sum() * step)


def dosed(k):
    t = np.array([2, 4, 8, 12, 16, 24])
    return 10 * np.exp(-k * t) + (t > 6) * 8 / k * np.exp(-k * abs(t - 6)) * np.expm1(k / 4)


def stored(residence):
    return -residence * np.expm1(-24 / residence) + 5 * np.exp(-6.79 / residence)


def truth_of(model):
    grid, weights, name, log_evidence = exact(
        *{
            thin_layer: (
                (0, 0.5),
                lambda k: -np.expm1(-k) / k + 0.1 * np.exp(-0.37 * k),
                0.6,
                0.03,
                "k",
            ),
            short_dose: ((np.log(0.3), 0.5), dosed, DOSED, 0.1, "k"),
            rain_burst: ((2, 0.4), stored, 9.0, 0.3, "residence"),
            thin_barrier: ((0, 0.3), lambda k: -np.expm1(-k) / k, 0.6, 0.05, "resistance"),
        }[model]
    )
    values = (4 / 3 + 0.3) / grid if name == "resistance" else grid
    return {name: (weights @ values, 1e-5), "log_evidence": (log_evidence, 1e-4)}


@pytest.mark.parametrize("model", [thin_layer, short_dose, rain_burst, thin_barrier])
def test_a_feature_that_the_coarse_levels_miss_is_found(model):
    coarse, truth = start_level_answer(model, [], 0.02), truth_of(model)
    for seed in range(2):
        result = fit_quietly(model, rng_key=seed)
        assert_matches(result, truth, unlike=coarse)


def test_where_the_start_may_not_rise_the_warning_names_one():
    with pytest.warns(mismc.MISMCWarning, match=r"'depth' agree up to.*start=\d+") as caught:
        wrong = fit(thin_layer, method=mismc.RMISMC(raise_start=False))
    start = int(str(caught[0].message).split("start=")[1].split(",")[0])
    result = fit(thin_layer, start)
    assert_matches(result, truth_of(thin_layer), unlike=mismc.summary(wrong)["mean"].to_dict())


@pytest.mark.parametrize("depth", [0, 3])
def test_the_depth_is_an_option_and_is_recorded(depth):
    result = fit(linear, Y, spot_check=depth)
    table = result["diagnostics"].sel(direction="z")
    assert table["deepest_level"] >= result["increments"]["level"].max()
    assert table["spot_check_level"] == table["deepest_level"] + depth
    assert result["estimates"].equals(fit(linear, Y)["estimates"])


def test_a_black_box_is_checked_too():
    box = mismc.black_box(lambda x, level: x * (1 + 0.1 * 4.0**-level + 0.5 * (level > 6)), ())

    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(box(x, mismc.level("z")), 1.0), obs=Y)

    with pytest.warns(mismc.MISMCWarning, match="start=7"):
        fit(model, spot_check=8)
