"""The parts that integrate a linear field out."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from numpyro_mismc.arrays import product
from numpyro_mismc.execution.session import running
from numpyro_mismc.references.integration import fitting
from numpyro_mismc.references.integration.fitting import informed_directions
from numpyro_mismc.references.integration.marginal import find_conditional

SIZE = 30
MATRIX = np.random.default_rng(0).standard_normal((12, SIZE))
DATA = np.linspace(-1, 2, 12)


def model_of(forward):
    def model():
        amp = numpyro.sample("amp", dist.LogNormal())
        x = numpyro.sample("x", dist.Normal().expand([SIZE]))
        noise = numpyro.sample("noise", dist.LogNormal(-1))
        numpyro.sample("y", dist.Normal(forward(amp, x), noise), obs=DATA)

    return model


def conditional_of(runner, rng):
    return find_conditional(runner, (), rng.standard_normal((32, SIZE + 2)), rng)


@pytest.mark.parametrize("matrix", [MATRIX, np.eye(12, SIZE)], ids=["scaled", "diagonal"])
@pytest.mark.parametrize("cancelling", [0, np.inf])
def test_the_marginal_and_the_field_are_those_of_algebra(matrix, cancelling, rng, monkeypatch):
    monkeypatch.setattr("numpyro_mismc.smc.conditional.CANCELLING", cancelling)
    with running(
        model_of(lambda amp, x: amp * (matrix @ x) + amp**2), (), None, None, False
    ) as own:
        conditional, h = conditional_of(own, rng), np.array([[0.3, -0.5]])

        def solve(z):
            return own.solve((), z)

        marginal = conditional.marginal(solve, h)[0]
        z, tilt = conditional.draw(solve, h.repeat(5, axis=0), rng.standard_normal((5, SIZE)))
        again, logs = conditional.log_tilt(solve, z), solve(z).log_likelihood
    amp, noise = np.exp([0.3, -1.5])
    covariance = amp**2 * matrix @ matrix.T + noise**2 * np.eye(12)
    exact = stats.multivariate_normal.logpdf(DATA - amp**2, cov=covariance)
    np.testing.assert_allclose([*marginal, *(logs - tilt), *(logs - again)], exact, rtol=1e-8)
    assert (conditional.basis is None) == (matrix is not MATRIX)


@pytest.mark.parametrize(
    "forward",
    [
        lambda amp, x: amp * MATRIX @ (x + 1e-3 * x**2),
        lambda amp, x: MATRIX @ (x * amp ** np.linspace(0, 1, SIZE)),
        lambda amp, x: MATRIX @ x + jnp.sin(amp * np.arange(12)),
    ],
    ids=["nonlinear", "the directions turn", "no mere offset"],
)
def test_other_models_are_left_alone(forward, rng):
    with running(model_of(forward), (), None, None, False) as own:
        assert conditional_of(own, rng) is None


@pytest.mark.parametrize("size", [40, 3000])
def test_the_work_follows_the_rank(size, rng):
    axes, values, asked = (
        np.linalg.qr(rng.standard_normal((size, 20)))[0],
        np.logspace(6, 0, 20),
        [],
    )

    def times(rows):
        asked.append(len(rows))
        return rows @ axes * values @ axes.T

    found, basis = informed_directions(times, size, np.inf, rng)
    np.testing.assert_allclose(found, values, rtol=1e-6)
    np.testing.assert_allclose(np.abs(basis @ axes), np.eye(20), atol=1e-6)
    assert sum(asked) <= fitting.FIRST_SKETCH


def test_a_basis_that_is_too_large_is_not_made(rng, monkeypatch):
    monkeypatch.setattr(fitting, "MAX_BASIS_BYTES", 8 * 500 * 100)
    assert informed_directions(lambda rows: rows, 500, np.inf, rng) is None


def test_a_shared_product(rng, monkeypatch):
    monkeypatch.setattr("numpyro_mismc.arrays.LARGE_PRODUCT", 0)
    left, right = rng.standard_normal((2, 7, 7))
    np.testing.assert_allclose(product(left, right.T), left @ right.T)
