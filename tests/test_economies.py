"""Draft compilation and shared scrambles save time, and leave the answer alone."""

import numpy as np

import numpyro_mismc as mismc
from models import elliptic_2d
from numpyro_mismc.model import programs
from numpyro_mismc.smc.sobol import KEPT_POINTS, sobol_points

from .support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit, linear


def test_the_numbers_do_not_depend_on_what_was_compiled_before():
    def summary(**options):
        return mismc.summary(fit(elliptic_2d.model, elliptic_2d.Y, **options)).to_numpy()

    programs._cache.clear()
    cold = summary()
    drafts = {key[:2] for key in programs._cache if key[-1]}
    summary(method=mismc.SMC(level={"z1": 4, "z2": 3}), num_particles=8192)
    assert drafts & {key[:2] for key in programs._cache if not key[-1]}
    np.testing.assert_array_equal(summary(), cold)


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(programs.QUICK_COMPILATION, "xla_cpu_no_such_option", True)
    programs._cache.clear()
    assert_matches(fit(linear, Y), LINEAR, unlike=LINEAR_COARSE)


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
