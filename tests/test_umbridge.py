"""The adapter, against a real server."""

import socket
import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_mismc as mismc

from .support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit, gain


@pytest.fixture
def server():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "tests.umbridge_server", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            process.url = f"http://127.0.0.1:{port}"
            mismc.umbridge_model(process.url, retries=7)  # the retries wait for it to start
            yield process
        finally:
            process.kill()


def model(solve):
    x = numpyro.sample("x", dist.Normal())
    numpyro.sample("y", dist.Normal(solve(x, level=mismc.level("z")), 1.0), obs=Y)


def test_a_fit_through_the_server(server):
    solve = mismc.umbridge_model(server.url)
    assert_matches(fit(model, solve, tol=0.03), LINEAR, unlike=LINEAR_COARSE)
    assert jax.grad(lambda x: solve(x, level=1)[0])(2.0) == pytest.approx(gain(1))


def test_a_solve_that_raises_on_the_server_is_rejected(server):
    solve = mismc.umbridge_model(server.url, config={"fail_above": 1.0})
    assert np.isnan(solve(2.0, level=0)).all()
    assert solve(0.5, level=0) == pytest.approx(0.65)


def test_a_server_that_goes_down_is_an_error(server):
    solve = mismc.umbridge_model(server.url, retries=1)

    def dying(x, level):
        result = solve(x, level=level)
        if level == 1:  # both levels of the first increment are traced, and nothing is solved yet
            server.kill()
            server.wait()
        return result

    with pytest.raises(mismc.MISMCError, match="failed 2 times in a row"):
        fit(model, dying)


def test_time_outs_and_wrong_requests(server):
    with pytest.raises(mismc.MISMCError, match="no answer in 1 s"):
        fit(model, mismc.umbridge_model(server.url, config={"sleep": 60}, timeout=1.0, retries=0))
    with pytest.raises(mismc.MISMCError, match=r"backward.*\['forward'\]"):
        mismc.umbridge_model(server.url, "backward")
    solve = mismc.umbridge_model(server.url)
    with pytest.raises(mismc.MISMCError, match=r"sizes \[1\], but got 2"):
        fit(model, lambda x, level: solve(x * np.ones(2), level=level))
