"""Running sums over islands."""

import numpy as np
import pytest

from numpyro_mismc.model.layout import Layout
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


def test_a_variance_that_no_slot_shows_is_added_to_theirs(rng):
    stats = summed(rng.normal(size=SLOTS), np.arange(SLOTS))
    shown, stats.unseen = (stats.deviations()[:, 1] ** 2).sum(), np.array([0.0, 100.0])
    added = (stats.deviations()[:, 1] ** 2).sum() - shown
    assert added == pytest.approx(100 / SLOTS / (SLOTS - 3))
