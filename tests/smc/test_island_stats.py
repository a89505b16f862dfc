"""Running sums over islands."""

import numpy as np
import pytest
from scipy.stats import linregress

from numpyro_mismc.model.layout import Layout
from numpyro_mismc.smc.control_sums import ControlSums
from numpyro_mismc.smc.island_stats import SLOTS, Groups, summarise_islands

GROUPS = Groups(Layout({"x": ()}))


def summed(values, slots):
    psi = np.column_stack([np.ones(len(values)), values, values**2])
    return summarise_islands(GROUPS, slots, np.ones(len(values)), psi, GROUPS.mean_square(psi))


def test_sums_of_parts_are_the_sums_of_the_whole(rng):
    values, slots = rng.normal(size=640), np.arange(640) % SLOTS
    whole, parts = (
        summed(values, slots),
        summed(values[:99], slots[:99]) + summed(values[99:], slots[99:]),
    )
    for name in ("sums", "counts", "squares", "peak", "second_moment", "mass"):
        np.testing.assert_allclose(getattr(parts, name), getattr(whole, name))
    assert whole.mean[1] == pytest.approx(values.mean())


def test_the_error_is_that_of_students_t_over_the_slots(rng):
    values = rng.normal(size=SLOTS)
    error = np.linalg.norm(summed(values, np.arange(SLOTS)).deviations()[:, 1])
    assert error == pytest.approx(
        values.std(ddof=1) / SLOTS**0.5 * ((SLOTS - 1) / (SLOTS - 3)) ** 0.5
    )


def test_a_control_variate_is_taken_off_by_its_regression_over_the_slots(rng):
    control, rest = rng.normal(size=(2, SLOTS))
    stats = summed(values := 5 + 3 * control + 0.1 * rest, np.arange(SLOTS))
    stats.control = ControlSums(control[:, None], np.zeros(1))
    line = linregress(control, values)
    assert stats.mean[:2] == pytest.approx([1, line.intercept])
    assert np.linalg.norm(stats.deviations()[:, 1]) == pytest.approx(line.intercept_stderr, 0.05)


def test_a_few_slots_use_no_control_variate(rng):
    stats = summed(values := rng.normal(size=3), np.arange(3))
    stats.control = ControlSums(stats.sums[:, 1:2], np.zeros(1))
    assert stats.mean[1] == pytest.approx(values.mean())


def test_a_perfect_control_variate_still_allows_for_what_no_slot_has_seen(rng):
    control, rest = rng.normal(size=(2, SLOTS))
    stats = summed(3 * control + 1e-9 * rest, np.arange(SLOTS))
    stats.control = ControlSums(control[:, None], np.array([10.0]))
    assert np.linalg.norm(stats.deviations()[:, 1]) == pytest.approx(3 * 10 / SLOTS, 0.05)
