"""Mixtures and Laplace fits, on targets that they can match."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from numpyro_mismc.execution.session import running
from numpyro_mismc.references.mixtures.em import fit_mixture, mismatch
from numpyro_mismc.references.mixtures.laplace import laplace_modes
from numpyro_mismc.smc.adaptive import Tempered
from numpyro_mismc.smc.gaussian import Gaussian, fit_gaussian
from numpyro_mismc.smc.reference import PRIOR, mixture
from numpyro_mismc.smc.target import CoupledTarget, Particles, single, unscaled


def test_a_reference_is_normalised_and_bounds_the_priors_weights():
    parts = [Gaussian(np.array([mean]), np.eye(1), np.array([0.2])) for mean in (-1.0, 2.0)]
    grid, step = np.linspace(-30, 30, 60_001, retstep=True)
    log_prior = stats.norm.logpdf(grid)
    tilt = mixture(parts, np.array([0.7, 0.3])).log_tilt(grid[:, None], log_prior)
    assert np.exp(log_prior + tilt).sum() * step == pytest.approx(1, abs=1e-6)
    assert tilt.min() > np.log(1 / 64)


def test_em_finds_two_modes(rng):
    z = rng.normal(np.repeat([-2.0, 2.0], 1000), 0.1)[:, None]
    log_prior = stats.norm.logpdf(z[:, 0])
    log_likelihood = stats.norm.logpdf(np.abs(z[:, 0]), 2, 0.1) - np.log(2) - log_prior
    particles = Particles(z, log_prior, 0 * log_prior, log_likelihood, np.ones((2000, 1)))
    sample = Tempered(particles, np.ones(2000), (), 0.0)
    assert (
        np.exp(-mismatch(fit_mixture(sample, fit_gaussian(z, sample.weights), 1, rng), sample))
        > 0.7
    )
    assert np.exp(-mismatch(PRIOR, sample)) < 0.1


def test_a_laplace_fit_of_a_linear_model_is_exact_and_of_low_rank(rng):
    matrix, y = rng.standard_normal((3, 100)), np.array([1.0, -2.0, 0.5])

    def model():
        x = numpyro.sample("x", dist.Normal().expand([100]))
        numpyro.sample("y", dist.Normal(matrix @ x, 1.0), obs=y)

    with running(model, (), None, None, False) as runner:
        target = CoupledTarget(runner.problem, unscaled(runner.problem, ()), single(()))
        (fit,), _ = laplace_modes(target, np.zeros((1, 100)), rng)
    covariance = np.linalg.inv(np.eye(100) + matrix.T @ matrix)
    assert fit.basis.shape == (100, 3)
    np.testing.assert_allclose(fit.mean, covariance @ matrix.T @ y, atol=1e-3)
    np.testing.assert_allclose(fit.root(fit.root(np.eye(100))), covariance, atol=1e-5)
