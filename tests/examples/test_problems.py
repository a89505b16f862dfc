"""The example problems against their continuum values. The start level's answer must fail."""

import runpy
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats
from scipy.special import logsumexp

import numpyro_mismc as mismc
from models import elliptic_2d
from models.support.catalogue import problem, simulated_readings, theis
from models.support.truths import TRUTHS
from tests.support import assert_matches, failed_checks, fit, fit_quietly, start_level_answer


def pumping_truth():
    """Theis' solution on a grid that holds all the posterior mass."""
    distance, time, drawdown = simulated_readings()
    axes = [
        np.log(c) + np.linspace(-w, w, 61) for c, w in ((465, 0.2), (1.8e-4, 0.75), (0.05, 0.7))
    ]
    t, s, noise = np.meshgrid(*axes, indexing="ij", sparse=True)
    misfit = (
        (theis(np.exp(t)[..., None], np.exp(s)[..., None], distance, time) - drawdown) ** 2
    ).sum(-1)
    log = -misfit / (2 * np.exp(2 * noise)) - len(time) * (noise + np.log(2 * np.pi) / 2)
    for value, centre, sd in ((t, 300, 1.5), (s, 1e-4, 2), (noise, 0.05, 1)):
        log = log + stats.norm.logpdf(value, np.log(centre), sd)
    weights = np.exp(log - logsumexp(log))
    return {
        "transmissivity": (np.sum(weights * np.exp(t)), 1e-3),
        "storativity": (np.sum(weights * np.exp(s)), 1e-9),
        "log_evidence": (logsumexp(log) + sum(np.log(a[1] - a[0]) for a in axes), 1e-4),
    }


CASES = {
    "toy_1d": {"phi": 1e-4},
    "elliptic_2d": {"phi": 1e-3},
    "elliptic_2d_sharp": {"phi": 3e-3},
    "pumping_test": {"transmissivity": 0.3},
    "elliptic_1d": {"phi": 0.01},
    "pines_cox": {"phi": 8e-5},
    "pines_density": {"phi": 6e-4},
    "pines_smooth": {"phi": 0.45},
    "heat_spde": {"phi": 1.5e-4},
    "random_pde_2d": {"phi": 1e-3},
}


@pytest.mark.parametrize("name", CASES)
def test_problem(name):
    model, *data = problem(name)
    if name.startswith("pines"):  # from a start whose answer a quick fit can tell from the truth
        data.append(1 if name == "pines_smooth" else 2)
    result = fit_quietly(model, *data, tol=CASES[name])
    increments = result["increments"]
    assert failed_checks(result) == ({"canonical_rate"} if name == "heat_spde" else set())
    truth = pumping_truth() if name == "pumping_test" else TRUTHS[name]
    assert_matches(result, truth, unlike=start_level_answer(model, data, CASES[name]))
    if name == "elliptic_2d_sharp":
        assert (increments["start"] > 2).all()
    if name == "heat_spde":
        assert increments["canonical"].values.tolist() == [0, 1]
        assert mismc.summary(result)["bias"]["phi"] > 0
    if name == "pines_cox":
        assert (abs(increments["variance_rate"] - 1.6) < 4 * increments["variance_rate_se"]).all()


def test_random_pde_3d():
    model, tol = problem("random_pde_3d")[0], {"phi": 3e-3}
    coarse = start_level_answer(model, [], tol)
    for method in ("rmismc", mismc.MISMC(index_set="total_degree")):
        result = fit(model, tol=tol, method=method)
        assert np.hypot(*result["estimates"]["phi"].sel(stat=["mcse", "bias"]).values) <= 3e-3
        assert (result["increments"]["moves"] == 0).all()
        assert_matches(result, TRUTHS["random_pde_3d"], unlike=coarse)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [(4, [1.535359, 1.511583, 1.652083, 1.647539]), (64, [1.445235, 1.424163, 1.551246, 1.546022])],
)
def test_the_elliptic_solver(cells, expected):
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            elliptic_2d.solve(np.array([0.4, 0.1]), cells, cells), expected, atol=1e-6
        )


def test_the_elliptic_solver_has_the_right_gradient():
    with jax.enable_x64(True):
        check_grads(lambda x: elliptic_2d.solve(x, 8, 4), (np.array([0.4, 0.1]),), 1, ["rev"])


def test_an_example_runs_from_the_command_line(tmp_path):
    command = [sys.executable, "-m", "models.toy_1d", "--plot", str(tmp_path / "toy.png")]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "phi" in output
    assert "0.267" in output
    assert (tmp_path / "toy.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_the_theophylline_command(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--tol", "0.05", "--plot", str(tmp_path / "fit.png")])
    runpy.run_module("models.theophylline", run_name="__main__")
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("sigma"))
    mean, _, mcse, _ = map(float, row.split()[1:])
    assert abs(mean - 0.7148) < 4 * mcse < 0.012
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_the_elliptic_solver_is_the_same_by_fft(monkeypatch):
    with jax.enable_x64(True):
        x, solve = jax.numpy.array([0.4, 0.1]), elliptic_2d.solve.__wrapped__
        by_matrix = solve(x, 16, 8)
        monkeypatch.setattr(elliptic_2d, "LARGEST_MATRIX", 4)
        np.testing.assert_allclose(solve(x, 16, 8), by_matrix, rtol=1e-12)
