"""The coupled target and the mixed difference."""

import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from numpyro_mismc.execution.session import running
from numpyro_mismc.smc.target import (
    CoupledTarget,
    Term,
    coupled_log_likelihood,
    increment,
    mixed_difference,
    unscaled,
)
from tests.support import Y, gain, linear, seeded

LEVELS = st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=4)


@seeded(60)
@given(LEVELS, st.integers(0, 2**32))
def test_the_mixed_differences_in_a_box_telescope_to_its_corner(ranges, seed):
    rng, start = np.random.default_rng(seed), tuple(low for low, _ in ranges)
    box = list(itertools.product(*(range(low, low + depth + 1) for low, depth in ranges)))
    logs = {level: rng.normal(size=3) for level in box}
    phis = {level: rng.normal(size=(3, 1)) for level in box}
    total = 0.0
    for index in box:
        levels, signs = increment(index, start)
        log, phi = (np.array([table[level] for level in levels]) for table in (logs, phis))
        psi = mixed_difference(np.array(signs), log, phi, phi[..., :0])
        total += np.exp(coupled_log_likelihood(log))[:, None] * psi
    corner = np.exp(logs[box[-1]])[:, None] * phis[box[-1]] ** [0, 1, 2]
    np.testing.assert_allclose(total, corner, atol=1e-9)


def test_the_corners_of_an_increment():
    assert increment((2, 1), (0, 1)) == Term(((2, 1), (1, 1)), (1.0, -1.0))
    assert increment((1, 1), (0, 0)).signs == (1.0, -1.0, -1.0, 1.0)


def test_a_corner_with_zero_likelihood_adds_nothing_even_if_its_quantity_is_nan():
    logs, phi = np.array([[0.0], [-np.inf]]), np.array([[[3.0]], [[np.nan]]])
    assert mixed_difference(np.array([1.0, -1.0]), logs, phi, phi[..., :0]).tolist() == [[1, 3, 9]]


def test_the_coupled_target_takes_the_larger_likelihood():
    z = np.array([[0.5], [3.0]])  # the coarse level's gain suits the first, and the fine the second
    with running(linear, (Y,), None, None, False) as runner:
        problem = runner.problem
        particles = CoupledTarget(problem, unscaled(problem, (0,)), increment((1,), (0,))).evaluate(
            z
        )
    coarse, fine = (stats.norm.logpdf(Y, gain(level) * z).sum(axis=1) for level in (0, 1))
    np.testing.assert_allclose(particles.log_likelihood, [coarse[0], fine[1]])
    np.testing.assert_allclose(particles.log_prior, stats.norm.logpdf(z[:, 0]))
