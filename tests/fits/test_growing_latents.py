"""Latents that grow with the level, and the function-space kernels."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from models.support.catalogue import problem
from numpyro_mismc import fields
from numpyro_mismc.execution.worker import numerics
from numpyro_mismc.model.data import bind
from numpyro_mismc.model.gaussian import standard
from numpyro_mismc.model.problem import Problem
from numpyro_mismc.smc.kernels.base import Stage
from numpyro_mismc.smc.mixture import PRIOR
from numpyro_mismc.smc.target import CoupledTarget, TargetConfig, single
from tests.support import assert_matches, fit, quadrature


def series(prior, finest=None):
    """phi = sum_k xi_k / k^2 over 2^level terms."""
    orders = np.arange(1, 2 ** mismc.level("z", finest=finest) + 1)
    return numpyro.deterministic(
        "phi", numpyro.sample("xi", prior.expand([len(orders)])) @ orders**-2.0
    )


@pytest.mark.parametrize("kernel", ["auto", "pcn", "nuts"])
def test_plain_numpyro_sites_may_grow(kernel):
    finest = 2 if kernel == "nuts" else None

    def model():
        numpyro.sample("y", dist.Normal(series(dist.Normal(), finest), 1.0), obs=2.0)

    v = np.sum(np.arange(1, 5 if finest else 10**5) ** -4.0)
    result = fit(model, tol={"phi": 4e-3}, kernel=kernel, draws=40)
    truth = {"phi": 2 * v / (1 + v), "log_evidence": stats.norm.logpdf(2, 0, np.sqrt(1 + v))}
    assert_matches(result, truth, unlike={"phi": 1.0})
    assert "xi" not in result["estimates"]
    assert result["posterior"]["xi"].shape[2] == 2 ** int(result["posterior"].attrs["level"][2:])


@pytest.mark.parametrize("kernel", ["auto", "rwm"])
def test_a_growing_site_that_is_not_gaussian(kernel):
    def model():
        numpyro.factor("tilt", -series(dist.HalfNormal(), finest=2))

    x, rates = np.arange(5e-5, 12, 1e-4), np.arange(1, 5) ** -2.0
    terms = [quadrature(x, 2 * stats.norm.pdf(x) * np.exp(-a * x), phi=a * x) for a in rates]
    truth = {name: sum(term[name] for term in terms) for name in terms[0]}
    assert_matches(fit(model, tol=0.01, kernel=kernel), truth, unlike=terms[0])


def test_latent_hyperparameters_and_a_fixed_grid():
    def model():
        sd = numpyro.sample("sd", dist.LogNormal(0.0, 0.3))
        field = fields.gaussian_field(
            "xi", fields.matern(sd, 0.4, 2.5), mismc.level("z", start=1), 4.0
        )
        numpyro.sample(
            "y", dist.Normal(numpyro.deterministic("u", field.grid(10))[0], 0.5), obs=2.0
        )

    sd = np.linspace(0.1, 6, 20_001)
    density = stats.lognorm.pdf(sd, 0.3) * stats.norm.pdf(2, 0, np.hypot(sd, 0.5))
    at_0 = 2 * sd**2 / (sd**2 + 0.25)
    r = np.sqrt(5)
    truth = quadrature(
        sd, density, sd=sd, **{"u[0]": at_0, "u[1]": at_0 * (1 + r + r**2 / 3) * np.exp(-r)}
    )
    assert_matches(fit(model), truth, unlike={"u[1]": 0.8 * truth["u[0]"]})


def test_pcn_acceptance_does_not_fall_with_the_number_of_modes():
    model, *data = problem("pines_smooth")
    rates = [pcn_acceptance(model, data, level) for level in (4, 7)]  # 33^2 and 257^2 modes
    assert 0.1 < rates[0] < 0.9
    assert abs(rates[0] - rates[1]) < 0.05


def pcn_acceptance(model, data, level):
    """Of pCN about the prior with a fixed step, once its chains have reached the posterior."""
    rng, kernel = np.random.default_rng(0), mismc.PCN()
    with numerics():
        whole = Problem(bind(model, tuple(data), None))
        config = TargetConfig(whole.start, PRIOR, np.zeros(2), 0.0)
        coarse, target = (CoupledTarget(whole, config, single((v, v))) for v in (4, level))
        stage = Stage(1.0, standard(coarse.size), 0.15, 1)
        particles = coarse.evaluate(coarse.draw(32, rng))
        for _ in range(400):
            particles = kernel.move(coarse, particles, stage, rng).particles
        particles, accepted = target.evaluate(target.extend(particles.z, (4, 4), rng)), []
        for _ in range(100):
            particles, acceptance, *_ = kernel.move(target, particles, stage, rng)
            accepted.append(acceptance)
    return np.mean(accepted)


def test_draws_from_a_black_boxs_solves_keep_each_site_in_its_place():
    box = mismc.black_box(lambda x: x, (), batched=True)

    def model():
        numpyro.sample("xi", dist.Normal().expand([2 ** mismc.level("z")]))
        numpyro.sample("y", dist.Normal(box(numpyro.sample("s", dist.Normal())), 0.5), obs=2.0)

    result = fit(model, method=mismc.SMC(level=1, raise_start=False), draws=400)
    assert abs(result["posterior"]["s"].mean() - 1.6) < 4 * (0.2 / 400) ** 0.5  # xi's mean is 0
