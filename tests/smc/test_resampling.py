"""From weighted particles to equally weighted ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from numpyro_mismc.smc.priority import highest, pool_of, weight_cut_off
from numpyro_mismc.smc.tempering import next_temperature
from numpyro_mismc.smc.weights import resample
from tests.support import seeded

WEIGHTS = st.lists(st.just(0.0) | st.floats(0.05, 10), min_size=1, max_size=6).filter(any)


@seeded(40)
@given(WEIGHTS, st.integers(1, 9), st.booleans())
def test_resampling_is_unbiased_within_each_island(weights, count, systematic):
    islands, shares = 2000, np.array(weights) / sum(weights)
    rows = resample(np.tile(weights, (islands, 1)), count, np.random.default_rng(0), systematic)
    copies = np.bincount(rows, minlength=islands * len(weights)).reshape(islands, -1)
    assert (copies.sum(axis=1) == count).all()
    error = np.sqrt(count * shares * (1 - shares) / islands)
    assert (np.abs(copies.mean(axis=0) - count * shares) <= 4.5 * error + 1e-9).all()
    assert not systematic or (np.abs(copies - count * shares) < 1 + 1e-9).all()


def test_priority_sampling_gives_distinct_draws_of_the_target_from_any_pools(rng):
    z = rng.normal(0, 1.5, (8000, 1))
    log_weights = stats.norm.logpdf(z[:, 0], 0.5) - stats.norm.logpdf(z[:, 0], 0, 1.5)
    pools = [pool_of(z[rows], log_weights[rows], rng) for rows in np.split(np.arange(8000), 4)]
    pool = highest(pools, 2001)
    np.testing.assert_array_equal(pool, highest([highest(pools[2:]), highest(pools[:2])], 2001))
    assert weight_cut_off(pool) == 0
    assert len(np.unique(pool[:, 2])) == 2001
    assert stats.kstest(pool[:, 2], stats.norm(0.5).cdf).pvalue > 1e-4
    assert stats.kstest(z[:2001, 0], stats.norm(0.5).cdf).pvalue < 1e-4


def test_the_weight_above_the_envelope():
    pool = np.log([[9.0, 3.0], [2.0, 0.5], [1.0, 0.2]])  # 3 counts as 1, beside another draw
    assert weight_cut_off(pool) == pytest.approx(2 / 4)


def test_the_next_temperature_halves_the_effective_sample(rng):
    log_ratio = 10 * rng.standard_normal(100_000)  # whose share at t is exp(-100 t^2)
    assert next_temperature(log_ratio, 0.0) == pytest.approx(np.log(2) ** 0.5 / 10, rel=0.03)
    assert next_temperature(log_ratio / 100, 0.5) == 1
