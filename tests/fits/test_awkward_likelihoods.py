"""Likelihoods that break SMC libraries: zeros, NaNs, extreme scales, ridges and modes."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from tests.support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit, gain, linear, quadrature

TRUNCATED = {"x": -stats.norm.pdf(1) / stats.norm.cdf(1), "log_evidence": stats.norm.logcdf(1)}


def walled(beyond):
    x = numpyro.sample("x", dist.Normal())
    numpyro.factor("wall", jnp.where(x > 1, beyond, 0.0))
    return x


@pytest.mark.parametrize("kernel", ["auto", "rwm"])
def test_zero_likelihood_region(kernel):
    result = fit(walled, -np.inf, tol=0.01, kernel=kernel, draws=200)
    assert_matches(result, TRUNCATED, unlike={"x": 0.0})
    assert result["posterior"]["x"].max() <= 1


def test_failed_solves_count_as_zero_and_warn_with_share_and_level():
    def model():
        mismc.level("z", start=3)
        walled(np.nan)

    with pytest.warns(mismc.MISMCWarning, match=r"solves failed.*\d% at level z=3"):
        result = fit(model, tol=0.01)
    assert_matches(result, TRUNCATED, unlike={"x": 0.0})


def test_a_tiny_region_of_positive_likelihood_is_found():
    def model():
        numpyro.factor("tail", jnp.where(numpyro.sample("x", dist.Normal()) > 3.5, 0.0, -jnp.inf))

    truth = {"x": stats.norm.pdf(3.5) / stats.norm.sf(3.5), "log_evidence": stats.norm.logsf(3.5)}
    assert_matches(fit(model, draws=100), truth, unlike={"x": 3.5})


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_dead_coarsest_level_raises_the_start(value):
    def model(y):
        linear(y)
        numpyro.factor("stability", value if mismc.level("z") == 0 else 0.0)

    result = fit(model, Y, tol={"x": 1e-3})
    assert result["increments"]["start"].item() >= 1
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)


def test_a_coarse_level_that_loses_a_mode_raises_the_start():
    def model():
        level = mismc.level("z")
        x = numpyro.sample("x", dist.Normal())
        unstable = (x > 0) & (level == 0)
        numpyro.sample("y", dist.Normal(jnp.where(unstable, jnp.nan, x**2), 0.05), obs=1.0)

    assert_matches(fit(model), {"x": 0.0}, unlike={"x": -1.0})


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_likelihood_dead_at_every_level_names_the_site(value):
    def model(y):
        linear(y)
        numpyro.factor("culprit", value)

    with pytest.raises(mismc.MISMCError, match=r"site 'culprit' is NaN or infinite"):
        fit(model, Y)


def test_nan_in_unmasked_data_names_the_site():
    with pytest.raises(mismc.MISMCError, match=r"site 'y' contain NaN.*mask"):
        fit(linear, np.array([1.0, np.nan]))


def test_a_quantity_may_be_nan_where_the_likelihood_is_zero():
    def model():
        numpyro.deterministic("root", jnp.sqrt(1 - walled(-np.inf)))

    x = np.arange(-10 + 5e-6, 1, 1e-5)
    truth = quadrature(x, stats.norm.pdf(x), root=np.sqrt(1 - x))
    assert_matches(fit(model, tol=0.01), truth, unlike={"root": 1.0})


def conjugate(prior_sd, noise, y):
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(0, prior_sd)), noise), obs=y)


@pytest.mark.parametrize(("prior_sd", "noise", "y"), [(1e4, 1e-4, 3.0), (0.5, 0.5, 100.0)])
def test_extreme_scales_and_far_data(prior_sd, noise, y):
    total = prior_sd**2 + noise**2
    result = fit(conjugate, prior_sd, noise, y, draws=100)
    truth = {"x": y * prior_sd**2 / total, "log_evidence": stats.norm.logpdf(y, 0, total**0.5)}
    sd = prior_sd * noise / total**0.5
    assert_matches(result, truth, unlike={"x": truth["x"] + sd})
    assert mismc.summary(result)["sd"]["x"] == pytest.approx(sd, rel=0.1)


def test_data_beyond_the_limit_on_stages_are_refused():
    with pytest.raises(mismc.MISMCError, match=r"in 1000 stages.*widen the prior"):
        fit(conjugate, 0.5, 0.5, 1e6, method=mismc.RMISMC(reference="prior"))


def test_chains_reach_data_that_tempering_from_the_prior_cannot():
    assert_matches(fit(conjugate, 0.5, 0.5, 1e6), {"x": 5e5}, unlike={"x": 5e5 - 0.35})


@pytest.mark.parametrize(
    ("prior", "density"),
    [(dist.Cauchy, stats.cauchy.pdf), (lambda: dist.StudentT(1.5), stats.t(1.5).pdf)],
)
def test_heavy_tailed_priors(prior, density):
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", prior()), 0.5), obs=2.0)

    x = np.linspace(-10, 14, 100_001)
    truth = quadrature(x, density(x) * stats.norm.pdf(2, x, 0.5), x=x)
    assert_matches(fit(model, tol=0.01), truth, unlike={"x": 2.0})


@pytest.mark.parametrize("size", [2, 50])
def test_only_a_sum_is_observed(size):
    def model():
        x = numpyro.sample("x", dist.Normal().expand([size]).to_event(1))
        numpyro.sample("y", dist.Normal(x[0] + x[1], 1e-6), obs=1.0)

    result = fit(model, draws=100)
    truth = {"x[0]": 0.5, "x[1]": 0.5, "log_evidence": stats.norm.logpdf(1, 0, 2**0.5)}
    assert_matches(result, truth, unlike={"x[0]": 0.0})
    assert mismc.summary(result)["sd"]["x[0]"] == pytest.approx(0.5**0.5, rel=0.15)


@pytest.mark.parametrize("kernel", ["auto", "rwm"])
def test_fifty_parameters_and_few_particles(kernel):
    y = np.linspace(-2, 2, 50)

    def model():
        x = numpyro.sample("x", dist.Normal().expand([50]).to_event(1))
        numpyro.deterministic("contrast", x @ y)
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y)

    truth = {"contrast": y @ y / 2, "log_evidence": stats.norm.logpdf(y, 0, 2**0.5).sum()}
    assert_matches(fit(model, num_particles=400, kernel=kernel), truth, unlike={"contrast": 0.0})


@pytest.mark.parametrize(("size", "mass"), [(1, 0.2), (3, 0.02), (20, 0.2)])
def test_separated_modes_keep_their_masses(size, mass):
    def model():
        x = numpyro.sample("x", dist.Normal(0, 3).expand([size]).to_event(1))
        peaks = dist.Normal(np.array([-4.0, 4.0]), 0.1).log_prob(gain(mismc.level("z", 2)) * x[0])
        numpyro.factor("modes", jnp.logaddexp(*(peaks + np.log([mass, 1 - mass]))))
        numpyro.deterministic("left", x[0] < 0)

    result = fit(model, draws=1000, tol={"left": mass / 20})
    truth = {"left": mass, "log_evidence": stats.norm.logpdf(4, 0, np.hypot(3, 0.1))}
    assert_matches(result, truth, unlike={"left": 0.0})
    assert abs(result["posterior"]["left"].mean() - mass) < 4 * np.sqrt(mass / 1000)


def test_log_likelihoods_of_minus_1e5_are_ordinary():
    def model(y):
        linear(y)
        numpyro.factor("constant", -1e5)

    truth = {**LINEAR, "log_evidence": LINEAR["log_evidence"] - 1e5}
    assert_matches(fit(model, Y, tol={"x": 2e-3}), truth, unlike={"x": LINEAR_COARSE["x"]})
