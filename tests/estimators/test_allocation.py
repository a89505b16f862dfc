"""The best counts of islands, and the ratio."""

import numpy as np

from numpyro_mismc.estimators.allocation import Strata
from numpyro_mismc.estimators.ratio import ratio

VARIANCE, COST = np.array([[16.0], [1.0], [0.25]]), np.array([1.0, 4.0, 16.0])


def counts(variance, shared):
    strata = Strata(variance, np.ones((3, 1)), COST, np.ones(3), np.zeros(3, bool), shared)
    found = strata.islands(np.full(1, 1e-4), 0.0)
    assert strata.variance_of(found) <= 1e-4
    return found


def test_counts_go_as_the_root_of_variance_over_cost():
    total = np.sqrt(VARIANCE[:, 0] * COST).sum()
    np.testing.assert_allclose(
        counts(VARIANCE, False), np.sqrt(VARIANCE[:, 0] / COST) * total / 1e-4, rtol=0.01
    )


def test_no_increment_wants_more_states_than_the_chains_make():
    rough = VARIANCE * [[1], [1000], [1]]
    assert counts(rough, False).argmax() == 1
    assert counts(rough, True).argmax() == 0


def test_a_denominator_that_is_not_positive_is_never_clamped():
    assert ratio(np.array([2.0, 1.0, -3.0])).tolist() == [0.5, -1.5]
    assert np.isnan(ratio(np.array([-1e-9, 1.0]))).all()
