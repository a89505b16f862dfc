"""The parts of a coarse level's correction."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_mismc as mismc
from numpyro_mismc.execution.session import running
from numpyro_mismc.planning.correcting import (
    blank,
    learned,
    points_to_regress,
    with_tangents,
)
from numpyro_mismc.planning.regression import regression
from numpyro_mismc.planning.stand_ins import start_limit
from numpyro_mismc.references.population import StandIn, plain
from tests.fits.test_corrected_chains import ERROR, offset


def learned_on(model, count):
    with running(model, (), None, None, False) as own:
        z = np.random.default_rng(0).standard_normal((count, own.problem.at((0,)).layout.size))
        truth = (solved := own.solve((1,), z)).log_likelihood
        correction, left = learned(own, blank(own.problem, (0,)), (1,), z, solved)
        corrected = own.corrected(correction)
        assert (corrected.solve((1,), z).log_likelihood == truth).all()
        return correction, left, truth - corrected.solve((0,), z).log_likelihood


def test_a_steady_error_of_the_outputs_becomes_a_shift():
    correction, left, gaps = learned_on(offset, 16)
    np.testing.assert_allclose(correction.shifts["y"], -0.75 * ERROR)
    np.testing.assert_allclose([left, *gaps], 0, atol=1e-8)


@pytest.mark.parametrize("size", [20, 400])  # with three sigmoids for each latent, and with one
def test_tangents_remove_an_error_that_is_linear_in_the_latents(size, rng):
    true, error = rng.standard_normal((2, 3, size)) / size**0.5

    def model():
        x = numpyro.sample("x", dist.Normal().expand([size]))
        predicted = jnp.sin(true @ jnp.tanh(x)) + 4.0 ** -mismc.level("z") * (1 + error @ x)
        numpyro.sample("y", dist.Normal(predicted), obs=np.zeros(3))

    z = rng.standard_normal((32, size))
    with running(model, (), None, None, False) as own:
        form, truth = blank(own.problem, (0,)), own.solve((1,), z)
        shifted = learned(own, form, (1,), z, truth).spread
        tangent = learned(own, with_tangents(own, form, (1,), z), (1,), z, truth).spread
    assert tangent < shifted / 10


def test_one_blow_up_of_the_solver_does_not_spoil_a_shift():
    z, errors = np.random.default_rng(0).standard_normal((96, 9)), np.full((96, 2), 0.5)
    errors[5], errors[6] = 1e200, np.nan
    np.testing.assert_allclose(regression(z, errors)[0], 0.5)


def test_a_regression_has_slopes_only_where_held_out_points_bear_them_out():
    x, noise = np.random.default_rng(0).standard_normal((2, 200, 20))
    x, slopes = x * np.logspace(-4, 4, 20), np.eye(20, 2) * [3e4, 0.0]
    mean, found = regression(x, 7 + x @ slopes)
    np.testing.assert_allclose(mean, 7)
    np.testing.assert_allclose(found, slopes, atol=1e-4)
    assert not regression(x, noise)[1].any()
    assert not regression(x[:60], x[:60] @ slopes)[1].any()  # too few to hold any out


def saturating(size=4):
    x = numpyro.sample("x", dist.Normal().expand([size]))
    error = 0.1 * (jnp.tanh(x) + 0.5 * x[::-1]) * (1 - mismc.level("z", finest=1))
    numpyro.sample("y", dist.Normal(jnp.sinh(x) + error, 0.5), obs=np.zeros(size))


def test_a_trend_holds_at_new_points_where_a_shift_does_not():
    correction = learned_on(saturating, 400)[0]
    z = np.random.default_rng(1).standard_normal((400, 4))
    with running(saturating, (), None, None, False) as own:
        truth = own.solve((1,), z).log_likelihood
        with_trend, without = (
            np.abs(truth - own.corrected(form).solve((0,), z).log_likelihood).mean()
            for form in (correction, correction._replace(trends={}))
        )
    assert with_trend < 0.05 * without


def test_a_trend_is_bounded():
    trend = learned_on(saturating, 400)[0].trends["y"]
    assert np.abs(trend.sigmoids(np.full(4, 1e300), np.full(4, -np.inf), np)).max() == 1


@pytest.mark.parametrize(("size", "has_trend", "points"), [(4, True, 48), (200, False, 0)])
def test_a_trend_that_would_cost_as_much_as_a_solve_is_left_out(size, has_trend, points):
    with running(saturating, (size,), None, None, False) as own:
        form = blank(own.problem, (0,))
    assert (bool(form.trends), points_to_regress(form, 4)) == (has_trend, points)


def test_the_start_rises_more_readily_above_a_trend_and_for_a_long_run():
    def model():
        x = numpyro.sample("x", dist.Normal().expand([4]))
        mismc.level("z", cost_rate=1)
        numpyro.sample("y", dist.Normal(jnp.sinh(x), 0.5), obs=np.zeros(4))

    with running(model, (), None, None, False) as own:
        empty = blank(own.problem, (0,))
        trend = empty.trends["y"]._replace(slopes=np.ones((16, 4)))
        forms = (
            (None, False),
            (None, True),
            (empty, False),
            (empty._replace(trends={"y": trend}), False),
        )
        limits = [
            start_limit(
                own.problem, StandIn((0,), (1,), form), (1,), (2,), 1e6 if long_run else 1e3
            )
            for form, long_run in forms
        ]
    assert limits == pytest.approx([0.25, 0.25 / 3, 0.25, 0.05])


def test_a_trend_on_a_level_with_more_latents_than_the_first():
    def model():
        x = numpyro.sample("x", dist.Normal().expand([2 + 2 * min(mismc.level("z"), 1)]))
        numpyro.sample("y", dist.Normal(jnp.sinh(x).sum(), 0.5), obs=0.0)

    with running(model, (), None, None, False) as own:
        form, z = blank(own.problem, (1,)), np.ones((1, 4))
        assert form.trends
        both = (runner.solve((1,), z).log_likelihood for runner in (own, own.corrected(form)))
        np.testing.assert_allclose(*both)


def test_a_masked_prediction_that_is_nan_spoils_no_trend():
    def model():
        x = numpyro.sample("x", dist.Normal().expand([4]))
        predicted = jnp.sinh(x) + 0.1 * jnp.tanh(x) * mismc.level("z") + np.array([0, 0, 0, np.nan])
        noise = dist.Normal(predicted, 0.5, validate_args=False).mask(np.arange(4) < 3)
        numpyro.sample("y", noise, obs=np.zeros(4))

    correction, _, gaps = learned_on(model, 400)
    assert correction.trends["y"].slopes.any()
    assert np.abs(gaps).mean() < 0.02  # about 1 with no correction


@pytest.mark.parametrize(
    ("edge", "fall", "near"), [(9.0, 30.0, True), (1.5, 30.0, False), (-9.0, np.nan, False)]
)
def test_a_stand_in_that_drops_a_light_mode_or_fails_is_not_near(edge, fall, near):
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("misfit", mismc.level("z") * (0.5 * x - jnp.where(x > edge, fall, 0.0)))

    z = np.random.default_rng(0).standard_normal((256, 1))
    with running(model, (), None, None, False) as own:
        flat = plain((0,)).target(own).evaluate(z)._replace(log_likelihood=np.zeros(256))
        gap = plain((1,)).gap(own, (0,), flat)
    assert gap == pytest.approx(0.5 if near else np.inf, abs=0.1)


def test_a_learned_correction_reuses_the_programs_of_a_blank_one():
    correction = learned_on(offset, 16)[0]
    with running(offset, (), None, None, False) as own:
        both = (own.problem.corrected(c) for c in (correction, blank(own.problem, (0,))))
        assert len({problem.at((0,)).program.key for problem in both}) == 1


@pytest.mark.parametrize(("readings", "trends"), [(1500, ["y"]), (3000, [])])
def test_a_trend_is_left_out_where_its_slopes_would_fill_the_memory(readings, trends):
    def model():
        x = numpyro.sample("x", dist.Normal()) + mismc.level("z", cost_rate=20)
        numpyro.sample("y", dist.Normal(x * np.arange(readings)), obs=np.zeros(readings))

    with running(model, (), None, None, False) as own:
        assert list(blank(own.problem, (1,)).trends) == trends
