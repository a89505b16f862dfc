"""Where an emulator solves next."""

import numpy as np
import pytest

from numpyro_mismc.emulator.design import farthest_first, most_telling
from numpyro_mismc.planning.pilot_chains import flat_power


def test_a_batch_is_spread_over_errors_that_are_unrelated():
    clusters = np.repeat(np.arange(3), 10)
    chosen = most_telling(1.0 * (clusters[:, None] == clusters), 3.0 - clusters, 3)
    assert clusters[chosen].tolist() == [0, 1, 2]


def test_the_widest_gaps_are_filled_first():
    points = np.arange(9.0)[:, None]
    assert farthest_first(points, points[:1], 2).tolist() == [8, 4]


@pytest.mark.parametrize("size", [10, 40])
def test_the_flattened_posterior_keeps_half_of_a_sample(size, rng):
    power = flat_power(-rng.chisquare(size, 10_000) / 2)
    assert (power * (2 - power)) ** (size / 2) == pytest.approx(0.5, abs=0.05)
