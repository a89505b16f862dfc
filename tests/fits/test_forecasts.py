"""Outputs that the likelihood never reads: narrow features, failures, rare events and counts."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from numpyro_mismc.references.emulation import draws as drawing
from tests.fits.one_input import problem, resonance
from tests.support import assert_matches, fit, fit_quietly

MEAN, SD = 0.2 / 1.04, (1 + 0.2**-2) ** -0.5  # of x, given a reading of 0.2 with that noise


def forecasting(later, calls=None):
    def now(x):
        if calls is not None:
            calls.append(x)
        return np.array([x])

    return problem(now, 0.2, 0.2, later)


@pytest.mark.parametrize("apart", [False, True], ids=["in the same box", "in its own box"])
def test_a_narrow_feature_is_found(apart):
    model, truth = resonance(apart)
    smooth = problem(lambda x: np.array([np.sinh(x)]), -0.2, 0.25, np.tanh)[1]
    assert_matches(fit(model), truth, unlike=smooth)


def test_a_rough_forecast_takes_no_more_solves_of_the_calibration():
    alone, beside = [], []
    fit(forecasting(None, calls=alone)[0])
    model, truth = forecasting(lambda x: np.round(7 * x**2), beside)
    assert_matches(fit(model), truth, unlike=forecasting(lambda x: 7 * x**2)[1])
    assert len(beside) - 1 <= len(alone) - 1 + 16  # one batch, which differs by seed too


def test_draws_that_only_a_forecast_would_spoil_solve_only_that(monkeypatch):
    measured, calls = drawing.bias_in_sds, []

    def poor_forecast(groups, *sums):
        return measured(groups, *sums) + (np.array(groups.names) == "forecast")

    monkeypatch.setattr(drawing, "bias_in_sds", poor_forecast)
    draws = fit(forecasting(lambda x: np.floor(9 * x), calls)[0], tol=0.05, draws=400)["posterior"]
    np.testing.assert_array_equal(draws["forecast"], np.floor(9 * draws["x"]))
    assert len(calls) < 100


def test_a_forecast_that_fails_has_nan_draws_and_its_exception_is_told():
    def later(x):
        if np.ndim(x) == 0 and x < 0:
            raise ArithmeticError("the reservoir ran dry")
        return np.abs(x) ** 0.5

    result = fit_quietly(forecasting(later)[0], draws=1000, exceedance={"forecast": 0.3})
    draws, share = result["posterior"], stats.norm.cdf(0, MEAN, SD)
    wrong = np.isnan(draws["forecast"].values) != (draws["x"].values < 0)
    assert wrong.mean() < 0.03 < share / 4
    table = mismc.summary(result)["mean"]
    assert np.isnan(table[["forecast", "P(forecast > 0.3)"]]).all()
    message = mismc.diagnose(result)["unusable_quantities"]
    assert "the reservoir ran dry" in message
    assert f"{np.isnan(draws['forecast'].values).mean():.1%} of the draws" in message


def test_a_small_probability_has_an_error_and_so_has_one_too_small_to_meet():
    thresholds = np.tanh(stats.norm.isf([3e-4, 1e-30], MEAN, SD))
    result = fit(forecasting(np.tanh)[0], exceedance={"forecast": thresholds})
    mean, mcse, _ = result["exceedance"]["forecast"].values
    assert abs(mean[0] - 3e-4) < 4 * mcse[0] < 3e-4
    assert mean[1] < 1e-12 < mcse[1] < 1e-3


def test_chains_that_never_meet_an_event_bound_its_probability(no_mixture):
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(x, 0.2), obs=0.2)
        numpyro.deterministic("far", x > stats.norm.isf(1e-7, MEAN, SD))

    row = mismc.summary(fit_quietly(model)).loc["far"]
    assert row["mean"] == 0 and 1e-7 < row["mcse"] < 1e-3
