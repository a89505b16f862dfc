"""Mixtures, on targets that they can match."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from numpyro_mismc.execution.session import running
from numpyro_mismc.goal import Settings
from numpyro_mismc.model.gaussian import Gaussian, along_axes, standard
from numpyro_mismc.references.context import Context
from numpyro_mismc.references.mixtures.fitting import clustered, covering, improved, predicted_share
from numpyro_mismc.references.mixtures.reference import GOOD_SHARE
from numpyro_mismc.references.population import StandIn
from numpyro_mismc.smc.mixture import PRIOR, with_prior
from numpyro_mismc.smc.sample import unweighted
from numpyro_mismc.smc.target import Particles


def test_a_reference_is_normalised_and_bounds_the_priors_weights():
    parts = [along_axes(np.array([mean]), np.eye(1), np.array([0.2])) for mean in (-1.0, 2.0)]
    grid, step = np.linspace(-30, 30, 60_001, retstep=True)
    log_prior = stats.norm.logpdf(grid)
    tilt = with_prior(parts, np.array([0.7, 0.3])).log_tilt(grid[:, None], log_prior)
    assert np.exp(log_prior + tilt).sum() * step == pytest.approx(1, abs=1e-6)
    assert tilt.min() > np.log(1 / 64)


def test_a_component_of_low_rank_with_a_diagonal_has_the_density_of_its_draws(rng):
    gaussian = Gaussian(np.ones(3), np.array([0.5, 1, 2]), np.eye(3, 1)[::-1], np.array([0.3]))
    mixture = with_prior([gaussian])
    z = mixture.draw_components(40_000, rng)
    weights = np.exp(gaussian.log_density(z) - mixture.log_components(z))
    assert abs(weights.mean() - 1) < 4 * weights.std() / 200 < 0.01
    np.testing.assert_allclose(np.sqrt(np.average((z - 1) ** 2, 0, weights)), [0.5, 1, 0.6], 0.02)


def test_two_modes_get_a_mixture_that_weights_well(rng):
    z = rng.normal(np.repeat([-2.0, 2.0], 1000), 0.1)[:, None]
    log_prior = stats.norm.logpdf(z[:, 0])
    log_likelihood = stats.norm.logpdf(np.abs(z[:, 0]), 2, 0.1) - np.log(2) - log_prior
    particles = Particles(z, log_prior, 0 * log_prior, log_likelihood, np.ones((2000, 1)))
    sample = unweighted(particles, 0.0)
    assert predicted_share(clustered(sample, rng), sample) > 0.7
    assert predicted_share(PRIOR, sample) < 0.1


@pytest.mark.parametrize("size", [100, 400])
def test_gradients_mend_a_hopeless_gaussian_for_a_linear_model(size, rng):
    matrix, y = rng.standard_normal((3, size)), np.array([1.0, -2.0, 0.5])

    def model():
        x = numpyro.sample("x", dist.Normal().expand([size]))
        numpyro.sample("y", dist.Normal(matrix @ x, 1.0), obs=y)

    covariance = np.linalg.inv(np.eye(size) + matrix.T @ matrix)
    mean = covariance @ matrix.T @ y
    with running(model, (), None, None, False) as runner:
        z = rng.multivariate_normal(mean, covariance, 128)
        points = unweighted(StandIn().target(runner).evaluate(z))
        context = Context(runner, Settings(mismc.RMISMC()))
        best = improved(context, StandIn(), points, with_prior([standard(size)]))
    assert best.share > 0.75
    np.testing.assert_allclose(best.mixture.main.mean, mean, atol=0.02)


def test_a_mixture_is_judged_on_a_mode_that_its_own_draws_never_meet(rng):
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(x**2, 1e-6), obs=1.0)

    z = rng.normal(np.repeat([-1.0, 1.0], 256), 5e-7)[:, None]
    one_side = with_prior([along_axes(np.ones(1), np.eye(1), np.array([5e-7]))])
    with running(model, (), None, None, False) as runner:
        points = unweighted(StandIn().target(runner).evaluate(z))
        best = improved(Context(runner, Settings(mismc.RMISMC())), StandIn(), points, one_side)
    assert (best.draws.particles.z[:, 0] < 0) @ best.draws.weights == pytest.approx(
        best.draws.weights.sum() / 2, rel=0.15
    )


def test_modes_in_which_a_survey_left_few_points_get_their_full_mass(rng):
    def model():
        x = numpyro.sample("x", dist.Normal().expand([6]))
        numpyro.sample("y", dist.Normal(jnp.append(jnp.abs(x[:4]), x[4:]), 0.05), obs=1.0)

    centres = np.array([[*signs, 1, 1] for signs in itertools.product((-1, 1), repeat=4)])
    z = rng.normal(np.repeat(centres, rng.permutation([2, 20, 600, 600] * 4), axis=0), 0.05)
    with running(model, (), None, None, False) as runner:
        points = unweighted(StandIn().target(runner).evaluate(z))
        best = covering(Context(runner, Settings(mismc.RMISMC())), (), points, rng, GOOD_SHARE)
    draws, weights, _ = best.draws
    masses = np.bincount((draws.z[:, :4] > 0) @ 2 ** np.arange(4), weights / weights.sum(), 16)
    assert best.share > GOOD_SHARE
    assert np.abs(16 * masses - 1).max() < 4 * np.sqrt(16 / (best.share * len(weights)))


def test_a_component_reaches_further_than_its_points(rng):
    z = rng.standard_normal((4000, 2))
    points = unweighted(Particles(z, -(z**2).sum(axis=1) / 2, 0 * z[:, 0], 0 * z[:, 0], z))
    assert (clustered(points, rng).main.scale > 1.15).all()
