"""Scales that the data bound on one side only, so that a ledge holds a few percent of the mass."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from tests.support import assert_matches, fit

DEEP = 0.00238  # a noise far down the ledge, and between the points of both grids
ABOVE = f"P(noise > {DEEP})"


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("reference", ["linear", "chains"])
def test_a_random_walk_with_unknown_scales_and_vague_priors(reference, seed, request):
    if reference == "chains":
        request.getfixturevalue("no_mixture")
    rng, seen = np.random.default_rng(11), np.r_[:12, 24:36]
    y = (np.cumsum(0.3 * rng.normal(size=36)) + 0.2 * rng.normal(size=36))[seen]

    def model():
        step, noise = (numpyro.sample(name, dist.LogNormal(0, 2.5)) for name in ("step", "noise"))
        path = numpyro.sample("path", dist.GaussianRandomWalk(step, 36))
        numpyro.sample("y", dist.Normal(path[seen], noise), obs=y)

    values, axes = np.linalg.eigh(np.minimum.outer(seen, seen) + 1.0)
    a, b = np.meshgrid(*[np.linspace(-14, 3, 341)] * 2)
    sds = np.sqrt(np.exp(2 * a)[..., None] * values + np.exp(2 * b)[..., None])
    logs = stats.norm.logpdf(axes.T @ y, 0, sds).sum(-1) + stats.norm.logpdf([a, b], 0, 2.5).sum(0)
    truth = {"noise": np.sum(special.softmax(logs) * np.exp(b))}
    truth[ABOVE] = special.softmax(logs)[b > np.log(DEEP)].sum()
    truth["log_evidence"] = special.logsumexp(logs) + 2 * np.log(0.05)
    bulk = special.softmax(np.where(b > -4, logs, -np.inf))
    result = fit(model, rng_key=seed, exceedance={"noise": DEEP})
    assert_matches(result, truth, unlike={"noise": np.sum(bulk * np.exp(b))})
    assert_matches(result, truth, unlike={ABOVE: 1.0})
    assert result["increments"].attrs["reference"] == reference


@pytest.mark.parametrize("seed", range(8))
def test_a_ledge_with_no_gradient(seed, no_mixture):
    """Readings of a smooth curve, which its prior alone may explain."""
    rng, places = np.random.default_rng(4), np.arange(14)
    prior = np.exp(-np.abs(places[:, None] - places) / 8)
    y = (root := np.linalg.cholesky(prior)) @ rng.normal(size=14) + 0.3 * rng.normal(size=14)

    def model():
        noise = numpyro.sample("noise", dist.LogNormal(0, 2.5))
        curve = root @ numpyro.sample("x", dist.Normal().expand([14]))
        read = jax.pure_callback(np.array, curve, curve, vmap_method="expand_dims")
        numpyro.sample("y", dist.Normal(read, noise), obs=y)

    (values, axes), b = np.linalg.eigh(prior), np.arange(-14, 3, 0.05)
    logs = stats.norm.logpdf(axes.T @ y, 0, np.sqrt(values + np.exp(2 * b)[:, None])).sum(axis=1)
    weights = special.softmax(logs + stats.norm.logpdf(b, 0, 2.5))
    result = fit(model, rng_key=seed)
    bulk = np.average(np.exp(b), 0, weights * (b > -3))
    assert_matches(result, {"noise": weights @ np.exp(b)}, unlike={"noise": bulk})
    assert result["increments"].attrs["reference"] == "chains"


@pytest.mark.parametrize("seed", range(8))
def test_skewed_concentrations_whose_readings_may_be_exact(seed):
    """No field is linear here, so the default is chains. Each reading is a convolution."""
    rng = np.random.default_rng(2)
    y = np.exp(0.7 * rng.normal(size=40)) + 0.3 * rng.normal(size=40)
    y = y[y > 0]

    def model():
        spread, noise = (numpyro.sample(k, dist.LogNormal(-1, 2)) for k in ("spread", "noise"))
        x = numpyro.sample("x", dist.Normal().expand([len(y)]))
        numpyro.sample("y", dist.Normal(jnp.exp(spread * x), noise), obs=y)

    a, b, errors = np.arange(-2, 1, 0.03), np.arange(-12, 1, 0.1), np.arange(-6, 6, 0.02)
    true = y[:, None] + np.exp(b)[:, None, None] * errors
    densities = [stats.lognorm.pdf(true, np.exp(k)) @ stats.norm.pdf(errors) for k in a]
    logs = np.log(0.02 * np.array(densities)).sum(axis=2)
    logs += stats.norm.logpdf(a, -1, 2)[:, None] + stats.norm.logpdf(b, -1, 2)
    truth = {"noise": np.sum(special.softmax(logs) * np.exp(b))}
    truth[ABOVE] = special.softmax(logs)[:, b > np.log(DEEP)].sum()
    truth["log_evidence"] = special.logsumexp(logs) + np.log(0.03 * 0.1)
    bulk = special.softmax(np.where(b > -4, logs, -np.inf))
    result = fit(model, rng_key=seed, exceedance={"noise": DEEP})
    assert_matches(result, truth, unlike={"noise": np.sum(bulk * np.exp(b))})
    assert result["increments"].attrs["reference"] == "chains"


def _growth_evidence(y, step, noise, normals):
    """Of a walk that is read through exp, by importance sampling from Laplace's approximation."""
    steps, x = np.eye(len(y)) - np.eye(len(y), k=-1), np.log(y)
    precision = steps.T @ steps / step**2
    for _ in range(12):
        curvature = precision + np.diag(np.exp(2 * x)) / noise**2
        x = x + np.linalg.solve(curvature, np.exp(x) * (y - np.exp(x)) / noise**2 - precision @ x)
    root = np.linalg.cholesky(np.linalg.inv(curvature))
    paths = x + normals @ root.T
    logs = stats.norm.logpdf(paths @ steps.T, 0, step) + stats.norm.logpdf(y, np.exp(paths), noise)
    logs = (logs - stats.norm.logpdf(normals)).sum(axis=1) + np.log(np.diag(root)).sum()
    return special.logsumexp(logs) - np.log(len(normals))


@pytest.fixture(scope="module")
def growth():
    rng = np.random.default_rng(5)
    y = np.exp(np.cumsum(0.15 * rng.normal(size=30))) + 0.08 * rng.normal(size=30)
    normals = np.kron([[1], [-1]], rng.normal(size=(300, 30)))
    a, b = np.arange(-3.5, 0, 0.1), np.arange(-12, 0, 0.1)
    logs = np.array([[_growth_evidence(y, *np.exp([i, j]), normals) for j in b] for i in a])
    return y, b, logs + stats.norm.logpdf(a, -1, 2)[:, None] + stats.norm.logpdf(b, -1, 2)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", ["plain", "two modes"])
def test_a_population_whose_census_may_be_exact(growth, kind, seed):
    y, b, logs = growth

    def model():
        step, noise = (numpyro.sample(name, dist.LogNormal(-1, 2)) for name in ("step", "noise"))
        path = numpyro.sample("path", dist.GaussianRandomWalk(step, len(y)))
        numpyro.sample("y", dist.Normal(jnp.exp(path), noise), obs=y)
        if kind == "two modes":  # which leave the other latents and the evidence as they were
            flow = numpyro.sample("flow", dist.Normal())
            both = jnp.logaddexp(*dist.Normal(np.array([-1.0, 1.5]), 0.05).log_prob(flow))
            numpyro.factor("meter", both - np.log(2) - dist.Normal().log_prob(flow))

    weights = special.softmax(logs).sum(axis=0)
    truth = {"noise": weights @ np.exp(b), ABOVE: weights[b > np.log(DEEP)].sum()}
    truth["log_evidence"] = special.logsumexp(logs) + 2 * np.log(0.1), 0.02  # by its own draws
    result = fit(model, rng_key=seed, exceedance={"noise": DEEP})
    assert_matches(result, truth, unlike={"noise": np.average(np.exp(b), 0, weights * (b > -4))})
    assert result["increments"].attrs["reference"] == "chains"
