"""Black boxes with hundreds of inputs, against closed forms and an independent chain."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import numpyro_mismc as mismc
from numpyro_mismc.references.emulation.solves import Solves
from tests.support import assert_matches, failed_checks, fit, fit_quietly

CELLS, NOISE = 300, 0.02
PLACES = (np.arange(CELLS) + 0.5) / CELLS
ROOT = np.linalg.cholesky(np.exp(-np.abs(PLACES[:, None] - PLACES) / 0.2))
BLUR = np.exp(-0.5 * ((np.linspace(0.1, 0.9, 6)[:, None] - PLACES) / 0.06) ** 2)
BLUR /= BLUR.sum(axis=1, keepdims=True)
READINGS = np.array([1.2, 0.3, -0.8, -1.1, 0.4, 1.5])


def model(solver, *levels):
    z = numpyro.sample("z", dist.Normal().expand([CELLS]))
    predicted = solver(numpyro.deterministic("field", ROOT @ z), *map(mismc.level, levels))
    numpyro.sample("y", dist.Normal(predicted, NOISE), obs=READINGS)


def bent(field, level=np.inf):
    """A blur plus the square of a wave, which no line learns. Its error is of order 2."""
    wave = np.sin(60 * PLACES) @ field / CELLS
    return (1 + 0.5 * 4.0**-level) * (BLUR @ field) + 10 * wave**2


def exact(gain=1.0, bend=10.0):
    """The field's mean and sd. Given the wave's value it is Gaussian, so one grid is enough."""
    rows, prior = np.vstack([gain * BLUR, np.sin(60 * PLACES) / CELLS]), ROOT @ ROOT.T
    joint = rows @ prior @ rows.T + np.diag([NOISE**2] * 6 + [0.0])
    waves = np.linspace(-6, 6, 2001)[:, None] * joint[-1, -1] ** 0.5
    seen = np.hstack([READINGS - bend * waves**2, waves])
    weights = np.exp(-np.sum(seen * np.linalg.solve(joint, seen.T).T, axis=1) / 2)
    factor = np.linalg.solve(joint, rows @ prior)
    mean = np.average(means := seen @ factor, 0, weights)
    within = np.diag(prior - prior @ rows.T @ factor)
    return mean, np.sqrt(within + np.average((means - mean) ** 2, 0, weights))


def judged(result, truth, unlike):
    """The error and the stated error, as root mean squares in posterior sds."""
    (found, spread, mcse, bias), (mean, sd) = result["estimates"]["field"].values, truth
    error, stated, wrong = (
        np.sqrt(np.mean((own / sd) ** 2))
        for own in (found - mean, np.hypot(mcse, bias), unlike - mean)
    )
    assert error < 2.5 * stated < wrong  # the mean square has about ten degrees of freedom
    assert np.mean(spread / sd) == pytest.approx(1, abs=0.05)
    return error, stated


def test_a_small_budget_gives_the_continuum_with_a_measured_bias():
    with pytest.warns(mismc.MISMCWarning, match="the emulator's own|`tol` is unmet"):
        result = fit(model, mismc.black_box(bent, 6), "grid", max_solves=400, draws=200)
    _, stated = judged(result, exact(), unlike=exact(gain=1.5)[0])
    assert stated < 0.15
    assert result["solves"]["solves"].sum() <= 400
    assert np.isfinite(result["evidence"]["log_evidence"]).all()
    assert "uncorrected" in failed_checks(result)
    assert result["posterior"].sizes["draw"] == 50


def test_a_gain_that_follows_the_field_moves_the_posterior():
    """Where the gain is low, more fields fit the data. No line can show that."""
    shape = np.cos(12 * PLACES) / np.linalg.norm(np.cos(12 * PLACES) @ ROOT)
    shape -= np.linalg.lstsq((BLUR @ ROOT).T, shape @ ROOT)[0] @ BLUR  # which no reading sees
    shape /= np.linalg.norm(shape @ ROOT)
    solver = mismc.black_box(lambda x: READINGS + np.exp(0.1 * shape @ x) * (BLUR @ x), 6)

    def with_wave():
        field = ROOT @ numpyro.sample("z", dist.Normal().expand([CELLS]))
        numpyro.deterministic("wave", shape @ field)
        numpyro.sample("y", dist.Normal(solver(field), NOISE), obs=READINGS)

    waves, signal = np.linspace(-7, 7, 281), BLUR @ ROOT @ (BLUR @ ROOT).T
    spreads = np.exp(0.2 * waves)[:, None] * np.linalg.eigvalsh(signal) + NOISE**2
    weights = special.softmax(stats.norm.logpdf(waves) - np.log(spreads).sum(axis=1) / 2)
    result = fit_quietly(with_wave, max_solves=400, draws=0)
    assert_matches(result, {"wave": weights @ waves}, unlike={"wave": 0.0})


def test_the_jacobian_of_a_linear_solver_lets_weights_correct_it():
    solver = mismc.black_box(lambda field: BLUR @ field, 6, jacobian=lambda field: BLUR)
    result = fit(model, solver, tol=0.1)
    judged(result, exact(bend=0.0), unlike=np.zeros(CELLS))
    assert result["solves"].attrs["emulator"] == "used"
    assert result["solves"]["solves"].sum() < CELLS


def test_failed_solves_among_many_inputs_are_survived():
    solver = mismc.black_box(lambda field: bent(field) + (np.nan if field[0] < -1.5 else 0), 6)
    judged(fit_quietly(model, solver, max_solves=300), exact(), unlike=np.zeros(CELLS))


def test_batches_fill_the_workers(monkeypatch):
    class Enough(Exception):
        pass

    def learn(self, requests, *rest, original=Solves.learn):
        sizes.append(len(requests[0].z))
        if len(sizes) == 2:
            raise Enough
        original(self, requests, *rest)

    sizes = []
    monkeypatch.setattr(Solves, "learn", learn)
    with ThreadPoolExecutor(70) as pool, pytest.raises(Enough):
        fit(model, mismc.black_box(bent, 6), executor=pool)
    assert sizes == [70, 70]


def test_too_many_inputs_are_refused_before_any_solve():
    def huge():
        z = numpyro.sample("z", dist.Normal().expand([100_001 + mismc.level("cells")]))
        numpyro.sample("y", dist.Normal(mismc.black_box(calls.append, ())(z)), obs=0.0)

    calls = []
    with pytest.raises(mismc.MISMCError, match="100,001 inputs, and the limit is 100,000"):
        fit(huge)
    assert not calls


def test_a_region_where_the_solver_fails_holds_no_draws():
    """It fails on half of a Gaussian posterior, whose other half has a known mean."""
    prior, (mean, sd), k = ROOT @ ROOT.T, exact(bend=0.0), CELLS // 2
    seen = BLUR @ prior
    with_k = prior[k] - seen[:, k] @ np.linalg.solve(seen @ BLUR.T + NOISE**2 * np.eye(6), seen)
    shift = with_k / sd[k] * (2 / np.pi) ** 0.5
    solver = mismc.black_box(lambda field: BLUR @ field + (np.nan if field[k] > mean[k] else 0), 6)
    result = fit_quietly(model, solver, max_solves=600, draws=200)
    found, _, mcse, bias = result["estimates"]["field"].values[:, k]
    assert abs(found - (mean - shift)[k]) < 4 * np.hypot(mcse, bias) < shift[k]
    assert (result["posterior"]["field"].values[..., k] > mean[k]).mean() < 0.1


def test_a_field_whose_modes_grow_gets_a_finite_bias():
    def growing():
        count = CELLS * 2 ** mismc.level("modes")
        modes = numpyro.sample("modes", dist.Normal().expand([count]))
        first = numpyro.deterministic("first", modes[0])
        solver = mismc.black_box(lambda v: v[0] + v[1:] ** 2 @ np.arange(2.0, count + 1) ** -2, ())
        numpyro.sample("y", dist.Normal(solver(modes.at[0].set(first)), 0.1), obs=2.0)

    rng = np.random.default_rng(0)
    rest = rng.standard_normal((20_000, 199)) ** 2 @ np.arange(2.0, 201) ** -2 + 1 / 200
    truth = np.average(2 - rest, 0, np.exp(-((2 - rest) ** 2) / 2.02)) / 1.01
    result = fit_quietly(growing, max_solves=300)
    assert np.isfinite(mismc.summary(result)["bias"]).all()
    assert_matches(result, {"first": (truth, 0.02)}, unlike={"first": -3.0})
