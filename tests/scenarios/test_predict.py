"""Forecasts of scenarios, against closed forms."""

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_mismc as mismc
from numpyro_mismc.scenarios import errors
from tests.support import LINEAR, STORED, Y, assert_matches, fit, gain, linear, reloaded

MEAN, SD = LINEAR["x"], 0.5  # of the posterior of x


def flood(rain, level=None):
    """Log-normal, given normal x and weather. Its solver is of second order."""
    x, weather = numpyro.sample("x", dist.Normal()), numpyro.sample("weather", dist.Normal())
    factor = gain(mismc.level("step") if level is None else level)
    numpyro.deterministic("peak", jnp.exp(factor * rain * x + 0.3 * weather))


def peak(rain, factor=1.0):
    return stats.lognorm(np.hypot(factor * rain * SD, 0.3), scale=np.exp(factor * rain * MEAN))


def truths(law):
    return {"peak": law.mean(), "P(peak > 4)": law.sf(4), "peak quantile 0.9": law.ppf(0.9)}


def predict(*arguments, **options):
    return mismc.predict(*arguments, progress_bar=False, **options)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return reloaded(fit(linear, Y, draws=1000), tmp_path_factory.mktemp("fit"))


def test_the_continuum_of_a_scenario_with_a_new_latent_a_tail_and_a_quantile(result):
    found = predict(result, flood, 0.6, exceedance={"peak": 4}, quantiles={"peak": 0.9})
    assert_matches(found, truths(peak(0.6)), unlike=truths(peak(0.6, gain(0))))
    assert list(found["posterior"].data_vars) == ["x", "weather", "peak"]
    assert mismc.summary(found)["sd"]["peak"] == pytest.approx(peak(0.6).std(), rel=0.15)


def test_the_error_includes_that_of_the_draws_and_only_where_they_matter(result):
    def scenario():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("apart", dist.Normal())
        numpyro.deterministic("even", (x - MEAN) ** 2)

    table = mismc.summary(predict(result, scenario, tol=0.002)).eval("mcse / sd")
    assert table["even"] == pytest.approx(1000**-0.5, rel=0.4)
    assert table["apart"] < 0.015


def test_the_fits_own_model_is_a_scenario_whose_data_count_once(result):
    table = mismc.summary(found := predict(result, linear, Y))
    assert_matches(found, {"x": MEAN}, unlike={"x": 8 / 7})
    assert table["sd"]["x"] == pytest.approx(SD, rel=0.1)


def test_a_smooth_black_box_of_five_parameters_takes_few_solves():
    def model():
        x = numpyro.sample("x", dist.Normal().expand([5]))
        numpyro.sample("y", dist.Normal(x, 0.2), obs=np.linspace(-1, 1, 5))

    def scenario():
        x = numpyro.sample("x", dist.Normal().expand([5]))
        numpyro.deterministic("load", mismc.black_box(lambda x: np.exp(slopes @ x), ())(x))

    slopes, variance = np.array([0.5, -1.0, 0.3, 0.8, 0.2]), 1 / 26
    found = predict(fit(model, draws=1000), scenario)
    middle = np.exp(slopes @ np.linspace(-1, 1, 5) * 25 / 26)
    assert_matches(found, {"load": middle * np.exp(variance * slopes @ slopes / 2)}, {"load": 1.0})
    assert found["solves"]["solves"].sum() < 150


def test_latents_that_grow_take_their_leading_block_from_the_fit():
    def model(y):
        modes = numpyro.sample("modes", dist.Normal().expand([2 ** mismc.level("modes")]))
        total = numpyro.deterministic("total", modes @ 2.0 ** -np.arange(len(modes)))
        numpyro.deterministic("square", total**2)
        numpyro.sample("y", dist.Normal(modes[0]), obs=y)

    fitted = fit(mismc.at_level(model, modes=0), 2.0, draws=1000)
    assert_matches(predict(fitted, model, 2.0), {"square": 1.5 + 1 / 3}, unlike={"square": 1.5})


def test_weights_give_the_draws_the_fits_continuum_means(result):
    draws = {"x": mismc.posterior_samples(result)["x"] + 0.05}
    given = errors.inherited(result, draws, ["x"])
    assert np.average(draws["x"], 0, given.weights) == pytest.approx(
        result["estimates"]["x"][0].item()
    )
    assert given.mcse == pytest.approx(result["estimates"]["x"][2].item() / SD, rel=0.1)


def test_a_result_of_the_first_release_will_do():
    old = az.from_netcdf(STORED / "result-1.nc")
    name = next(iter(old["posterior"].data_vars))
    law = dist.Normal().expand(old["posterior"][name].shape[2:])
    found = predict(old, lambda: numpyro.sample(name, law))["estimates"][name]
    assert (abs(found[0] - old["estimates"][name][0]) < 4 * found[2] + found[3]).all()


def test_new_readings_and_discrete_sites_are_simulated(result):
    def scenario():
        linear(None)
        with numpyro.plate("days", 2):
            numpyro.sample("storms", dist.Poisson(3.0))

    found = predict(result, scenario)
    assert_matches(found, {"y": MEAN, "storms[1]": 3.0}, unlike={"y": gain(0) * MEAN})
    assert mismc.summary(found)["sd"]["y"] == pytest.approx(np.hypot(SD, 1), rel=0.1)


def test_the_draws_are_of_a_level_with_the_right_spread_though_every_mean_is_right():
    sd = fit(linear, np.zeros(30), draws=20_000)["posterior"]["x"].values.std()
    exact = pytest.approx(31**-0.5, rel=0.025 + 4 / 40_000**0.5)
    assert sd == exact
    assert exact != (1 + 30 * gain(1) ** 2) ** -0.5


def test_mistakes_are_named(result):
    def looped():
        scan(lambda _, __: (0.0, numpyro.sample("x", dist.Normal())), 0.0, None, length=2)

    with pytest.raises(mismc.MISMCError, match=r"none of the fit's sites, which are \['x'\]"):
        predict(result, lambda: numpyro.sample("X", dist.Normal()))
    with pytest.raises(mismc.MISMCError, match="inside a scan"):
        predict(result, looped)
    with pytest.raises(mismc.MISMCError, match=r"shape \(2,\), but \(\) in the fit"):
        predict(result, lambda: numpyro.sample("x", dist.Normal().expand([2])))
    with pytest.raises(mismc.MISMCError, match="draws > 0"):
        predict(fit(linear, Y), flood, 1.0)
