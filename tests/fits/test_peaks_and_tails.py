"""Mass that is hard to find or to keep: narrow peaks, many modes, piles at a bound, long tails."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from models.support.peaks import CROWDED, NARROW
from numpyro_mismc.planning import surveying
from tests.support import assert_matches, fit, fit_quietly, quadrature


# An echo's side lobes are light and far off, so a run that is sized for the evidence meets few.
@pytest.mark.filterwarnings("ignore:One of .* variance of 'delay'.* heavy-tailed")
@pytest.mark.parametrize("name", NARROW | CROWDED)
def test_every_peak_is_found_and_weighed(name):
    model, truth = (NARROW | CROWDED)[name]()
    one_mode_short = {"log_evidence": truth["log_evidence"][0] - 0.08}
    result = fit(model, tol={"log_evidence": 0.015})
    assert_matches(result, truth, unlike=one_mode_short)
    assert result["diagnostics"]["smallest_basin"] < 1e-4


def needle(level=0, width=1e-5):
    """A flat likelihood, but for a needle that holds half of the posterior's mass."""
    x = numpyro.sample("x", dist.Uniform())
    place = 0.8 + 10 * width * 4.0**-level
    numpyro.factor("needle", jnp.logaddexp(0.0, dist.Normal(place, width).log_prob(x)))


def test_a_peak_that_only_a_survey_finds_can_raise_the_start():
    result = fit(lambda: needle(mismc.level("z")))
    assert_matches(result, {"x": 0.65, "log_evidence": np.log(2)}, unlike={"x": 0.5})
    assert result["increments"]["start"].item() >= 2


@pytest.mark.parametrize("seed", range(4))
def test_a_needle_inside_a_funnel(seed):
    """The few chains that fall into it spoil the others' proposal, which must not hide it."""
    y = np.array([0.3, -0.5, 0.1, 0.9, -0.2, 0.05, 0.4, -0.7, 0.2, 0.0])

    def model():
        spread = numpyro.sample("spread", dist.LogNormal(-1, 1.5))
        effects = numpyro.sample("effects", dist.Normal(0, spread).expand([len(y)]))
        numpyro.sample("y", dist.Normal(effects, 0.5), obs=y)
        needle(np.inf, 1e-4)

    logs = np.linspace(-12, 4, 4001)
    density = stats.norm.pdf(y, 0, np.hypot(np.exp(logs), 0.5)[:, None]).prod(axis=1)
    truth = quadrature(logs, 2 * density * stats.norm.pdf(logs, -1, 1.5), spread=np.exp(logs))
    assert_matches(fit(model, rng_key=seed), truth | {"x": 0.65}, unlike={"x": 0.5})


def test_without_a_survey_the_result_says_how_much_could_be_missed(monkeypatch):
    monkeypatch.setattr(surveying, "SURVEY_COST", 0)
    assert 0.01 < fit_quietly(needle, 0, 1e-7)["diagnostics"]["smallest_basin"] < 0.1


def test_surveys_that_never_agree_are_warned_of(monkeypatch):
    monkeypatch.setattr(surveying, "MOST_SURVEYS", 1)
    with pytest.warns(mismc.MISMCWarning, match="do not agree on where the mass is"):
        fit(needle, 0, 1e-5)


def test_chains_jump_by_a_mixture_that_is_too_rough_to_weight_by(no_mixture, monkeypatch):
    monkeypatch.setattr(surveying, "weights_well", lambda *_: False)
    result = fit(needle, 9, 1e-5)
    assert result["increments"].attrs["reference"] == "chains"
    assert_matches(result, {"x": 0.65, "log_evidence": np.log(2)}, unlike={"x": 0.5})


@pytest.mark.filterwarnings("ignore:One of .* variance of 'rate'.* heavy-tailed")
def test_mass_that_rounds_onto_a_bound_is_kept():
    """The posterior of `rate` has a kurtosis of 6,000, of which chains rightly warn."""

    def model():
        numpyro.sample("k", dist.Binomial(20, numpyro.sample("p", dist.Beta(0.01, 0.01))), obs=20)
        rate = numpyro.sample("rate", dist.Gamma(0.001, 0.001))
        numpyro.sample("events", dist.Poisson(rate), obs=0)

    evidence = stats.betabinom.logpmf(20, 20, 0.01, 0.01) + 0.001 * np.log(0.001 / 1.001)
    truth = {"p": 20.01 / 20.02, "rate": 0.001 / 1.001, "log_evidence": evidence}
    assert_matches(fit(model, draws=1000), truth, unlike={"log_evidence": evidence - 0.5})


def test_a_sparse_dirichlet():
    counts, alpha = np.array([12, 0, 5, 0, 0, 3, 0, 0]), np.full(8, 0.02)

    def model():
        shares = numpyro.sample("p", dist.Dirichlet(alpha))
        numpyro.sample("counts", dist.Multinomial(20, shares), obs=counts)

    truth = {f"p[{k}]": mean for k, mean in enumerate((alpha + counts) / 20.16)}
    truth["log_evidence"] = stats.dirichlet_multinomial.logpmf(counts, alpha, 20)
    assert_matches(fit(model, draws=1000), truth, unlike={"log_evidence": -13.04})


@pytest.mark.parametrize(("successes", "lost"), [(20, True), (10, False)])
def test_a_pile_of_another_prior_is_warned_of_if_the_data_allow_it(successes, lost):
    def model():
        chance = numpyro.sample("p", dist.Kumaraswamy(1.0, 0.02))
        numpyro.sample("k", dist.Binomial(20, chance), obs=successes)

    assert ("lost_mass" in mismc.diagnose(fit_quietly(model, tol=0.1))) == lost


def separated():
    x = np.array([-2, -1.3, -0.7, -0.2, 0.3, 0.8, 1.1, 1.9])
    logits = numpyro.sample("a", dist.Cauchy(0, 10)) + numpyro.sample("b", dist.Cauchy(0, 2.5)) * x
    numpyro.sample("y", dist.Bernoulli(logits=logits), obs=(x > 0) * 1)


def ratio():
    numpyro.deterministic("b", 1 / numpyro.sample("a", dist.Normal(1.0, 1.0)))


def log_normal():
    numpyro.deterministic("b", jnp.exp(numpyro.sample("a", dist.Normal(0.0, 2.5))))


@pytest.mark.parametrize(
    ("model", "missing"), [(separated, True), (ratio, True), (log_normal, False)]
)
def test_a_mean_that_does_not_exist_is_named(model, missing):
    found = mismc.diagnose(fit_quietly(model, draws=1000, tol=0.05))
    assert ("Site 'b' has a tail" in found.get("missing_moments", "")) == missing


def test_float32_data_may_start_a_scan():
    y = np.cumsum(np.random.default_rng(0).normal(size=30)).astype("float32") / 3

    def model(y):
        gain = numpyro.sample("gain", dist.Uniform())
        guesses = jax.lax.scan(lambda old, new: (old + gain * (new - old), old), y[0], y[1:])[1]
        numpyro.sample("y", dist.Normal(guesses, 0.3), obs=y[1:])

    gains, guess, logs = np.linspace(0, 1, 4001)[1::2], float(y[0]), 0.0
    for value in y[1:]:
        logs, guess = logs + stats.norm.logpdf(value, guess, 0.3), guess + gains * (value - guess)
    truth = np.average(gains, weights=np.exp(logs - logs.max()))
    assert_matches(fit(model, jnp.array(y)), {"gain": (truth, 1e-6)}, unlike={"gain": 0.5})


def test_a_long_deterministic_site_is_left_out_of_the_estimates(monkeypatch):
    def model():
        fitted = numpyro.deterministic("fitted", numpyro.sample("b", dist.Normal()) * np.ones(99))
        numpyro.sample("y", dist.Normal(fitted, 1.0), obs=np.ones(99))

    monkeypatch.setattr("numpyro_mismc.model.problem.MAX_QUANTITIES", 99)
    with pytest.warns(mismc.MISMCWarning, match="leaves out 'fitted'"):
        result = fit(model, draws=40)
    assert_matches(result, {"b": 0.99}, unlike={"b": 0.0})
    assert list(result["estimates"]) == ["b"]
    assert result["posterior"]["fitted"].shape == (4, 10, 99)


def test_a_model_with_no_solver_is_not_told_to_mend_one():
    def model():
        numpyro.factor("root", jnp.log(numpyro.sample("x", dist.Normal(1.0, 1.0))))

    message = mismc.diagnose(fit_quietly(model))["failed_solves"]
    assert "out of its range" in message
    assert "solver" not in message


def test_chains_draw_where_only_the_start_level_has_no_likelihood(no_mixture):
    def model():
        x = numpyro.sample("x", dist.Normal().expand([2]))
        wall = 1.0 if mismc.level("z", finest=1) == 0 else 9.0
        numpyro.factor("fit", jnp.where(x[0] > wall, -jnp.inf, -(x[1] ** 2)))

    result = fit(model, draws=2000, method=mismc.RMISMC(raise_start=False))
    assert result["increments"]["start"].item() == 0
    beyond = (result["posterior"]["x"][..., 0] > 1).mean()
    assert beyond == pytest.approx(stats.norm.sf(1), abs=4 * (2 * 0.134 / 2000) ** 0.5)
