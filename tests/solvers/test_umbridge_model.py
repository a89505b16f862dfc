"""The adapter, against a real server."""

import base64
import http.server
import json
import socket
import subprocess
import sys
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_mismc as mismc
from numpyro_mismc.solvers.umbridge_model import Server
from tests.support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit, gain, linear_truth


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
    assert_matches(fit(model, solve, tol=0.04), LINEAR, unlike=LINEAR_COARSE)
    assert jax.grad(lambda x: solve(x, level=1)[0])(2.0) == pytest.approx(gain(1))


def test_a_fidelity_that_counts_down_to_the_finest(server):
    solve = mismc.umbridge_model(server.url)

    def counting_down():
        fidelity = 3 - mismc.level("mesh", finest=3)
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(solve(x, level=fidelity), 1.0), obs=Y)

    assert_matches(fit(counting_down, tol=0.03), LINEAR_COARSE, unlike=linear_truth(Y, gain(3)))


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


def test_invalid_output_follows_on_error_and_numpy_numbers_are_sent(server):
    config = {"short_above": np.float32(1.0)}
    solve = mismc.umbridge_model(server.url, config=config)
    assert np.isnan(solve(2.0, level=np.int64(0))).all()
    assert solve(0.5, level=np.int64(0)) == pytest.approx(0.65)
    with pytest.raises(mismc.MISMCError, match="InvalidOutput"):
        fit(model, mismc.umbridge_model(server.url, config=config, on_error="raise"))


def test_time_in_the_servers_queue_is_not_a_time_out(server):
    remote = Server(server.url, "forward", {"sleep": 0.3}, timeout=1.5, retries=0)
    remote.sizes({"level": 0})
    with ThreadPoolExecutor(32) as pool:  # eight rounds of its four workers
        answers = list(pool.map(lambda x: remote(np.array([x]), {"level": 0})[0], np.arange(32.0)))
    np.testing.assert_allclose(answers, gain(0) * np.arange(32))


@pytest.fixture
def gateway(server, monkeypatch):
    """A proxy before the real server. It turns away the solves that its `busy` picks."""
    monkeypatch.setattr("numpyro_mismc.solvers.umbridge_model.FIRST_PAUSE", 1e-4)

    class Proxy(http.server.BaseHTTPRequestHandler):
        def forward(self):
            sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, body = 503, proxy.page
            if self.path != "/Evaluate" or not proxy.busy():
                with urllib.request.urlopen(server.url + self.path, sent or None) as response:
                    status, body = response.status, response.read()
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_POST = forward

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        proxy.url = f"http://127.0.0.1:{proxy.server_port}"
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        yield proxy
        proxy.shutdown()


@pytest.mark.parametrize("page", [b"<html>Unavailable</html>", b'{"error": {"type": "Busy"}}'])
def test_a_busy_gateway_is_never_zero_likelihood(gateway, page):
    rng = np.random.default_rng(0)
    gateway.page, gateway.busy = page, lambda: rng.random() < 1 / 3
    solve = mismc.umbridge_model(gateway.url, retries=20)
    result = fit(mismc.at_level(model, z=12), solve, tol=0.05)
    assert_matches(result, LINEAR, unlike={"log_evidence": LINEAR["log_evidence"] + np.log(8 / 9)})
    gateway.busy = lambda: True
    with pytest.raises(mismc.MISMCError, match=r"failed 3 times in a row \(status 503"):
        fit(model, mismc.umbridge_model(gateway.url, retries=2))


def test_a_job_that_a_load_balancer_loses_is_no_failed_solve_and_no_password_is_shown():
    seen = set()
    replies = {
        "/Info": {"protocolVersion": 1.0, "models": ["forward"]},
        "/ModelInfo": {"support": {"Evaluate": True}},
        "/InputSizes": {"inputSizes": [1]},
        "/OutputSizes": {"outputSizes": [1]},
    }

    class Balancer(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            seen.add(self.headers["Authorization"])
            self.send_response(200 if self.path in replies else 500)
            self.send_header("EXCEPTION_WHAT", "POST Evaluate failed with error type 'Read'")
            self.end_headers()
            self.wfile.write(json.dumps(replies.get(self.path, "")).encode())

        do_GET = do_POST

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Balancer) as balancer:
        threading.Thread(target=balancer.serve_forever, daemon=True).start()
        solve = mismc.umbridge_model(
            f"http://me:s%40fe@127.0.0.1:{balancer.server_port}", retries=1
        )
        with pytest.raises(
            mismc.MISMCError, match=r"2 times in a row.*error type 'Read'"
        ) as raised:
            solve(0.5)
        balancer.shutdown()
    assert "me:" not in str(raised.value)
    assert seen == {"Basic " + base64.b64encode(b"me:s@fe").decode()}
