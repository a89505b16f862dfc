"""A fit can be watched, stopped and resumed. benchmarks/stopping.py measures how promptly."""

import os
import re
import threading
import time
from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import numpyro_mismc as mismc
from numpyro_mismc.execution import progress
from numpyro_mismc.execution.blas import single_threaded_blas
from numpyro_mismc.execution.runner import Task
from numpyro_mismc.execution.session import running
from numpyro_mismc.model.given import solve_call
from numpyro_mismc.model.solver import Solver
from tests.fits.test_chains import hierarchy
from tests.solvers.test_black_box import through
from tests.support import LINEAR, LINEAR_COARSE, Y, assert_matches, assert_same, fit, gain, linear

CLUSTER = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}


def slow(x, level):
    time.sleep(0.05)
    return gain(level) * x


def test_max_time_ends_the_pilot_and_says_how_long_an_answer_takes(capsys, monkeypatch):
    """A first answer takes some 900 solves, or 45 s."""
    monkeypatch.setattr(progress, "FILE_INTERVAL", 0.5)
    with pytest.raises(
        mismc.MISMCError, match=r"no answer yet.*roughly ([2-9]\d s|1\d\d s|\d min)"
    ):
        box = mismc.black_box(slow, (), on_error="raise")  # so that no process imports this file
        fit(through(box), Y, max_time=3, progress_bar=True, emulate=False)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "mismc: tracing, 0 solves, 0 s"
    assert any(
        re.match(r"mismc: pilot at level z=0, \d+ solves \(no emulator.*left", line)
        for line in lines
    )


def test_max_time_before_an_emulators_first_batch_is_done_leaves_no_answer():
    box = mismc.black_box(lambda x, level: time.sleep(0.4) or x, ())
    with pytest.raises(mismc.MISMCError, match=r"no answer yet.*roughly"):
        fit(through(box), Y, max_time=1.5)


def test_a_dear_solver_with_many_latents_is_warned_of_in_the_pilot():
    box = mismc.black_box(lambda x: time.sleep(0.02) or x, 60)

    def model():
        x = numpyro.sample("x", dist.Normal().expand([60]))
        numpyro.sample("y", dist.Normal(box(x), 0.1), obs=1.0)

    with pytest.raises(mismc.MISMCWarning, match=r"predicted to take about \d+ h"):
        fit(model, tol=0.002, emulate=False)


def interrupting(monkeypatch, when):
    """Press Ctrl-C once, as soon as `when(progress)` holds after some solves."""
    pressed, original = [], progress.Progress.count

    def counting(self, solves, level):
        original(self, solves, level)
        if when(self) and not pressed:
            pressed.append(True)
            raise KeyboardInterrupt

    monkeypatch.setattr(progress.Progress, "count", counting)


@pytest.mark.parametrize("model", [lambda: linear(Y), hierarchy], ids=["mixture", "chains"])
def test_ctrl_c_in_the_pilot_keeps_its_solves(model, tmp_path, monkeypatch):
    unbroken = fit(model)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="no answer yet"):
        interrupting(patch, lambda progress: progress.solves > 2500)
        fit(model, checkpoint=tmp_path)
    assert list(tmp_path.glob("journal-*"))
    assert not (tmp_path / "plan.npz").exists()
    assert_same(fit(model, checkpoint=tmp_path), unbroken)
    assert not [*tmp_path.glob("journal-*"), *tmp_path.glob("pilot-*")]


def test_a_black_box_repeats_few_solves_after_ctrl_c(tmp_path):
    calls, stop = [], [0]

    def solver(x, level):
        calls.append(x)
        if len(calls) == stop[0]:
            raise KeyboardInterrupt
        return gain(level) * x

    run = partial(fit, through(mismc.black_box(solver, ())), Y, spot_check=0, emulate=False)
    unbroken, total = run(), len(calls)
    calls.clear()
    stop[0] = 500
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path)
    assert_same(run(checkpoint=tmp_path), unbroken)
    assert len(calls) < total + 200


@pytest.mark.parametrize("reference", ["mixture", "chains"])
def test_ctrl_c_in_the_first_round_leaves_the_answer_of_the_probes(reference, monkeypatch, request):
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(x, 1.0), obs=Y)
        numpyro.deterministic("forecast", x + 4.0 ** -mismc.level("z"))

    if reference == "chains":
        request.getfixturevalue("no_mixture")
    interrupting(monkeypatch, lambda progress: progress.stage == "sampling")
    with pytest.warns(mismc.MISMCWarning, match="Ctrl-C|interrupt"):
        result = fit(model, tol=0.002)
    assert result["increments"].attrs["reference"] == reference
    assert result["increments"]["particles"].max() <= 1024
    assert_matches(result, LINEAR | {"forecast": LINEAR["x"]}, {"forecast": LINEAR["x"] + 1})


def test_ctrl_c_during_the_draws_keeps_the_estimate(monkeypatch):
    interrupting(monkeypatch, lambda progress: progress.stage == "drawing")
    with pytest.warns(mismc.MISMCWarning, match="lacks 4,000 of its 4,000 draws"):
        model = through(mismc.black_box(lambda x, v: gain(v) * x, ()))
        result = fit(model, Y, draws=4000, emulate=False)
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)


def test_a_cluster_with_no_workers_does_not_outlast_max_time():
    with (
        LocalCluster(n_workers=0, **CLUSTER) as cluster,
        Client(cluster) as client,
        pytest.raises(mismc.MISMCError, match=r"`max_time` ran out.*worker"),
    ):
        fit(through(mismc.black_box(slow, ())), Y, executor=client, max_time=1)


def test_a_solver_that_kills_its_dask_workers_is_named():
    box = mismc.black_box(lambda x, level: os._exit(1), (), on_error="raise")
    with (
        LocalCluster(n_workers=1, scheduler_kwargs={"allowed_failures": 0}, **CLUSTER) as cluster,
        Client(cluster) as client,
        pytest.raises(mismc.MISMCError, match="killed every Dask worker"),
    ):
        fit(through(box), Y, executor=client)


def test_extra_groups_are_solved_on_the_workers(monkeypatch):
    threads, predict = [], Solver.predict
    monkeypatch.setattr(
        Solver,
        "predict",
        lambda *args: threads.append(threading.current_thread()) or predict(*args),
    )
    fit(linear, Y, draws=40, extra_groups=["log_likelihood", "prior_predictive"])
    assert len(threads) > 2
    assert threading.current_thread() not in threads


def test_overlapping_fits_restore_blas():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        first, second = single_threaded_blas(), single_threaded_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert 1 in threads()
        second.__exit__(None, None, None)
        assert threads() == {2}


def test_a_pilots_forecast_is_a_least_time_and_max_time_does_not_hide_it():
    state = progress.Progress()
    state.phase("pilot")
    state.expect(1001.0, False, 1.0)
    state.speed.seconds, state._stage_began, state.time_limit = lambda cost: cost, 0.0, 60.4
    assert re.search(r"at least 17 min left, but (59|60) s of max_time", state.text())


@pytest.mark.parametrize(("parallel", "expected"), [(False, 2), (True, 1)])
def test_a_black_box_that_runs_alone_has_the_users_blas_threads(parallel, expected):
    def solver(x, level):
        return min(own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas")

    model = through(mismc.black_box(solver, (), parallel=parallel))
    with threadpool_limits(2, "blas"), running(model, (Y,), None, None, False) as runner:
        (seen,) = runner.gather([Task(solve_call, ((0,), 0, np.zeros(1)))])
    assert seen.item() == expected
