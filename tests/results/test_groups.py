"""The result's groups, ArviZ, netCDF and the plots."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib.axes import Axes
from scipy import stats

import numpyro_mismc as mismc
from tests.support import (
    LINEAR,
    LINEAR_COARSE,
    STORED,
    Y,
    assert_matches,
    fit,
    gain,
    linear,
    reloaded,
)

OLD_ARVIZ = az.__version__.startswith("0.")
EXTRAS = ["prior", "prior_predictive", "posterior_predictive", "log_likelihood"]


def model(y):
    factor = gain(mismc.level("z"))
    x = numpyro.sample("x", dist.Normal())
    numpyro.sample("pair", dist.Normal().expand([2]).to_event(1))
    numpyro.deterministic("mesh", x * np.ones(2 ** mismc.level("z")))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(factor * x, 1.0), obs=y)


@pytest.fixture(scope="module")
def fresh():
    return fit(
        model,
        Y,
        tol={"x": 1e-3},
        draws=1000,
        extra_groups=EXTRAS,
        quantiles={"x": [0.05, 0.5, 0.9]},
        exceedance={"x": 2.0},
        dims={"pair": ["side"]},
        coords={"side": ["left", "right"], "row": ["a", "b", "c"]},
    )


@pytest.fixture(params=["fresh", "reloaded"])
def result(request, fresh, tmp_path):
    return fresh if request.param == "fresh" else reloaded(fresh, tmp_path)


def test_groups(result):
    assert type(result).__name__ == ("InferenceData" if OLD_ARVIZ else "DataTree")
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)
    estimates, increments = result["estimates"], result["increments"]
    assert estimates["stat"].values.tolist() == ["mean", "sd", "mcse", "bias"]
    assert set(estimates.data_vars) == {"x", "pair"}
    assert estimates["x"].sel(stat="bias") == 0
    assert estimates["x"].sel(stat="sd") == pytest.approx(0.5, abs=0.01)
    assert {"probability", "particles", "mean", "variance", "cost", "stages", "ess"} < set(
        increments
    )
    assert {"acceptance", "divergences", "variance_rate", "mean_rate", "cost_rate"} < set(
        increments
    )
    assert abs(increments["variance_rate"].item() - 4) < 4 * increments["variance_rate_se"].item()
    assert result["observed_data"]["y"].sel(row="b") == 2
    assert mismc.summary(result, "pair").index.tolist() == ["pair[left]", "pair[right]"]
    assert estimates.attrs["format_version"] == 1


def test_netcdf_keeps_every_group(fresh, tmp_path):
    again = reloaded(fresh, tmp_path)
    names = [
        "estimates",
        "evidence",
        "increments",
        "history",
        "diagnostics",
        "quantiles",
        "exceedance",
    ]
    for name in [*names, "posterior", "observed_data", *EXTRAS]:
        assert again[name].identical(fresh[name]), name
    pd.testing.assert_frame_equal(mismc.summary(again), mismc.summary(fresh))


def test_posterior_draws_are_distinct_and_from_a_fine_enough_level(result):
    posterior = result["posterior"]
    level = int(posterior.attrs["level"].removeprefix("z="))
    assert posterior["mesh"].shape == (4, 250, 2**level)
    x = posterior["x"].values.ravel()
    assert len(np.unique(x)) == 1000
    assert level >= 1  # level 0 is 0.29 sd off
    assert stats.kstest(x, stats.norm(1, 0.5).cdf).pvalue > 1e-4
    assert stats.kstest(x, stats.norm(LINEAR_COARSE["x"], 0.406).cdf).pvalue < 1e-4


def test_arviz_summary_and_plots(result):
    table = az.summary(result, var_names=["x", "pair"])
    assert (table["r_hat"].astype(float) < 1.02).all()
    (az.plot_posterior if OLD_ARVIZ else az.plot_dist)(result, var_names=["x"])
    az.plot_pair(result, var_names=["x", "pair"])
    az.plot_trace(result, var_names=["x"])
    (az.plot_ppc if OLD_ARVIZ else az.plot_ppc_dist)(result)


def test_loo_and_the_predictive_groups(result):
    left_out = [stats.norm.logpdf(Y[k], (Y.sum() - Y[k]) / 3, np.sqrt(4 / 3)) for k in range(3)]
    loo = az.loo(result)
    assert (loo.elpd_loo if OLD_ARVIZ else loo.elpd) == pytest.approx(sum(left_out), abs=0.15)
    for name, mean, variance in (("posterior_predictive", 1, 1.25), ("prior_predictive", 0, 2)):
        y = result[name]["y"].sel(row="a").values
        assert abs(y.mean() - mean) < 4 * np.sqrt(variance / y.size)
        assert y.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / y.size))
    assert abs(result["prior"]["x"].mean()) < 4 / np.sqrt(1000)


def test_quantiles_and_tail_probabilities(result):
    def answers(posterior):
        rows = {f"x quantile {p}": posterior.ppf(p) for p in (0.05, 0.5, 0.9)}
        return {**rows, "P(x > 2)": posterior.sf(2)}

    coarse = answers(stats.norm(LINEAR_COARSE["x"], 0.406))
    for name, value in answers(stats.norm(1, 0.5)).items():
        assert_matches(result, {name: value}, unlike=None if "0.05" in name else coarse)


def test_plots_return_axes_that_hold_the_result(result):
    increments = result["increments"]
    bars = mismc.plot_lattice(result, "x")[0, 0].patches
    assert len(bars) == increments.sizes["index"]
    assert sum(bar.get_height() for bar in bars) == pytest.approx(1)
    assert (
        f"{increments['variance_rate'].item():.2f}"
        in mismc.plot_rates(result, "x")[1].get_legend_handles_labels()[1][0]
    )
    mean = mismc.summary(result)["mean"]
    assert mismc.plot_history(result, "x").lines[0].get_ydata()[-1] == mean["x"]
    assert mismc.plot_marginal(result, "pair[left]").lines[0].get_xdata()[0] == mean["pair[left]"]
    assert all(isinstance(ax, Axes) for ax in mismc.plot_tempering(result))
    with pytest.raises(mismc.MISMCError, match="Choose from"):
        mismc.plot_marginal(result, "mesh")


@pytest.mark.parametrize(("names", "rows"), [("ab", 1), ("abc", 3)])
def test_lattice_plots_in_more_directions(names, rows):
    def refined():
        factors = [gain(mismc.level(name, start=2)) for name in names]
        numpyro.deterministic("phi", np.prod(factors) * numpyro.sample("x", dist.Normal(1.0)))

    result = fit(refined)
    assert mismc.plot_lattice(result).shape == (rows, 2)
    assert len(mismc.plot_rates(result)[0].get_legend().get_texts()) == len(names)


def test_a_result_without_levels_or_draws(tmp_path):
    result = reloaded(fit(mismc.at_level(linear, z=2), Y), tmp_path)
    assert mismc.summary(result).index.tolist() == ["x", "log_evidence"]
    with pytest.raises(mismc.MISMCError, match="draws > 0"):
        mismc.plot_marginal(result)
    with pytest.raises(mismc.MISMCError, match="declares none"):
        mismc.plot_lattice(result)


def test_a_result_stored_in_format_1_opens(capsys):
    stored = az.from_netcdf(str(STORED / "result-1.nc"))
    assert_matches(stored, LINEAR, unlike=LINEAR_COARSE)
    assert mismc.diagnose(stored) == {}
    assert "checks passed" in capsys.readouterr().out
    for plot in (
        mismc.plot_lattice,
        mismc.plot_rates,
        mismc.plot_history,
        mismc.plot_tempering,
        mismc.plot_marginal,
    ):
        plot(stored)
    stored["estimates"].attrs["format_version"] = 2
    with pytest.raises(mismc.MISMCError, match=r"format version 2.*Upgrade"):
        mismc.summary(stored)


def test_a_result_has_all_that_format_1_had(fresh):
    stored = az.from_netcdf(str(STORED / "result-1.nc"))
    for name in ("evidence", "increments", "history", "diagnostics"):
        for variable, values in stored[name].data_vars.items():
            assert fresh[name][variable].dims == values.dims
    assert set(stored["diagnostics"]["check"].values) <= set(fresh["diagnostics"]["check"].values)


def test_draws_of_a_narrow_posterior_hold_none_of_the_priors():
    def narrow():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 0.005), obs=0.3)

    x = fit(narrow, draws=500)["posterior"]["x"].values.ravel()
    assert np.abs(x - 0.3).max() < 5 * 0.005
    assert x.std() == pytest.approx(0.005, rel=4 / 1000**0.5)


def test_draws_give_way_to_a_level_that_the_solver_can_reach():
    def limited():
        error = [2.0**-level for level in range(4)][mismc.level("z")]
        numpyro.deterministic("phi", numpyro.sample("x", dist.Normal()) + 4 * error)

    result = fit(limited, method=mismc.SMC(level=0), draws=40)
    assert result["posterior"].attrs["level"] == "z=3"
