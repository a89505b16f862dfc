"""Extrapolation over a ladder of levels, and the choice and number of solves."""

import numpy as np
import pytest

from numpyro_mismc.emulator.extrapolation import compared, extrapolation
from numpyro_mismc.planning.emulation.needs import cheapest_counts, flat_power, most_telling


def limit_of(outputs, left=np.inf):
    steps, top = np.diff(outputs, axis=0), len(outputs) - 1
    pairs = [compared(steps[: k + 1][-3:], np.ones(steps.shape[1])) for k in range(1, top)]
    found = extrapolation(pairs, [left + top - k for k in range(top + 1)], left)
    return np.tensordot(found.levels[-1], outputs, 1), np.tensordot(found.remainder, outputs, 1)


@pytest.mark.parametrize("left", [0, 2, np.inf])
def test_a_clean_order_is_extrapolated_to_the_finest_level(left, rng):
    exact, error = rng.standard_normal((2, 8, 3))
    value, remainder = limit_of(np.array([exact + error * 4.0**-k for k in range(4)]), left)
    np.testing.assert_allclose(value, exact + error * 4.0 ** -(3 + left), atol=1e-12)
    np.testing.assert_allclose(remainder, 0, atol=1e-12)


@pytest.mark.parametrize("ratios", [(1.7, 3.3), (2, 4, 8), (3, 9)])
def test_the_remainder_is_the_size_of_the_error_under_several_orders(ratios, rng):
    exact, *terms = rng.standard_normal((1 + len(ratios), 8, 3))
    errors = np.tensordot(np.float_power(ratios, -np.arange(5)[:, None]), terms, 1)
    value, remainder = limit_of(exact + errors)
    assert 1 / 2 < np.linalg.norm(remainder) / np.linalg.norm(value - exact) < 8


@pytest.mark.parametrize("left", [1, np.inf])
def test_two_orders_that_cancel_at_one_level_are_both_removed(left, rng):
    exact, error = rng.standard_normal((2, 8, 3))
    outputs = [exact + error * (2.0**-k - 8 / 3 * 4.0**-k) for k in (0, 1, 2, 3, 4, 4 + left)]
    np.testing.assert_allclose(outputs[2], outputs[3])
    value, remainder = limit_of(np.array(outputs[:-1]), left)
    np.testing.assert_allclose(value, outputs[-1], atol=1e-12)
    np.testing.assert_allclose(remainder, 0, atol=1e-12)


def test_a_difference_that_is_small_by_cancellation_does_not_pass_for_convergence(rng):
    exact, error, other = rng.standard_normal((3, 8, 3))
    errors = [error * (2.0**-k - 8 / 3 * 4.0**-k) + other / 2 * 4.0**-k for k in range(4)]
    value, remainder = limit_of(exact + np.array(errors))
    assert np.linalg.norm(remainder) > 0.25 * np.linalg.norm(value - exact)


def test_unrelated_differences_are_not_extrapolated(rng):
    steps = rng.standard_normal((4, 200, 10)) * 0.3 ** np.arange(4)[:, None, None]
    value, remainder = limit_of(outputs := steps.cumsum(axis=0))
    assert np.linalg.norm(value - outputs[-1]) < 0.05 * np.linalg.norm(steps[-1])
    assert np.linalg.norm(remainder) > 0.3 * np.linalg.norm(steps[-1])


def test_counts_meet_every_budget_and_spare_the_dear_level():
    variances, budget = np.array([[1.0, 4.0], [1.0, 0.04]]), np.array([0.1, 0.01])
    counts = cheapest_counts(variances, np.array([1.0, 100.0]), budget)
    assert ((variances / counts[:, None]).sum(axis=0) <= budget * (1 + 1e-12)).all()
    assert counts[1] < counts[0] / 10


def test_a_batch_is_spread_over_errors_that_are_unrelated():
    clusters = np.repeat(np.arange(3), 10)
    chosen = most_telling(1.0 * (clusters[:, None] == clusters), 3.0 - clusters, 3)
    assert clusters[chosen].tolist() == [0, 1, 2]


@pytest.mark.parametrize("size", [10, 40])
def test_the_flattened_posterior_keeps_half_of_a_sample(size, rng):
    power = flat_power(-rng.chisquare(size, 10_000) / 2)
    assert (power * (2 - power)) ** (size / 2) == pytest.approx(0.5, abs=0.05)
