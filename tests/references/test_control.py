"""The scores behind the chains' control variates, on exact draws from known posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from numpyro_mismc.execution.session import running
from numpyro_mismc.model.gaussian import diagonal
from numpyro_mismc.references.chains.control import regressed, scores
from numpyro_mismc.references.population import StandIn
from numpyro_mismc.smc.kernels.base import Stage

COUNT = 2**15


def scores_at(log_likelihood, draws, rng, step=0.25):
    """The scores of one standard normal latent, and the plain gradient."""

    def model():
        numpyro.factor("data", log_likelihood(numpyro.sample("x", dist.Normal())))

    with running(model, (), None, None, False) as runner:
        target = StandIn().target(runner)
        states = target.evaluate(draws[:, None], 1.0)
        stage = Stage(1.0, diagonal(np.zeros(1), np.ones(1)), step, 1)
        return scores(stage, target, states, rng), states.gradient


def standard_errors(values):
    return np.abs(values.mean(axis=0)) / values.std(axis=0) * np.sqrt(len(values))


def stepped(rng):
    draws = rng.standard_normal(3 * COUNT)
    return draws[rng.random(len(draws)) < np.where(draws > 0.5, np.exp(-1), 1)][:COUNT]


MISLEADING = {
    "jump": (lambda x: jnp.where(x > 0.5, -1.0, 0.0), stepped),
    "wall": (
        lambda x: jnp.where(x > 1.0, -jnp.inf, 0.0),
        lambda rng: stats.truncnorm(-np.inf, 1.0).rvs(COUNT, rng),
    ),
    "wrong gradient": (
        lambda x: jax.lax.stop_gradient(0.3 * x),
        lambda rng: rng.normal(0.3, 1.0, COUNT),
    ),
}


@pytest.mark.parametrize("fault", MISLEADING)
def test_the_scores_have_mean_zero_where_the_gradient_has_not(fault, rng):
    log_likelihood, draw = MISLEADING[fault]
    own, gradient = scores_at(log_likelihood, draw(rng), rng)
    assert (standard_errors(own) < 4).all()
    assert abs(gradient.mean()) > 4 * own[:, 0].std() / np.sqrt(COUNT)


def test_on_a_gaussian_they_explain_the_latent_and_its_square(rng):
    draws = rng.normal(0.4, 1.0, COUNT)
    own, _ = scores_at(lambda x: 0.4 * x, draws, rng, step=0.05)  # which is hardly ever refused
    coefficients, left = regressed(own, values := np.column_stack([draws, draws**2]))
    np.testing.assert_allclose(coefficients, [[-1, -0.4], [0, -1]], atol=0.01)
    assert (left < 0.001 * values.var(axis=0)).all()


def test_scores_that_explain_nothing_are_seen_to_add_variance(rng):
    """Fitting 50 coefficients to 150 points adds a half, where the residuals show a third less."""
    left = regressed(rng.standard_normal((150, 50)), rng.standard_normal((150, 400)))[1]
    assert left.mean() == pytest.approx(1.5, abs=4 * left.std() / 20 + 0.02)
