"""The ways in which a fit saves work leave its answer alone, and are taken only where safe."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_mismc as mismc
from models import elliptic_2d
from numpyro_mismc.execution.session import running
from numpyro_mismc.model import programs
from numpyro_mismc.planning.goal import Goal
from numpyro_mismc.planning.pilot import Pilot
from numpyro_mismc.smc.sobol import KEPT_POINTS, sobol_points

from .support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit, gain, linear, linear_truth

FIXED_START = mismc.RMISMC(raise_start=False)


def dear(y, start=2, wall=False):
    """`linear`, with a declared cost that makes the finer levels worth sparing."""
    factor = gain(mismc.level("z", start=start, cost_rate=3))
    x = numpyro.sample("x", dist.Normal(0, 1))
    numpyro.sample("y", dist.Normal(factor * x, 1.0), obs=y)
    if wall:
        numpyro.factor("wall", jax.numpy.where(factor * x > 0.5, 0.0, -np.inf))


def bridged_indices(method, *data):
    with running(dear, data, None, None, False) as (runner, progress):
        plan = Pilot(runner, method, mismc.RWM(), Goal(), 0, progress).finish()
    return {index for index, schedule in plan.schedules.items() if schedule.bridged}


def test_the_start_level_tempers_for_dear_ones():
    assert (4,) in bridged_indices(FIXED_START, Y)
    result = fit(dear, Y, method=FIXED_START, kernel="rwm", tol={"x": 7e-4})
    assert_matches(result, LINEAR, unlike=linear_truth(factor=gain(2)))


@pytest.mark.parametrize(
    ("method", "data"),
    [
        (mismc.RMISMC(raise_start=False, reference="prior"), (Y,)),
        (FIXED_START, (Y, 2, True)),
        (FIXED_START, (np.full(40, 1.5), 0)),
    ],
    ids=["the paper's algorithm", "a moving wall", "a distant start"],
)
def test_each_index_tempers_for_itself_with(method, data):
    assert not bridged_indices(method, *data)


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
