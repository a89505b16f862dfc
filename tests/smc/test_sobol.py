"""Scrambled Sobol points."""

import numpy as np

from numpyro_mismc.smc.sobol import KEPT_POINTS, sobol_points


def test_a_scramble_continues_the_same_however_it_is_cut():
    whole = sobol_points(0, "term", 3, 5, 0, 4 * KEPT_POINTS)
    cuts = [(0, 8), (8, KEPT_POINTS - 8), (KEPT_POINTS, 3 * KEPT_POINTS)]
    pieces = [sobol_points(0, "term", 3, 5, *cut) for cut in cuts]
    np.testing.assert_array_equal(np.concatenate(pieces), whole)
    assert set((whole[:, 0] * len(whole)).astype(int)) == set(range(len(whole)))


def test_terms_that_share_a_scramble_have_uncorrelated_errors():
    errors = np.array(
        [
            [(sobol_points(0, term, k, 1, 0, 8)[:, 0] ** 2).mean() - 1 / 3 for term in "ab"]
            for k in range(1000)
        ]
    )
    for values in (*errors.T, errors.prod(axis=1)):
        assert abs(values.mean()) < 4 * values.std() / len(values) ** 0.5
