"""Whole fits that no mixture can serve, so that chains are the reference."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from benchmarks.generator import generate
from models import membrane
from models.support.catalogue import problem
from models.support.truths import FIELD_TRUTHS
from numpyro_mismc.execution import runner
from numpyro_mismc.execution.worker import numerics
from numpyro_mismc.references.chains import sampler as chain_sampler
from numpyro_mismc.references.chains.warmup import equilibrated
from numpyro_mismc.smc.kernels import KERNELS
from tests.support import (
    assert_matches,
    assert_same,
    fit,
    fit_quietly,
    gain,
    start_level_answer,
)

pytestmark = pytest.mark.usefixtures("no_integration")

READINGS = np.linspace(-5, 30, 8)


def hierarchy(finest=None):
    """Non-centred, under data that pin down every group: a thin, curved ridge."""
    factor = gain(mismc.level("z", finest=finest))
    scale = numpyro.sample("scale", dist.HalfNormal(20))
    effects = numpyro.sample("effects", dist.Normal().expand([8]))
    numpyro.deterministic("first", scale * effects[0])
    numpyro.sample("y", dist.Normal(factor * scale * effects, 1.0), obs=READINGS)
    return scale


def hierarchy_truth(factor=1.0, wall=200.0, power=0.0):
    scale = (np.arange(40_000) + 0.5) * wall / factor / 40_000
    variance = (factor * scale) ** 2 + 1
    density = stats.halfnorm.pdf(scale, scale=20) * scale**power
    density *= stats.norm.pdf(READINGS, 0, np.sqrt(variance)[:, None]).prod(axis=1)
    values = {"scale": scale, "first": factor * scale**2 / variance * READINGS[0]}
    means = {name: np.average(v, weights=density) for name, v in values.items()}
    return means | {"log_evidence": np.log(density.sum() * (scale[1] - scale[0]))}


TRUTH, COARSE = hierarchy_truth(), hierarchy_truth(gain(0))


def by_chains(model, *data, **options):
    result = fit(model, *data, **options)
    assert result["increments"].attrs["reference"] == "chains"
    return result


def test_a_goal_under_the_rounding_error_ends_with_a_warning():
    def model():
        hierarchy()
        numpyro.factor("constant", -1e14)  # whose last place is 0.016, beside a goal of 0.05

    with pytest.warns(mismc.MISMCWarning, match="`tol` is unmet.*'log_evidence'.*rounding"):
        result = by_chains(model, max_time=120)
    assert_matches(result, {"scale": TRUTH["scale"]}, unlike={"scale": COARSE["scale"]})


@pytest.mark.parametrize("name", ["theophylline", "sde", "deblur", "deblur_signed"])
def test_field_problem(name):
    model, *data = problem(name)
    result = by_chains(model, *data, tol=0.04)
    assert_matches(result, FIELD_TRUTHS[name](), unlike=start_level_answer(model, data, 0.05))
    assert result["increments"]["r_hat"].max() < 1.1


@pytest.mark.parametrize("key", [100, 122], ids=["first bridges far too low", "scattered"])
def test_a_mode_that_the_other_modes_rescaling_misjudges_is_kept(key):
    (model, *data), truth = problem("deblur_signed"), FIELD_TRUTHS["deblur_signed"]()
    result = by_chains(model, *data, tol=0.1, rng_key=key)
    assert_matches(result, truth, unlike={"amp": 1.287})
    assert_matches(result, truth, unlike=start_level_answer(model, data, 0.1))


def test_the_membrane_solver_gives_the_benchmarks_readings():
    theta = np.ones((8, 8))
    theta[1:3, 1:3], theta[5:7, 5:7] = 0.1, 10.0  # from which they were made, on a far finer mesh
    with numerics():
        errors = [
            np.abs(membrane.solve(theta.ravel(), n) - membrane.read_readings()) for n in (16, 64)
        ]
    assert errors[1].mean() < errors[0].mean() / 4 < 0.005


@pytest.mark.parametrize("seed", [1, 8, 26], ids=lambda seed: generate(seed).describe())
def test_generated_problem(seed):
    generated = generate(seed)
    coarse = start_level_answer(generated.model, [], 0.05)
    assert_matches(fit(generated.model), generated.truth(), unlike=coarse)


def test_noise_that_may_vanish_is_followed_into_the_neck_or_warned_of(monkeypatch):
    generated = replace(generate(1074), errors=())  # 82 readings of 125 latents
    truth = generated.truth()
    short = {"log_evidence": truth["log_evidence"] - 0.1}  # without the narrowest tenth of the mass
    assert_matches(fit(generated.model, tol=0.03), truth, unlike=short)
    # With rough axes, no ledges and little time, the chains stop short.
    monkeypatch.setattr("numpyro_mismc.references.chains.modes.with_ledges", lambda *own: own[1:2])
    monkeypatch.setattr("numpyro_mismc.smc.straightening._conditional_axes", lambda *_: [])
    hurried = partial(equilibrated, last=12)
    monkeypatch.setattr("numpyro_mismc.references.chains.modes.equilibrated", hurried)
    found = mismc.diagnose(fit_quietly(generated.model, num_particles=256))
    assert "do not cover the range of 'noise'" in found["funnel"]


def vague_regression(size):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((60, size))
    y = x @ np.arange(size) + 0.5 * rng.standard_normal(60)

    def model():
        b = numpyro.sample("b", dist.Normal(0, 10).expand([size]))
        numpyro.sample("y", dist.Normal(x @ b, numpyro.sample("sigma", dist.HalfNormal(10))), obs=y)

    sigma, step = np.linspace(0.2, 1.5, 400, retstep=True)
    log = [
        stats.multivariate_normal.logpdf(y, cov=100 * x @ x.T + s**2 * np.eye(60)) for s in sigma
    ]
    density = np.exp(log) * stats.halfnorm.pdf(sigma, scale=10)
    truth = {"sigma": sigma @ density / density.sum(), "log_evidence": np.log(density.sum() * step)}
    return model, truth


@pytest.mark.parametrize("size", [6, 10])
def test_a_regression_under_vague_priors(size):
    model, truth = vague_regression(size)
    assert_matches(fit(model), truth, unlike={"sigma": 1.2})


@pytest.mark.parametrize(
    "method",
    ["mismc", "smc", "umimc", mismc.RMISMC(allocation="multinomial"), mismc.UMIMC(coupled=True)],
    ids=str,
)
def test_each_method(method):
    assert_matches(by_chains(hierarchy, method=method), TRUTH, unlike=COARSE)


def test_a_fixed_budget_and_a_finest_level():
    result = by_chains(hierarchy, 1, num_particles=20_000)
    assert 16_000 < result["increments"]["particles"].sum() < 21_000
    assert_matches(result, hierarchy_truth(gain(1)), unlike=TRUTH)


def test_a_wall_that_moves_with_the_level(no_mixture):
    def model():
        scale = mismc.at_level(hierarchy, z=20)()
        numpyro.factor("wall", jnp.where(gain(mismc.level("w", 1)) * scale < 16, 0.0, -jnp.inf))

    result = by_chains(model, method=mismc.RMISMC(raise_start=False))
    assert_matches(result, hierarchy_truth(wall=16.0), unlike=hierarchy_truth(wall=16 / gain(1)))


@pytest.mark.parametrize("kernel", ["nuts", "rwm"])
def test_a_named_kernel_moves_the_chains(kernel, monkeypatch):
    model, *data = problem("deblur")
    calls, move = [], KERNELS[kernel].move
    monkeypatch.setattr(KERNELS[kernel], "move", lambda *args: calls.append(1) or move(*args))
    result = by_chains(model, *data, kernel=kernel, tol=0.1)
    assert result["increments"].attrs["kernel"] == kernel
    assert len(calls) >= result["increments"]["islands"].max() / 64
    assert_matches(result, FIELD_TRUTHS["deblur"](), unlike=start_level_answer(model, data, 0.05))


def test_tens_of_latents_without_a_gradient():
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((40, 24)) * np.geomspace(1, 0.05, 24)
    y = matrix @ rng.standard_normal(24) + 0.05 * rng.standard_normal(40)
    box = mismc.black_box(lambda x, level: gain(level + 3) * x @ matrix.T, 40, batched=True)

    def model():
        x = numpyro.sample("x", dist.Normal().expand([24]))
        numpyro.sample("y", dist.Normal(box(x, mismc.level("z")), 0.05), obs=y)

    def exact(factor):
        covariance = factor**2 * matrix @ matrix.T + 0.05**2 * np.eye(40)
        means = factor * matrix.T @ np.linalg.solve(covariance, y)
        return {
            "x[0]": means[0],
            "log_evidence": stats.multivariate_normal.logpdf(y, cov=covariance),
        }

    assert_matches(fit(model, tol=0.04), exact(1.0), unlike=exact(gain(3)))


@pytest.mark.parametrize("penalty", [40.0, np.inf])
def test_a_mode_that_the_first_levels_suppress_is_found(penalty):
    def model():
        level = mismc.level("z")
        mismc.at_level(hierarchy, z=level + 3)()
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("square", dist.Normal(x**2, 0.05), obs=1.0)
        numpyro.factor("coarse", jnp.where((x > 0) & (level < 2), -penalty, 0.0))

    assert_matches(by_chains(model, tol=0.03), {"x": 0.0}, unlike={"x": -1.0})


def test_draws_come_from_the_level_that_they_name():
    def model():
        mismc.at_level(hierarchy, z=9)()
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("more", dist.Normal(x, 1.0), obs=0.6 * mismc.level("step", finest=1))

    result = by_chains(model, draws=2000, method=mismc.RMISMC(raise_start=False))
    posterior = result["posterior"]
    assert posterior.attrs["level"] == "step=1"
    assert posterior["effects"].shape == (4, 500, 8)
    row = az.summary(result, var_names=["x"], round_to=6).iloc[0]
    assert abs(row["mean"] - 0.3) < 4 * row["mcse_mean"] < 0.3  # the start level's mean is 0
    assert len(np.unique(posterior["x"])) > 0.9 * 2000


def test_the_numbers_are_the_same_on_every_executor(monkeypatch):
    monkeypatch.setattr(runner, "REMOTE_PIECE_COST", 0)  # so that even these solves travel
    options = {"tol": 0.05, "draws": 40}
    with ThreadPoolExecutor(1) as one:
        expected = by_chains(hierarchy, 2, executor=one, **options)
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        for executor in (None, pool):
            found = fit(hierarchy, 2, executor=executor, **options)
            assert_same(found, expected)
            assert found["posterior"].equals(expected["posterior"])


@pytest.fixture
def segments(monkeypatch):
    seen, run = [], chain_sampler.advance
    monkeypatch.setattr(chain_sampler, "advance", lambda *args: seen.append(1) or run(*args))
    return seen


def test_a_checkpoint_resumes_and_extends(tmp_path, segments):
    unbroken = by_chains(hierarchy, draws=40)
    assert_same(fit(hierarchy, checkpoint=tmp_path), unbroken)
    min(tmp_path.glob("stretch-*")).unlink()
    segments.clear()
    resumed = fit(hierarchy, checkpoint=tmp_path, draws=40)
    assert len(segments) == 1
    assert_same(resumed, unbroken)
    assert resumed["posterior"].equals(unbroken["posterior"])
    assert_matches(fit(hierarchy, checkpoint=tmp_path, tol=0.01), TRUTH, unlike=COARSE)
