"""How a runner shares solves among its workers."""

import numpy as np
from scipy import stats

from numpyro_mismc.execution import runner as runners
from numpyro_mismc.execution.session import running
from tests.support import Y, gain, linear


def test_solves_shared_among_threads_come_back_in_order(rng, monkeypatch):
    z = rng.standard_normal((5000, 1))
    with running(linear, (Y,), None, None, False) as runner:
        alone = runner.solve_here((0,), z)
        monkeypatch.setattr(runners, "LOCAL_PIECE_COST", 1.0)
        shared = runner.solve_here((0,), z)
    np.testing.assert_array_equal(shared.log_likelihood, alone.log_likelihood)
    np.testing.assert_allclose(shared.log_likelihood, stats.norm.logpdf(Y, gain(0) * z).sum(axis=1))
