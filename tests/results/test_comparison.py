"""`compare`, `by_level`, and the way from a result back to NumPyro."""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import stats

import numpyro_mismc as mismc
from tests.support import LINEAR, Y, fit, gain, linear, linear_truth, reloaded

FIXED = mismc.RMISMC(raise_start=False)


def scaled(factor, y=Y):
    x = numpyro.sample("x", dist.Normal())
    numpyro.sample("readings", dist.Normal(factor * gain(mismc.level("z")) * x, 1.0), obs=y)


def test_compare_gives_the_exact_bayes_factors(tmp_path):
    factors = {"weak": 0.3, "plain": 1.0, "strong": 4.0}
    results = {name: fit(scaled, factor, tol=0.005) for name, factor in factors.items()}
    table = mismc.compare(results | {"plain": reloaded(results["plain"], tmp_path)})
    assert table.index.tolist() == ["plain", "strong", "weak"]
    exact = np.array([linear_truth(factor=factors[name])["log_evidence"] for name in table.index])
    coarse = linear_truth(factor=4 * gain(0))["log_evidence"] - exact[0]
    for name, value in {
        "log_evidence": exact,
        "log_bayes_factor": exact - exact[0],
        "probability": np.exp(exact) / np.exp(exact).sum(),
    }.items():
        assert (np.abs(table[name] - value) <= 4 * table[f"{name}_error"]).all()
    assert 4 * table["log_bayes_factor_error"]["strong"] < abs(coarse - (exact[1] - exact[0]))


def test_compare_refuses_other_data_and_bad_arguments():
    one, other = fit(linear, Y), fit(scaled, 1.0, Y + 0.1)
    with pytest.raises(mismc.MISMCError, match="'a' and 'b' were fitted to different data"):
        mismc.compare({"a": one, "b": other})
    with pytest.raises(mismc.MISMCError, match="dict of two or more"):
        mismc.compare([one, other])
    factor = fit(lambda: numpyro.factor("f", -(numpyro.sample("x", dist.Normal()) ** 2)))
    with pytest.warns(mismc.MISMCWarning, match="nothing shows that the data are the same"):
        mismc.compare({"a": one, "b": factor})


@pytest.mark.parametrize("method", [FIXED, mismc.MISMC(raise_start=False)], ids=["rmismc", "mismc"])
def test_by_level_agrees_with_each_levels_exact_answer(method, tmp_path):
    result = reloaded(fit(linear, Y, tol={"x": 5e-4}, method=method), tmp_path)
    table = mismc.by_level(result)
    assert len(table.loc["x"]) >= 4
    for (name, level), row in table.iterrows():
        exact = linear_truth(factor=gain(level))[name]
        assert abs(row["mean"] - exact) < 4 * row["mcse"]
        assert abs(row["error"] - (exact - LINEAR[name])) < 4 * row["error_mcse"]
        assert row["mean"] - row["error"] == pytest.approx(row["continuum"], abs=1e-12)
        assert abs(row["continuum"] - LINEAR[name]) < 4 * row["continuum_error"]
    first = table.loc["x", 0]
    assert abs(first["mean"] - first["continuum"]) > 20 * first["mcse"]
    assert mismc.by_level(result, "x").index.unique("element").tolist() == ["x"]
    assert len(mismc.plot_by_level(result).get_xticks()) == len(table.loc["x"])


def test_by_level_in_two_directions_and_in_none():
    def planar():
        factor = gain(mismc.level("a")) * gain(mismc.level("b"))
        numpyro.sample("y", dist.Normal(factor * numpyro.sample("x", dist.Normal()), 1.0), obs=Y)

    result = fit(planar, tol={"x": 2e-3}, method=FIXED)
    for (a, b), row in mismc.by_level(result).loc["x"].iterrows():
        assert (
            abs(row["mean"] - linear_truth(factor=gain(a) * gain(b))["x"]) < 4 * row["mcse"] < 0.03
        )
    assert mismc.plot_by_level(result, "x").get_xticklabels()[1].get_text() == "1,1"
    with pytest.raises(mismc.MISMCError, match="declares none"):
        mismc.by_level(fit(mismc.at_level(linear, z=1), Y))


def test_scoped_draws_reach_predictive(tmp_path):
    model = handlers.scope(linear, "a")
    samples = mismc.posterior_samples(reloaded(fit(model, Y, draws=1000), tmp_path))
    assert {name: value.shape for name, value in samples.items()} == {"a/x": (1000,)}
    predictive = numpyro.infer.Predictive(mismc.at_level(model, z=5), samples)
    replicated = predictive(jax.random.key(0), None)["a/y"]
    assert abs(replicated.mean() - LINEAR["x"]) < 4 * replicated.std() / 1000**0.5 < LINEAR["x"]


@pytest.mark.parametrize("shape", [(4,), (2, 2)])
def test_masked_rows_are_not_observations(shape):
    def model(y):
        x = numpyro.sample("x", dist.Normal())
        with handlers.mask(mask=np.isfinite(y)):
            numpyro.sample("y", dist.Normal(x, 1), obs=np.nan_to_num(y))

    data = np.array([1.0, np.nan, 2.0, 0.5])
    options = {"extra_groups": ["log_likelihood"], "draws": 400}
    masked, dropped = (
        fit(model, data.reshape(shape), **options),
        fit(model, data[[0, 2, 3]], **options),
    )
    np.testing.assert_allclose(masked["log_likelihood"]["y"], dropped["log_likelihood"]["y"])
    np.testing.assert_array_equal(masked["observed_data"]["y"].values.ravel(), data)
    assert az.loo(masked).n_data_points == 3


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        (pd.date_range("2024-03-01", periods=2, tz="Europe/Oslo"), np.datetime64("2024-02-29T23")),
        (pd.MultiIndex.from_tuples([("a", 1), ("b", 2)]), "a, 1"),
        (pd.period_range("2024", periods=2, freq="Y"), "2024"),
    ],
    ids=["time zone", "MultiIndex", "periods"],
)
def test_any_coordinates_save_and_reload(labels, first, tmp_path):
    def model():
        with numpyro.plate("day", 2):
            numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 1), obs=np.ones(2))

    result = reloaded(fit(model, coords={"day": labels}, draws=40), tmp_path)
    assert result["estimates"]["day"].values[0] == first
    assert len(mismc.summary(result)) == 3


def test_a_boolean_site_and_a_scalar_observation_suit_arviz(tmp_path):
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.deterministic("positive", x > 0)
        numpyro.sample("y", dist.Normal(x, 1), obs=1.0)

    result = reloaded(fit(model, draws=400, extra_groups=["log_likelihood"]), tmp_path)
    assert "positive" in az.summary(result).index
    assert az.loo(result).n_data_points == 1


def test_a_factor_alone_says_why_it_has_no_log_likelihood():
    def model():
        numpyro.factor("f", -(numpyro.sample("x", dist.Normal()) ** 2))

    with pytest.warns(mismc.MISMCWarning, match="no log_likelihood.*numpyro.factor"):
        fit(model, draws=40, extra_groups=["log_likelihood"])


def test_masked_data_suit_a_check_that_compares_three_groups():
    y = np.random.default_rng(0).normal(size=(3, 6))
    y[1, 4:] = np.nan

    def model():
        mean = numpyro.sample("mean", dist.Normal().expand([3, 1]))
        numpyro.sample("y", dist.Normal(mean, 1.0).mask(~np.isnan(y)), obs=y)

    result = fit(model, draws=400, extra_groups=["log_likelihood", "posterior_predictive"])
    np.testing.assert_array_equal(result["observed_data"]["y"], y[~np.isnan(y)])
    assert result["predictions"]["y"].shape == (4, 100, 3, 6)
    shares = az.loo_pit(result, y="y") if az.__version__ < "1" else az.loo_pit(result)["y"]
    assert stats.spearmanr(np.ravel(shares)[:6], y[0]).statistic > 0.9


def test_draws_have_their_log_density_and_an_energy():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 1.0), obs=1.0)

    result = fit(model, draws=400)
    x, table = result["posterior"]["x"], result["sample_stats"]
    np.testing.assert_allclose(table["lp"], stats.norm.logpdf(x) + stats.norm.logpdf(1 - x))
    assert (table["energy"] + table["lp"]).mean() == pytest.approx(0.5, abs=4 * 0.71 / 20)
    assert "created_at" in table.attrs
    az.plot_energy(result) if az.__version__ < "1" else az.bfmi(result)


def test_by_level_names_elements_as_summary_does():
    def model():
        linear(Y)
        numpyro.sample("head", dist.Normal().expand([2]))

    result = fit(model, coords={"well": ["north", "south"]}, dims={"head": ["well"]})
    names = mismc.by_level(result, "head").index.unique("element").tolist()
    assert names == ["head[north]", "head[south]"] == mismc.summary(result, "head").index.tolist()
    for name in ("head[1]", "head[south]"):
        assert mismc.by_level(result, name).index.unique("element").tolist() == [name]
        assert name in mismc.plot_history(result, name).get_title()
        assert name in mismc.plot_by_level(result, name).get_title()
