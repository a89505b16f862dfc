"""One seed gives the same numbers wherever the batches run."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from distributed import Client, LocalCluster

import numpyro_mismc as mismc
from numpyro_mismc.execution.progress import Progress
from numpyro_mismc.execution.worker import Parcel
from tests.solvers.test_black_box import through
from tests.support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit


def closure(kind):
    """Defined in a function, as in a notebook, so that it must travel by value."""
    y = Y.copy()

    def scale(x, level):
        return (1 + 0.3 * 4.0**-level) * x

    solve = mismc.black_box(scale, ()) if kind == "black box" else scale

    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(solve(x, mismc.level("z")), 1.0), obs=y)

    return model


OPTIONS = {
    "compiled": {"tol": {"x": 7e-4}, "draws": 40, "method": mismc.RMISMC(quasi_random=False)},
    "black box": {"draws": 40},
}


@pytest.fixture(scope="module", params=OPTIONS)
def same_on(request):
    def run(executor):
        return fit(closure(request.param), executor=executor, **OPTIONS[request.param])

    with ThreadPoolExecutor(1) as one:
        expected = run(one)
    assert_matches(expected, LINEAR, unlike=LINEAR_COARSE)

    def check(executor):
        found = run(executor)
        for name in ("estimates", "evidence", "increments", "posterior"):
            assert found[name].equals(expected[name]), name

    return check


def test_two_threads(same_on):
    with ThreadPoolExecutor(2) as pool:
        same_on(pool)


def test_a_process_pool_gets_the_model_once(same_on):
    carried = []

    class Counting(ProcessPoolExecutor):
        def submit(self, run, function, problem, *args):
            assert isinstance(problem, Parcel)
            carried.append(problem.content is not None)
            return super().submit(run, function, problem, *args)

    with Counting(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        same_on(pool)
    assert sum(carried) < len(carried) / 2


def test_a_dask_cluster_even_when_a_worker_is_killed(same_on, monkeypatch):
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        victims, advance = [next(iter(client.run(os.getpid).values()))], Progress.advance

        def kill_once(self, *args, **kwargs):
            if victims and self.total:  # a batch of the run proper has just come back
                os.kill(victims.pop(), signal.SIGKILL)
            advance(self, *args, **kwargs)

        monkeypatch.setattr(Progress, "advance", kill_once)
        same_on(client)
        assert not victims


def test_a_forking_pool_and_an_unpicklable_model_are_refused():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(mismc.MISMCError, match="spawn"),
    ):
        fit(closure("compiled"), executor=pool)
    lock = threading.Lock()

    def model():
        with lock:
            numpyro.sample("x", dist.Normal(np.zeros(1)))

    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(mismc.MISMCError, match="cannot be sent"),
    ):
        fit(model, executor=pool)


def test_an_adaptive_dask_cluster_is_shown_all_the_work_and_finished_solves_are_kept(tmp_path):
    def solver(x, level):
        with open(tmp_path / "log", "a") as log:
            print(x, file=log)
        time.sleep(0.1)
        if len((tmp_path / "log").read_text().split()) == 14:
            os.kill(os.getpid(), signal.SIGINT)  # the workers are threads of this process
            time.sleep(1)
        return x

    box, waiting = mismc.black_box(solver, (), store=tmp_path / "db", on_error="raise"), []
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with (
        LocalCluster(processes=False, **options) as cluster,
        Client(cluster) as client,
    ):
        submit = client.submit
        client.submit = lambda *a, **k: waiting.append(len(client.futures)) or submit(*a, **k)
        with pytest.raises(KeyboardInterrupt):
            fit(through(box), Y, executor=client)
        time.sleep(3)
    assert max(waiting) >= 12
    logged = set(map(float, (tmp_path / "log").read_text().split()))
    assert logged == set(mismc.read_solves(tmp_path / "db")["inputs"])
