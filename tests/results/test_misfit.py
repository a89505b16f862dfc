"""Judging the model itself: residuals, priors, and their plots."""

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import signal, stats

import numpyro_mismc as mismc
from tests.support import STORED, fit, reloaded

TIMES = np.linspace(0, 1, 200)
WHITE = np.random.default_rng(0).standard_normal(len(TIMES))
LAGS = 0.8 ** np.abs(np.arange(len(TIMES))[:, None] - np.arange(len(TIMES)))
NOISES = {
    "sound": WHITE,
    "size": 1.5 * WHITE,
    "correlation along time": signal.lfilter([0.6], [1, -0.8], WHITE),
    "tails": stats.zscore(stats.t(2.5).ppf(stats.norm.cdf(WHITE))),
    "worst reading": np.where(TIMES[77] == TIMES, 7.4, WHITE),
}


def line(y, law=dist.Normal, counted=True, solver=lambda slope: slope * TIMES):
    slope = numpyro.sample("slope", dist.Normal(0, 3))
    numpyro.deterministic("doubled", 2 * slope)
    with numpyro.handlers.mask(mask=counted):
        numpyro.sample("y", law(solver(slope)), obs=y)


def fitted(y, *arguments, **options):
    labels = {"coords": {"time": TIMES}, "dims": {"y": ["time"]}}
    return fit(line, y, *arguments, draws=400, tol=0.1, **labels, **options)


@pytest.mark.parametrize("fault", NOISES)
def test_each_fault_of_the_noise_is_named_and_sound_noise_passes(fault, tmp_path, capsys):
    result = reloaded(fitted(2 * TIMES + NOISES[fault]), tmp_path)
    table = mismc.misfit(result).loc["y"]
    assert ("misfit" in mismc.diagnose(result)) == (fault != "sound")
    assert capsys.readouterr().out.endswith(
        f"model: {1 + (fault == 'sound')} of 2 checks passed.\n"
    )
    if fault == "sound":
        assert table["p_value"].min() > 0.01
    else:
        others = table["p_value"].drop(["tails"] * (fault == "worst reading"))  # which it fattens
        assert others.idxmin() == fault
        assert others.min() < 1e-4


def correlated(mean):
    return dist.MultivariateNormal(mean, LAGS)


def counts(mean):
    return dist.Poisson(jnp.exp(mean))


def sparse(mean):
    return dist.ZeroInflatedPoisson(0.3, jnp.exp(mean))


@pytest.mark.parametrize("law", [correlated, counts, sparse])
def test_any_likelihood_gives_standard_normal_residuals_if_it_is_right(law, rng):
    y = {
        correlated: 2 * TIMES + NOISES["correlation along time"],
        counts: rng.poisson(np.exp(2 * TIMES)),
        sparse: rng.poisson(np.exp(2 * TIMES)) * (rng.random(len(TIMES)) > 0.3),
    }
    result = fitted(y[law], law)
    assert stats.kstest(result["residuals"]["y"].values[0], "norm").pvalue > 0.001
    assert mismc.misfit(result)["p_value"].min() > 0.01
    wrong = fitted(np.roll(y[law] * (np.arange(len(TIMES)) % 2) * 3, 100), law)
    assert mismc.misfit(wrong)["p_value"].min() < 1e-4


def test_a_black_box_with_masked_readings_is_judged_with_no_further_solve(tmp_path):
    def solver(slope):
        calls.append(slope)
        return slope * TIMES

    calls, y = [], np.where(TIMES < 0.1, np.nan, 2 * TIMES + WHITE)
    y[150] = 12.0
    extras = ["posterior_predictive", "log_likelihood", "log_prior"]
    arguments = np.nan_to_num(y), dist.Normal, np.isfinite(y), mismc.black_box(solver, len(y))
    result = reloaded(fitted(*arguments, extra_groups=extras), tmp_path)
    assert len(calls) < 100
    assert mismc.misfit(result)["where"]["y", "worst reading"] == f"y[{TIMES[150]}]"
    (above,), (below,) = mismc.plot_fit(result)
    np.testing.assert_array_equal(above.lines[1].get_data(), [TIMES, y])
    assert np.nanmax(below.lines[0].get_ydata()) > 7
    sds = mismc.summary(result, prior=True)["prior_sd"]
    np.testing.assert_allclose(sds[["slope", "doubled"]], [3, 6], rtol=4 / 4000**0.5)
    slopes = result["posterior"]["slope"].values
    np.testing.assert_allclose(result["log_prior"]["slope"], stats.norm.logpdf(slopes, 0, 3))
    arviz_1 = int(az.__version__.split(".")[0]) >= 1
    sensitivity = (
        az.psense(result, group="prior") if arviz_1 else az.psens(result, component="prior")
    )
    assert sensitivity["slope"] < 0.05
    legend = [own.get_text() for own in mismc.plot_marginal(result, "slope").legend_.texts]
    assert "prior" in legend
    assert "numerical error" in legend[-1]


def test_a_site_piled_on_a_bound_is_named_and_one_that_the_data_ignore_is_not():
    def model():
        share = numpyro.sample("share", dist.Uniform(0, 0.8))
        numpyro.sample("idle", dist.Exponential())
        numpyro.sample("y", dist.Normal(share, 0.05), obs=0.85)

    message = mismc.diagnose(fit(model, draws=400))["piled_on_bound"]
    assert "'share' is piled on its upper bound, 0.8." in message
    assert "idle" not in message


def test_a_result_of_an_earlier_release_says_what_it_lacks(capsys):
    old = az.from_netcdf(STORED / "result-1.nc")
    for function in (mismc.misfit, mismc.plot_fit, lambda own: mismc.summary(own, prior=True)):
        with pytest.raises(mismc.MISMCError, match=r"release 0\.2 or later"):
            function(old)
    mismc.diagnose(old)
    assert "The model: not checked" in capsys.readouterr().out


def test_awkward_sites_cost_only_their_own_residuals():
    def model():
        a = numpyro.sample("a", dist.Normal())
        numpyro.sample("float", dist.Binomial(10.0, logits=a), obs=np.array([4, 6, 5]))
        numpyro.sample("spread", dist.Normal(a * np.ones(3)), obs=0.1)
        counts = dist.Poisson(jnp.exp(a) * np.array([2, 1e30])).mask(np.array([True, False]))
        numpyro.sample("masked", counts.to_event(1), obs=np.array([2, 999]))

    table = mismc.misfit(fit(model, draws=200, tol=0.1))
    assert set(table.index.unique("site")) == {"float", "masked"}
    assert table["p_value"].min() > 0.05
