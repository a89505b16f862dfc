"""Rates and extrapolation, on increments that follow exact power laws."""

import numpy as np
import pytest

from numpyro_mismc.convergence.extrapolation import extrapolated
from numpyro_mismc.convergence.lattice import Lattice
from numpyro_mismc.convergence.measurement import Measured, Scales
from numpyro_mismc.convergence.rates import cost_growth, fit_direction
from numpyro_mismc.model.layout import Layout
from numpyro_mismc.smc.island_stats import Groups

SCALES = Scales(Groups(Layout({})), 1.0, np.zeros(0), np.ones(1), np.full(1, 1e-26))
NO_STEPS = np.zeros(1)


def exact(size, mean):
    """An increment that is known without error."""
    return Measured(*np.array([[mean], [1e-12 * mean**2], [size], [size], [1.0]]), 1e9, 10**9)


def along(beta, s, depth):
    return [exact(0.1 * 2.0 ** (-beta * k), 0.1 * 2.0 ** (-s * k)) for k in range(1, depth + 1)]


@pytest.mark.parametrize(("gamma", "canonical"), [(1.0, True), (3.0, False)])
def test_the_rates_of_a_power_law(gamma, canonical):
    rates, decay = fit_direction(
        along(3.0, 2.0, 4), SCALES, np.full(1, 0.01), NO_STEPS, gamma, few=False
    )
    assert (rates.mean_rate, rates.variance_rate) == pytest.approx((2, 3))
    assert rates.canonical == canonical
    assert (decay[:, 0] < [3, 4]).all()  # it extrapolates cautiously
    assert (decay[:, 0] > [2.7, 3.7]).all()


def test_increments_that_are_still_rising_do_not_bend_the_rate():
    points = [exact(1e-6, 1e-4), *along(2.0, 1.0, 3)]
    rates, _ = fit_direction(points, SCALES, np.full(1, 0.01), NO_STEPS, 1.0, few=False)
    assert rates.variance_rate == pytest.approx(2)


def test_a_fixed_overhead_does_not_hide_the_cost_rate():
    assert cost_growth(1000 + 4.0 ** np.arange(4)) == pytest.approx(2)


def test_mixed_differences_are_predicted_as_products():
    lattice, betas = Lattice((0, 0), (6, 6), (False, False)), np.array([2.0, 4.0])
    sizes = 2.0 ** -(lattice.depth @ betas)
    ran = np.flatnonzero(lattice.depth.sum(axis=1) <= 2)
    measured = {row: exact(sizes[row], sizes[row] ** 0.5) for row in ran}
    decay = [np.full((2, 1), beta) for beta in betas]
    sobol = np.zeros(len(lattice), bool)
    moments = extrapolated(lattice, measured, decay, np.zeros((2, 1)), SCALES, sobol)
    np.testing.assert_allclose(moments.second_moment[:, 0], sizes, rtol=1e-6)
    np.testing.assert_allclose(moments.magnitude[1:, 0], sizes[1:] ** 0.5, rtol=1e-6)
