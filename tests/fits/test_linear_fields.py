"""Whole fits in which a linear field is integrated out."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import numpyro_mismc as mismc
from benchmarks.problems import arguments, image, truth
from tests.support import assert_matches, assert_same, fit, quadrature, start_level_answer


def reference(result):
    return result["increments"].attrs["reference"]


def test_an_image_with_growing_latents(tmp_path):
    y = image.simulated(pixels=8)
    result = fit(image.model, y, draws=200, checkpoint=tmp_path)
    assert reference(result) == "linear"
    assert_matches(result, image.truth(y), unlike=start_level_answer(image.model, (y,), 0.1))
    assert_same(fit(image.model, y, checkpoint=tmp_path), result)
    amp, table = result["posterior"]["amp"].values, mismc.summary(result).loc["amp"]
    assert abs(amp.mean() - table["mean"]) < (4 / amp.size**0.5 + 0.1) * table["sd"]


def test_both_signs_of_an_amplitude():
    model, *data = arguments("deblur_signed")
    result = fit(model, *data)
    assert reference(result) == "linear"
    assert_matches(result, truth("deblur_signed"), unlike=start_level_answer(model, data, 0.1))


def test_a_hierarchy_under_a_gamma_prior_on_its_precision():
    y = np.random.default_rng(0).normal(0, 2, 300)

    def model():
        precision = numpyro.sample("precision", dist.Gamma(1.0, 0.1))
        effects = numpyro.sample("effects", dist.Normal(0, precision**-0.5).expand([len(y)]))
        numpyro.deterministic("first", effects[0])
        numpyro.sample("y", dist.Normal(effects, 1.0), obs=y)

    grid = np.linspace(0.1, 1.5, 2001)
    logs = stats.norm.logpdf(y[:, None], scale=np.sqrt(1 + 1 / grid)).sum(axis=0)
    logs += stats.expon.logpdf(grid, scale=10)
    exact = {
        "precision": special.softmax(logs) @ grid,
        "first": special.softmax(logs) @ (y[0] / (1 + grid)),
        "log_evidence": special.logsumexp(logs, b=grid[1] - grid[0]),
    }
    result = fit(model)
    assert reference(result) == "linear"
    assert_matches(result, exact, unlike={"precision": 1 / y.var()})  # which ignores the noise


def test_no_hyperparameters_and_a_wall_that_the_probes_miss():
    """The Gaussian puts half of its draws beyond the wall, and their weights must vanish."""
    matrix = np.random.default_rng(1).standard_normal((5, 400)) / 4
    matrix[:, 0], y = 0.0, np.arange(5.0)

    def model():
        x = numpyro.sample("x", dist.Normal().expand([400]))
        numpyro.deterministic("first", x[0])
        numpyro.sample("y", dist.Normal(matrix @ x, 0.1), obs=y)
        numpyro.sample("pull", dist.Normal(x[0], 0.1), obs=10.1)
        numpyro.factor("wall", jnp.where(x[0] < 10, 0.0, -np.inf))

    evidence = stats.multivariate_normal.logpdf(y, cov=matrix @ matrix.T + 0.01 * np.eye(5))
    evidence += stats.norm.logpdf(10.1, scale=1.01**0.5)
    exact = {"first": 10 - (2 / np.pi / 101) ** 0.5, "log_evidence": evidence - np.log(2)}
    result = fit(model)
    assert reference(result) == "linear"
    assert_matches(result, exact, unlike={"first": 10.0, "log_evidence": evidence})


@pytest.mark.parametrize("level", [0, 1])
def test_a_prior_that_depends_on_the_field(level):
    """Its site is there from this level on. A draw of it must follow that of the field."""

    def model():
        x = numpyro.sample("x", dist.Normal().expand([20]))
        share = special.expit(0.5) + jnp.tanh(x[0] - 2) / 4
        if mismc.level("z", finest=1) >= level:
            share = numpyro.sample("p", dist.Beta(20 * share, 20 * (1 - share)))
        numpyro.deterministic("share", share)
        numpyro.sample("y", dist.Normal(x, 0.1), obs=np.full(20, 2.02))

    result = fit(model)
    assert (reference(result) == "linear") == (level == 1)
    assert_matches(result, {"share": special.expit(0.5)}, unlike={"share": 0.4})  # under x's prior


def test_a_constraint_that_few_draws_of_the_hyperparameters_meet():
    y = np.random.default_rng(0).normal(3, 1.5, 20)

    def model():
        offset = numpyro.sample("offset", dist.Normal())
        x = numpyro.sample("x", dist.Normal().expand([len(y)]))
        numpyro.factor("wall", jnp.where(offset > 3, 0.0, -np.inf))
        numpyro.sample("y", dist.Normal(offset + x, 1.0), obs=y)

    grid = 3 + (np.arange(4000) + 0.5) / 2000
    density = stats.norm.pdf(grid) * stats.norm.pdf(y[:, None], grid, 2**0.5).prod(axis=0)
    result = fit(model)
    assert reference(result) == "linear"
    unwalled = {"offset": y.sum() / (2 + len(y))}
    assert_matches(result, quadrature(grid, density, offset=grid), unlike=unwalled)
