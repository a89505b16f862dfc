"""The regression, its scales and its classifier, on functions that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import approx_fprime

from numpyro_mismc.emulator import training
from numpyro_mismc.emulator.failures import failures_of
from numpyro_mismc.emulator.scales import (
    input_scale,
    output_scale,
    with_components,
    without_sentinels,
)
from numpyro_mismc.emulator.training import cloud_of, examples_of, first_kernel, trained, tuned


def ridge(x):
    """It bends along one oblique direction, and is linear in the others."""
    along = x.sum(axis=1, keepdims=True) / x.shape[1] ** 0.5
    return np.hstack([np.sin(1.5 * along), x[:, :1] + along**2])


def learned(rng, x, values, rounds=3):
    cloud = cloud_of(rng.standard_normal((256, x.shape[1])))
    examples = examples_of(cloud, x, values, np.ones(len(x), bool), len(x))
    kernel = first_kernel(cloud)
    for _ in range(rounds):
        kernel = tuned(kernel, cloud, examples, rng)
    return trained(kernel, cloud, examples), examples


def error(fit, x):
    return np.sqrt(np.mean((fit.regression(x) - ridge(x)) ** 2))


def test_the_metric_finds_the_direction_that_bends(rng):
    x, new = rng.standard_normal((2, 150, 10))
    round_, found = (error(learned(rng, x, ridge(x), rounds)[0], new) for rounds in (0, 3))
    assert found < round_ / 5


def test_a_kernel_that_has_taken_ripples_for_noise_learns_them_from_more_points(rng):
    x, new = rng.uniform(-2, 2, (2, 150, 1))
    cloud = cloud_of(new)
    examples = examples_of(cloud, x, np.sin(14 * x), np.ones(len(x), bool), len(x))
    kernel = first_kernel(cloud)._replace(settings=np.array([0.0, 0.0, -1.0, -14.0, 4.0]))
    fit = trained(tuned(kernel, cloud, examples, rng), cloud, examples)
    assert np.std(fit.regression(new) - np.sin(14 * new)) < 0.1


def test_a_kernel_with_a_spike_at_each_noisy_point_gives_way_to_a_nugget(rng):
    x = rng.standard_normal((200, 2))
    cloud, noisy = cloud_of(x), x[:, :1] + rng.standard_normal((200, 1))
    examples = examples_of(cloud, x, noisy, np.ones(len(x), bool), len(x))
    kernel = first_kernel(cloud)._replace(metric=cloud.whiten * 1000)
    fit = trained(tuned(kernel, cloud, examples, rng), cloud, examples)
    assert np.std(fit.regression(x) - x[:, :1]) < 0.4  # the spikes would leave all of the noise


def test_a_kernel_far_too_long_learns_a_narrow_bump(rng):
    x, new = rng.standard_normal((2, 250, 1))
    cloud, (seen, true) = cloud_of(new), (v + np.exp(-(((v - 0.3) / 0.05) ** 2)) for v in (x, new))
    examples = examples_of(cloud, x, seen, np.ones(len(x), bool), len(x))
    kernel = first_kernel(cloud)._replace(metric=cloud.whiten / 300)
    fit = trained(tuned(kernel, cloud, examples, rng), cloud, examples)
    assert np.quantile(np.abs(fit.regression(new) - true), 0.9) < 1e-3


def test_a_solve_that_blows_up_far_away_does_not_spoil_the_cloud(rng):
    x, new = np.vstack([rng.standard_normal((60, 2)), [[9.0, 9.0]]]), rng.standard_normal((150, 2))
    wild = np.vstack([ridge(x[:-1]), [[1e24, -1e24]]])
    fits = (learned(np.random.default_rng(0), x[:n], wild[:n])[0] for n in (60, 61))
    without, with_it = (error(fit, new) for fit in fits)
    assert with_it < 1.5 * without < ridge(new).std()


def test_the_gradient_of_the_loss(rng):
    x = rng.standard_normal((30, 2)) * np.linspace(1, 4, 30)[:, None]
    fit, examples = learned(rng, x, ridge(x), rounds=0)
    step = np.r_[0.5, 0.3, -4.0, -6.0, 3.0, 0.1 * rng.standard_normal(4)]

    def loss(step):
        return training._loss(step, fit.kernel, fit.cloud, examples)

    differences = approx_fprime(step, lambda step: loss(step)[0], 1e-6)
    np.testing.assert_allclose(loss(step)[1], differences, rtol=1e-3, atol=1e-5)


def test_leave_one_out_errors_are_those_of_a_fit_without_the_point(rng):
    x = rng.standard_normal((20, 2)) / 2
    fit, examples = learned(rng, x, ridge(x), rounds=0)
    errors = training.leave_one_out(fit.kernel, fit.cloud, examples)
    without = trained(fit.kernel, fit.cloud, examples.take(np.arange(1, 20)))
    direct = examples.values[0] - without.regression(examples.offsets[0] + fit.cloud.centre)
    np.testing.assert_allclose(errors[0], direct, rtol=0.02)


def test_the_predicted_errors_are_of_the_right_size(rng):
    x, new = rng.standard_normal((2, 100, 6))
    fit = learned(rng, x, ridge(x))[0]
    simulated = fit.spread(new)[:, None] * rng.choice(
        fit.residuals, len(new), p=fit.attention / fit.attention.sum()
    )
    ratio = np.median(np.abs(fit.regression(new) - ridge(new))) / np.median(np.abs(simulated))
    assert 1 / 3 < ratio < 3


def test_wild_values_far_from_the_cloud_do_less_harm_than_if_they_counted_in_full(rng, monkeypatch):
    far = 15 * np.column_stack([np.cos(np.arange(20)), np.sin(np.arange(20))])
    trials, wild = rng.standard_normal((6, 2, 60, 2)), 1e3 * rng.standard_normal((20, 2))

    def log_error(x, new):
        fit = learned(rng, np.vstack([x, far]), np.vstack([ridge(x), wild]))[0]
        return np.log(np.median(np.abs(fit.regression(new) - ridge(new))))

    discounted = np.mean([log_error(*trial) for trial in trials])
    monkeypatch.setattr(training.Cloud, "remoteness", lambda _, inputs: np.ones(len(inputs)))
    assert discounted < np.mean([log_error(*trial) for trial in trials]) - np.log(4)


def test_a_padded_regression_is_the_same_in_jax(rng):
    x = rng.standard_normal((20, 2))
    regression = learned(rng, x, ridge(x), rounds=0)[0].regression
    with jax.enable_x64(True):
        found = regression.padded()(jnp.asarray(x[0] / 2), jnp)
    np.testing.assert_allclose(found, regression(x[:1] / 2)[0], atol=1e-8)


def test_a_field_of_few_latents_has_as_few_inputs(rng):
    latents = rng.standard_normal((512, 3))
    scale = input_scale(field := np.exp(latents @ (1 + rng.random((3, 200)))))
    assert scale.logs.all()
    np.testing.assert_allclose(np.cov(scale(field).T, bias=True), np.eye(3), atol=1e-9)
    assert not input_scale(np.column_stack([latents + 20, np.ones(512)])).logs.any()


@pytest.mark.parametrize("size", [5, 1000])
def test_outputs_come_back_from_their_scale(size, rng):
    outputs = np.exp(rng.standard_normal((40, 4)) @ rng.standard_normal((4, size)))
    scale = output_scale(outputs, np.ones(40), np.arange(size) % 2 == 0, rng.random(size))
    scale = with_components(scale, changes := scale.plain(outputs) - scale.centre)
    assert scale.encoded(changes).shape[1] == min(size, 128)
    np.testing.assert_allclose(scale.outputs(scale.encoded(changes)), outputs, 1e-6, 1e-6)


def test_the_edge_of_a_failing_region_is_learned(rng):
    x = rng.standard_normal((400, 2))
    assert failures_of(cloud_of(x), x, np.ones(400, bool)) is None
    failures = failures_of(cloud_of(x), x, x[:, 0] < 0.5)
    chances = np.exp(failures.log_chance(np.array([[-1.0, 0], [0.3, 0], [0.7, 0], [1.5, 0]])))
    np.testing.assert_allclose(chances, [1, 1, 0, 0], atol=0.02)


def test_close_points_far_out_under_a_short_kernel_still_factorise(rng):
    cloud = cloud_of(rng.standard_normal((64, 1)))
    kernel = first_kernel(cloud)._replace(metric=np.array([[300.0]]))
    kernel = kernel._replace(settings=np.array([0.0, -6.0, -23.0, -23.0, 2.0]))
    offsets = 30 + 1e-4 * rng.standard_normal((100, 1))
    assert np.isfinite(kernel.factor(cloud, offsets, np.ones(100))).all()


@pytest.mark.parametrize(("mark", "count"), [(-1e30, 1), (9999.0, 2), (-999.0, 25)])
def test_sentinels_are_found_however_many_they_are_and_wide_outputs_are_left(mark, count, rng):
    outputs = np.column_stack(
        [rng.normal(20, 5, 32), rng.lognormal(0, 3, 32), rng.poisson(0.3, 32)]
    )
    outputs[:count, 0] = mark
    assert np.argwhere(np.isnan(without_sentinels(outputs))).tolist() == [
        [k, 0] for k in range(count)
    ]
