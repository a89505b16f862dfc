"""Costs and forecasts from timed solves. The times are given, so none is waited for."""

import numpy as np
import pytest

import numpyro_mismc as mismc
from numpyro_mismc.execution.checkpoint import Checkpoint
from numpyro_mismc.execution.session import running
from numpyro_mismc.planning.emulation.budget import Budget
from numpyro_mismc.planning.emulation.solves import Solves
from numpyro_mismc.planning.timed_costs import with_timed_rates
from numpyro_mismc.solvers.ledger import Ledger
from numpyro_mismc.storage.folder import Folder
from tests.fits.decay import decay_model
from tests.solvers.test_black_box import scale, through
from tests.support import Y


def session(monkeypatch, seconds, model=None, cap=None):
    monkeypatch.setattr(Ledger, "seconds", lambda _, levels, start: seconds(*levels.values()))
    return running(
        model or (lambda: through(mismc.black_box(scale, ()))(Y)),
        (),
        None,
        None,
        False,
        max_solves=cap,
    )


@pytest.mark.parametrize(
    ("first", "growth", "rate"), [(1, 7.0, 3), (1, 9.5, 3), (1, 1.1, 1), (1e-5, 8, 1)]
)
def test_a_dear_solvers_growth_is_rounded_and_kept_for_a_resumed_fit(
    first, growth, rate, monkeypatch, tmp_path
):
    for seconds in (lambda k: first * growth**k, lambda k: first * 3.0**k):
        with session(monkeypatch, seconds) as runner:
            checkpoint = Folder(tmp_path)
            problem, budget = (
                with_timed_rates(runner, checkpoint, False).problem,
                Budget(runner, checkpoint),
            )
            budget.time_step(1)
            checkpoint.close()
            assert problem.cost((3,)) / problem.cost((0,)) == pytest.approx(8.0**rate)
            assert budget.cost([3]) / budget.cost([0]) == pytest.approx(8.0**rate)


def test_a_declared_rate_prevails(monkeypatch):
    box = mismc.black_box(lambda x, level: np.zeros(6), 6)
    with session(monkeypatch, lambda k: 8.0**k, lambda: decay_model(box)) as runner:
        (budget := Budget(runner, Checkpoint())).time_step(1)
        assert budget.cost([1]) == 2 * budget.cost([0])


def test_the_forecast_has_solves_and_time_and_stays_within_the_cap(monkeypatch):
    with session(monkeypatch, lambda k: 60.0 * 4**k, cap=104) as runner:
        runner.progress.phase("sampling")
        (budget := Budget(runner, Checkpoint())).expect_to_correct({0: 40, 1: 10})
        assert runner.progress.text().endswith("about 80 min left (50 solves)")
        budget.expect_to_correct({0: 400})
        assert runner.progress.text().endswith("about 100 min left (100 solves)")


def test_a_level_that_outweighs_the_rest_is_announced_before_it_is_solved(monkeypatch):
    calls = []
    model = through(mismc.black_box(lambda x, level: calls.append(level) or x, ()))
    with session(monkeypatch, lambda k: 900.0 * (k == 0), lambda: model(Y)) as runner:
        with pytest.raises(mismc.MISMCWarning, match=r"level z=1, where one solve .* 30 min"):
            Solves(runner, Checkpoint(), None, "").solve([(np.ones((1, 1)), [0, 1])])
        assert not calls
