"""`mismc.fields`, against exact covariances."""

import jax
import numpy as np
import pytest
from numpyro import handlers

from numpyro_mismc import fields


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def given(noise, function, *args, **kwargs):
    return handlers.substitute(function, {"w": noise})("w", *args, **kwargs)


def covariance(function, shape):
    """Exact, as the result is linear in standard normals."""
    jacobian = jax.jit(jax.jacrev(function))(np.zeros(shape)).reshape(-1, np.prod(shape))
    return jacobian @ jacobian.T


@pytest.mark.parametrize(("axes", "level", "accuracy"), [(1, 9, 1e-5), (2, 6, 1e-4), (3, 4, 5e-3)])
def test_the_matern_covariance(axes, level, accuracy):
    points = np.random.default_rng(0).uniform(0, 0.5, (4, axes))
    spectrum, period = fields.matern(1.5, 0.4, 2.5), 4.0 if axes < 3 else 2.5
    found = covariance(
        lambda w: given(w, fields.gaussian_field, spectrum, [level] * axes, period).at(points),
        (2 ** (level + 1) + 1,) * axes,
    )
    r = np.sqrt(5) * np.linalg.norm(points[:, None] - points, axis=-1) / 0.4
    np.testing.assert_allclose(found, 1.5**2 * (1 + r + r**2 / 3) * np.exp(-r), atol=accuracy)


@pytest.mark.parametrize(
    ("levels", "shape"), [([7], None), ([6, 2], None), ([6], 200), ([6, 1, 2], (8, 3, 70))]
)
def test_the_grid_agrees_with_the_series(levels, shape):
    noise = np.random.default_rng(0).normal(size=[2 ** (v + 1) + 1 for v in levels])
    field = given(noise, fields.gaussian_field, fields.matern(1.0, 0.05, 0.5), levels, 3.0)
    grid = field.grid(shape)
    axes = [3.0 * np.arange(n) / n for n in grid.shape]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(levels))
    np.testing.assert_allclose(grid.ravel(), field.at(points), atol=1e-10)
    for total in (field.sum_at, jax.jit(field.sum_at)):
        np.testing.assert_allclose(total(points[1::3]), grid.ravel()[1::3].sum(), atol=1e-9)
    np.testing.assert_allclose(grid, field.on(*axes), atol=1e-10)


def test_a_coarse_field_is_the_fine_one_without_its_new_modes():
    block = np.random.default_rng(0).normal(size=(5, 9))
    coarse = given(block, fields.gaussian_field, fields.matern(), [1, 2])
    fine = given(np.pad(block, [(0, 12), (0, 8)]), fields.gaussian_field, fields.matern(), [3, 3])
    np.testing.assert_allclose(fine.grid()[::4, ::2], coarse.grid(), atol=1e-13)


@pytest.mark.parametrize("decay", [None, np.array([0.5, 40.0])])
def test_brownian_increments_are_independent_and_nest_exactly(decay):
    def increments(noise, level):
        return given(
            noise, fields.brownian_increments, level, 1.5, steps=3, shape=(2,), decay=decay
        )

    noise, h = np.random.default_rng(0).normal(size=(12, 2)), 1.5 / 12
    fine, kept = increments(noise, 2), 1.0 if decay is None else np.exp(-decay * h)
    np.testing.assert_allclose(kept * fine[::2] + fine[1::2], increments(noise[:6], 1), atol=1e-13)
    variance = np.full(2, h) if decay is None else (1 - kept**2) / (2 * decay)
    found = covariance(lambda w: increments(w, 2), (12, 2))
    np.testing.assert_allclose(found, np.diag(np.tile(variance, 12)), atol=1e-13)
