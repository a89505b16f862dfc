"""A solver that ends its process costs one solve, and a fit that is killed repeats next to none."""

import importlib
import json
import multiprocessing
import os
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import stats

import numpyro_mismc as mismc
from numpyro_mismc.execution.isolating import isolate
from numpyro_mismc.execution.session import checked, running
from numpyro_mismc.solvers.edits import marks
from tests.fits.one_input import GRID
from tests.fragile_fit import EDGE
from tests.solvers.test_black_box import through
from tests.support import Y, fit, quadrature


def mean_of_x(gain):
    density = stats.norm.pdf(GRID) * stats.norm.pdf(0.8, gain * np.sinh(GRID), 0.1)
    return quadrature(GRID, density, x=GRID)["x"]


def script(folder, **options):
    command = [sys.executable, "-m", "tests.fragile_fit", str(folder), json.dumps(options)]
    return subprocess.run(command, capture_output=True, text=True)


def solves(folder):
    return (folder / "log").read_text().splitlines()


def assert_right(ended, folder):
    assert ended.returncode == 0, ended.stderr
    mean, mcse, bias, where = json.loads(ended.stdout)
    assert abs(mean - mean_of_x(1.0)) < 4 * mcse + bias < abs(mean_of_x(1.1) - mean_of_x(1.0))
    assert where == str(folder)


@pytest.mark.parametrize(
    ("fault", "travels"),
    [
        *((own, True) for own in ("segfault", "os._exit", "sys.exit", "exit in C", "chdir")),
        *((own, False) for own in ("os._exit", "sys.exit", "chdir")),
    ],
)
def test_a_solver_that_ends_its_process_costs_that_solve(fault, travels, tmp_path):
    assert_right(script(tmp_path, fault=fault, travels=travels, checkpoint=True), tmp_path)
    assert any(float(line.split()[0]) < EDGE for line in solves(tmp_path))


@pytest.mark.parametrize("fault", ["segfault", "exit in C"])
def test_one_that_cannot_run_apart_ends_the_fit_with_a_message_and_its_solves_kept(fault, tmp_path):
    ended = script(tmp_path, fault=fault, travels=False, store=True)
    assert ended.returncode != 0
    assert "The black boxes ['solver'] ran inside it" in ended.stderr
    assert len(mismc.read_solves(tmp_path / "solves.db")) == len(set(solves(tmp_path))) - 1 > 0


@pytest.mark.parametrize(("moment", "kept_in"), [(27, "store"), (90, "checkpoint")])
def test_a_killed_fit_repeats_the_solve_under_way_and_four_more(moment, kept_in, tmp_path):
    assert script(tmp_path, kill_at=moment, **{kept_in: True}).returncode == -9
    assert_right(script(tmp_path, **{kept_in: True}), tmp_path)
    first, second = solves(tmp_path)[:moment], solves(tmp_path)[moment:]
    assert sum(count for solve, count in Counter(second).items() if solve in first) <= 1 + 4


def stays_here(solver):
    with running(through(mismc.black_box(solver, ())), (Y,), None, None, False) as runner:
        isolate(runner)
        return not runner.problem.model.ledger.isolated


def test_only_a_solver_that_is_the_same_elsewhere_is_moved(monkeypatch):
    calls = []
    assert not stays_here(lambda x, level: 2 * x)
    assert stays_here(lambda x, level: calls.append(x) or x)
    monkeypatch.setattr(np, "set_up_here", 3.0, raising=False)
    assert stays_here(lambda x, level: getattr(np, "set_up_here", 1.0) * x)
    assert stays_here(lambda x, level: np.set_up_here * x)


def test_a_setting_of_the_users_module_that_the_trial_point_does_not_show_keeps_it_here(
    tmp_path, monkeypatch
):
    (tmp_path / "capped.py").write_text("LIMIT = 1e9\ndef solver(x, level): return min(x, LIMIT)")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("capped")
    assert not stays_here(module.solver)
    module.LIMIT = 1.5
    assert stays_here(module.solver)


def test_an_answer_from_elsewhere_that_was_rejected_is_not_stored(tmp_path, monkeypatch):
    monkeypatch.setattr(np, "set_up_here", 3.0, raising=False)
    box = mismc.black_box(
        lambda x, level: getattr(np, "set_up_here", 1.0) * x, (), store=tmp_path / "db"
    )
    with running(through(box), (Y,), None, None, False) as runner:
        checked(runner, False)
    table = mismc.read_solves(tmp_path / "db")
    assert len(table) and (table["outputs"] == 3 * table["inputs"]).all()


def test_an_edit_of_a_solver_or_of_its_helper_shows_and_other_data_do_not():
    def made(text, **data):
        exec(f"def helper(x): return {text}\ndef solver(x): return helper(x) + shift", data)
        return list(marks(data["solver"], set()))

    assert made("x", shift=0) == made("x", shift=1) != made("min(x, 1.5)", shift=0)


def test_a_solver_with_a_pool_of_its_own_under_a_timeout(tmp_path):
    code = """
import concurrent.futures, multiprocessing, numpyro_mismc as mismc
def half(x): return x / 2
def solver(x):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return sum(pool.map(half, [x, 2 * x]))
print(mismc.black_box(solver, (), timeout=60, on_error="raise")(4.0))
"""
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert ended.stdout == "6.0\n", ended.stderr


def test_a_solve_on_a_pool_is_kept_though_the_fit_has_stopped(tmp_path):
    def solver(x, level):
        with open(tmp_path / "log", "a") as log:
            print(x, file=log)
        if len((tmp_path / "log").read_text().split()) == 20:
            time.sleep(0.3)  # or Ctrl-C may fall inside the pool's `submit`, which loses the task
            os.kill(driver, 2)
            time.sleep(2)
        return x

    driver, box = os.getpid(), mismc.black_box(solver, (), store=tmp_path / "solves.db")
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.raises(KeyboardInterrupt):
        fit(through(box), Y, executor=pool)
    stored = set(mismc.read_solves(tmp_path / "solves.db")["inputs"])
    assert set(map(float, solves(tmp_path))) == stored
