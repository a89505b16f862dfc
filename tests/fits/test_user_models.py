"""Models as a new user would write them, each with a truth found another way."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import numpyro_mismc as mismc
from tests.support import assert_matches, failed_checks, fit, fit_quietly, quadrature

TIMES, READINGS = np.array([0.5, 1.0]), np.array([0.42, 0.11])
RATES = np.linspace(1e-3, 12, 40_001)


def decay_answer(values):
    likelihood = stats.norm.pdf(READINGS, values, 0.05).prod(axis=1)
    return quadrature(RATES, stats.lognorm.pdf(RATES, 0.5) * likelihood, rate=RATES)


DECAY = decay_answer(np.exp(-RATES[:, None] * TIMES))


def test_an_ode_under_diffrax():
    def model():
        steps = 2 ** mismc.level("time", start=2)
        rate = numpyro.sample("rate", dist.LogNormal(0, 0.5))
        term = diffrax.ODETerm(lambda t, u, args: -rate * u)
        solution = diffrax.diffeqsolve(
            term, diffrax.Heun(), 0, 1, 1 / steps, 1.0, saveat=diffrax.SaveAt(ts=TIMES)
        )
        numpyro.sample("y", dist.Normal(solution.ys, 0.05), obs=READINGS)

    h = RATES[:, None] / 4
    assert_matches(fit(model), DECAY, unlike=decay_answer((1 - h + h**2 / 2) ** (4 * TIMES)))


def test_a_first_order_scheme_that_is_unstable_when_coarse():
    def model():
        steps = 2 ** mismc.level("time", start=1)
        rate = numpyro.sample("rate", dist.LogNormal(0, 0.5))
        path = jnp.cumprod(jnp.full(steps, 1 - rate / steps))
        numpyro.sample("y", dist.Normal(path[np.array([steps // 2 - 1, -1])], 0.05), obs=READINGS)

    assert_matches(
        fit(model, tol=0.01), DECAY, unlike=decay_answer((1 - RATES[:, None] / 2) ** (2 * TIMES))
    )


def test_an_iterative_solver_whose_level_is_its_tolerance():
    def model():
        tolerance = 4.0 ** -mismc.level("tolerance", cost_rate=0.2)
        x = numpyro.sample("x", dist.Uniform(1, 4))
        root = jax.lax.while_loop(
            lambda u: jnp.abs(u * u - x) > tolerance, lambda u: u - 0.1 * (u * u - x), jnp.ones(())
        )
        numpyro.sample("y", dist.Normal(root, 0.3), obs=1.5)

    x = np.arange(1 + 5e-6, 4, 1e-5)
    truth = quadrature(x, stats.norm.pdf(1.5, np.sqrt(x), 0.3) / 3, x=x)
    assert_matches(fit(model, tol=0.005), truth, unlike={"x": 2.5})


def test_an_sde_with_an_unknown_drift():
    def model():
        level = mismc.level("time")
        drift = numpyro.sample("drift", dist.Normal())
        dW = mismc.fields.brownian_increments("dW", level)
        end, _ = jax.lax.scan(lambda x, dw: (x + (drift - x) / len(dW) + 0.5 * dw, None), 0.0, dW)
        numpyro.sample("y", dist.Normal(end, 0.3), obs=1.0)

    slope = 1 - np.exp(-1)
    total = slope**2 + 0.25 * (1 - np.exp(-2)) / 2 + 0.09
    truth = {"drift": slope / total, "log_evidence": stats.norm.logpdf(1, 0, total**0.5)}
    assert_matches(fit(model), truth, unlike={"drift": 1 / 1.34})


def test_an_option_price_under_euler_maruyama():
    def model():
        dW = mismc.fields.brownian_increments("dW", mismc.level("time"))
        numpyro.deterministic("call", jnp.maximum(jnp.prod(1 + 0.3 / len(dW) + 0.4 * dW) - 1, 0))

    exact = np.exp(0.3) * stats.norm.cdf(0.95) - stats.norm.cdf(0.55)
    one_step = 0.3 * stats.norm.cdf(0.75) + 0.4 * stats.norm.pdf(0.75)
    result = fit_quietly(model, tol={"call": 3e-3})
    assert failed_checks(result) == {"canonical_rate"}  # beta = gamma = 1
    assert_matches(result, {"call": exact}, unlike={"call": one_step})


@pytest.mark.parametrize("precision", [1, 30], ids=["weak data", "strong data"])
def test_a_centred_hierarchical_prior(precision):
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    noise = np.array([15.0, 10, 16, 11, 9, 11, 10, 18]) / precision

    def model():
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        with numpyro.plate("school", 8):
            numpyro.sample(
                "y", dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau)), noise), obs=y
            )

    tau = np.arange(0.005, 300, 0.01)
    variance = tau[:, None] ** 2 + noise**2
    weight, pull = 1 / 25 + (1 / variance).sum(1), (y / variance).sum(1)
    log = stats.norm.logpdf(y, 0, variance**0.5).sum(1) + pull**2 / weight / 2
    likelihood = np.exp(log) / np.sqrt(25 * weight)
    truth = quadrature(
        tau, stats.halfcauchy.pdf(tau, scale=5) * likelihood, tau=tau, mu=pull / weight
    )
    assert_matches(fit(model), truth, unlike={"mu": 0.0})


def test_a_funnel():
    def model():
        v = numpyro.sample("v", dist.Normal(0, 3))
        x = numpyro.sample("x", dist.Normal(0, jnp.exp(v / 2)).expand([9]))
        numpyro.sample("y", dist.Normal(x[0], 1.0), obs=2.0)

    v = np.linspace(-25, 25, 20_001)
    truth = quadrature(
        v, stats.norm.pdf(v, 0, 3) * stats.norm.pdf(2, 0, np.sqrt(1 + np.exp(v))), v=v
    )
    result = fit_quietly(model, tol={"v": 0.02})
    assert failed_checks(result) <= {"heavy_tails"}  # x itself is, with a lognormal scale
    assert_matches(result, truth, unlike={"v": 0.0})


def test_a_rare_event_indicator():
    def model():
        x = numpyro.sample("x", dist.Normal()) * (1 + 0.3 * 4.0 ** -mismc.level("z"))
        numpyro.deterministic("fails", x > 3)

    result = fit(model, tol={"fails": 1.2e-4})
    assert_matches(result, {"fails": stats.norm.sf(3)}, unlike={"fails": stats.norm.sf(3 / 1.3)})


@pytest.mark.parametrize("seed", range(3))
def test_an_event_that_the_level_seldom_changes(seed):
    def model():
        x = numpyro.sample("x", dist.Normal()) * (1 - 0.05 * 2.0 ** -mismc.level("z"))
        numpyro.deterministic("fails", jnp.where(x > 2.5, 1.0, 0.0))

    result = fit(model, tol={"fails": 1e-4}, rng_key=seed)
    assert_matches(
        result, {"fails": stats.norm.sf(2.5)}, unlike={"fails": stats.norm.sf(2.5 / 0.95)}
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_constraint_that_the_level_seldom_changes(seed):
    def model():
        wall = 1 - 0.05 * 2.0 ** -mismc.level("z")
        numpyro.factor("wall", jnp.where(numpyro.sample("x", dist.Normal()) > wall, -jnp.inf, 0.0))

    truth, coarse = ({"x": stats.truncnorm.mean(-np.inf, wall)} for wall in (1, 0.95))
    assert_matches(fit(model, tol={"x": 5e-4}, rng_key=seed), truth, unlike=coarse)
    with pytest.raises(mismc.MISMCError, match="cannot reweight"):
        fit(model, method="mlsmc", rng_key=seed)


def test_a_banana():
    def model():
        x = numpyro.sample("x", dist.Normal().expand([2]))
        numpyro.deterministic("square", x[0] ** 2)
        numpyro.sample("y", dist.Normal(x[1] - x[0] ** 2, 0.02), obs=-1.0)

    x = np.linspace(-6, 6, 20_001)
    truth = quadrature(
        x, stats.norm.pdf(x) * stats.norm.pdf(x**2 - 1, 0, np.hypot(1, 0.02)), square=x**2
    )
    assert_matches(result := fit(model), truth, unlike={"square": 1.0})
    assert result["increments"].attrs["reference"] == "mixture"  # chains diverge on its bend


def test_counts_with_an_exposure_found_by_quadrature():
    def model(counts):
        cells = 2 ** mismc.level("cells")
        exposure = np.mean(np.exp(2 * (np.arange(cells) + 0.5) / cells))
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        numpyro.sample("counts", dist.Poisson(rate * exposure), obs=counts)

    exposure, counts = np.expm1(2) / 2, [4, 7, 5]
    evidence = special.gammaln(18) - 18 * np.log(1 + 3 * exposure) + 16 * np.log(exposure)
    truth = {
        "rate": 18 / (1 + 3 * exposure),
        "log_evidence": evidence - special.gammaln(np.add(counts, 1)).sum(),
    }
    assert_matches(fit(model, counts), truth, unlike={"rate": 18 / (1 + 3 * np.e)})


def test_a_bounded_noise_whose_support_moves_with_the_level():
    def model():
        x = numpyro.sample("x", dist.Normal()) + 0.2 * 4.0 ** -mismc.level("z")
        numpyro.sample("y", dist.Uniform(x - 0.3, x + 0.3), obs=1.0)

    mass = stats.norm.cdf(1.3) - stats.norm.cdf(0.7)
    truth = {"x": stats.truncnorm.mean(0.7, 1.3), "log_evidence": np.log(mass / 0.6)}
    assert_matches(fit(model), truth, unlike={"x": stats.truncnorm.mean(0.5, 1.1)})


def test_a_regression_with_correlated_priors_and_unknown_noise():
    rng = np.random.default_rng(0)
    design, prior = (
        rng.normal(size=(60, 20)),
        0.5 ** np.abs(np.subtract.outer(range(20), range(20))),
    )
    y = design @ rng.normal(size=20) + 0.5 * rng.normal(size=60)

    def model():
        beta = numpyro.sample("beta", dist.MultivariateNormal(np.zeros(20), prior))
        numpyro.sample(
            "y", dist.Normal(design @ beta, numpyro.sample("sd", dist.HalfNormal())), obs=y
        )

    sd, signal = np.linspace(0.2, 1.5, 261), design @ prior @ design.T
    marginal = [stats.multivariate_normal.pdf(y, cov=signal + s**2 * np.eye(60)) for s in sd]
    truth = quadrature(sd, stats.halfnorm.pdf(sd) * marginal, sd=sd)
    assert_matches(fit(model), truth, unlike={"sd": stats.halfnorm.mean()})
