"""The account of cost and time. The solves' times are given, so none is waited for."""

import time

import numpy as np
import pytest

import numpyro_mismc as mismc
from numpyro_mismc.errors import OutOfSolves
from numpyro_mismc.execution.budget import TimeLimit, round_budget, share_used, with_timed_rates
from numpyro_mismc.execution.checkpoint import Checkpoint
from numpyro_mismc.execution.runner import OutOfTime
from numpyro_mismc.execution.session import running
from numpyro_mismc.references.emulation.solves import SolveRequest, Solves
from numpyro_mismc.solvers.ledger import Ledger
from numpyro_mismc.storage.folder import Folder
from tests.fits.decay import decay_model
from tests.solvers.test_black_box import scale, through
from tests.support import Y


def session(monkeypatch, seconds, model=None, cap=None):
    monkeypatch.setattr(Ledger, "seconds", lambda _, levels, start: seconds(*levels.values()))
    model = model or (lambda: through(mismc.black_box(scale, ()))(Y))
    return running(model, (), None, None, False, max_solves=cap)


def test_the_time_is_shared_out(monkeypatch):
    limit = TimeLimit(time.monotonic() - 50, 100.0)
    assert limit.hard - limit.soft == pytest.approx(10)
    assert limit.soft - limit.for_rounds(1000.0) == pytest.approx(15)
    with session(monkeypatch, lambda k: 1.0) as runner:
        monkeypatch.setattr(runner.progress.speed, "seconds", lambda cost: cost / 1000)
        assert 20_000 < round_budget(runner, limit, 10_000.0, 1.0, True) <= 0.6 * 40_000
        with pytest.raises(OutOfTime):
            round_budget(runner, TimeLimit(time.monotonic() - 99, 100.0), 0.0, 1.0, True)


def test_a_cap_is_shared_out(monkeypatch):
    with session(monkeypatch, lambda k: 0.0, cap=100) as runner:
        assert share_used(runner, {(0,): 30, (1,): 10}) == pytest.approx(0.4)
        assert round_budget(runner, TimeLimit(), 50.0, 5.0, True) == pytest.approx(0.6 * 90 * 5)
        runner.problem.model.ledger.charge(((), False, 0), 99)
        with pytest.raises(OutOfSolves):
            round_budget(runner, TimeLimit(), 0.0, 5.0, True)


def test_the_time_of_a_level_not_yet_solved_is_continued_from_below(monkeypatch):
    with session(monkeypatch, lambda k: 60.0 * (k == 0)) as runner:
        runner.progress.time_limit = 3600.0
        assert share_used(runner, {(0,): 10, (2,): 5}) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("first", "growth", "rate"), [(1, 7.0, 3), (1, 9.5, 3), (1, 1.1, 1), (1e-5, 8, 1)]
)
def test_a_dear_solvers_growth_is_rounded_and_kept_for_a_resumed_fit(
    first, growth, rate, monkeypatch, tmp_path
):
    for seconds in (lambda k: first * growth**k, lambda k: first * 3.0**k):
        with session(monkeypatch, seconds) as runner:
            problem = with_timed_rates(runner, checkpoint := Folder(tmp_path)).problem
            checkpoint.close()
            assert problem.cost((3,)) / problem.cost((0,)) == pytest.approx(8.0**rate)


def test_a_declared_rate_prevails(monkeypatch):
    box = mismc.black_box(lambda x, level: np.zeros(6), 6)
    with session(monkeypatch, lambda k: 8.0**k, lambda: decay_model(box)) as runner:
        problem = with_timed_rates(runner, Checkpoint()).problem
        assert problem.cost((1,)) == 2 * problem.cost((0,))


def test_solves_at_levels_whose_digits_run_together_are_kept_apart(monkeypatch):
    def model():
        box = mismc.black_box(lambda x, a, b: np.full(6, float(a)), 6)
        decay_model(lambda x, a: box(x, a, mismc.level("space")))

    with session(monkeypatch, lambda *_: 0.0, model) as runner:
        found = Solves(runner).solve([SolveRequest(v, np.ones((1, 2))) for v in ((1, 11), (11, 1))])
    assert [outputs[0, 0] for outputs in found] == [1, 11]


def test_a_level_that_outweighs_the_rest_is_announced_before_it_is_solved(monkeypatch):
    calls = []
    model = through(mismc.black_box(lambda x, level: calls.append(level) or x, ()))
    with session(monkeypatch, lambda k: 900.0 * (k == 0), lambda: model(Y)) as runner:
        with pytest.raises(mismc.MISMCWarning, match=r"level z=1, where one solve .* 30 min"):
            Solves(runner).solve([SolveRequest((1,), np.ones((1, 1)))])
        assert not calls
