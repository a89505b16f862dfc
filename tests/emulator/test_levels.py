"""Extrapolation over a ladder of levels, and the choice and number of solves."""

from itertools import pairwise

import numpy as np
import pytest

from numpyro_mismc.emulator.extrapolation import compared, extrapolation
from numpyro_mismc.planning.emulation.needs import cheapest_counts, flat_power, most_telling


def limit_of(outputs, left=np.inf):
    steps, top = np.diff(outputs, axis=0), len(outputs) - 1
    pairs = [compared(a, b, np.ones(len(a))) for a, b in pairwise(steps)]
    found = extrapolation(pairs, [left + top - k for k in range(top + 1)], left)
    return np.tensordot(found.levels[-1], outputs, 1), np.tensordot(found.remainder, outputs, 1)


@pytest.mark.parametrize("left", [0, 2, np.inf])
def test_a_clean_order_is_extrapolated_to_the_finest_level(left, rng):
    exact, error = rng.standard_normal((2, 8, 3))
    value, remainder = limit_of(np.array([exact + error * 4.0**-k for k in range(4)]), left)
    np.testing.assert_allclose(value, exact + error * 4.0 ** -(3 + left), atol=1e-12)
    np.testing.assert_allclose(remainder, 0, atol=1e-12)


def test_the_remainder_is_the_size_of_the_error_under_two_orders(rng):
    exact, slow, fast = rng.standard_normal((3, 8, 3))
    value, remainder = limit_of(np.array([exact + slow / 2**k + fast / 4**k for k in range(5)]))
    assert 1 <= np.linalg.norm(remainder) / np.linalg.norm(value - exact) < 5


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
