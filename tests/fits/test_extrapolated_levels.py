"""Whole fits whose levels are extrapolated. Their cheap solvers are taken to be dear."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from numpyro_mismc.execution.session import running
from numpyro_mismc.model.extrapolation import Extrapolation
from numpyro_mismc.planning import stand_ins
from numpyro_mismc.planning.extrapolating import ratio_of
from tests.support import assert_matches, assert_same, fit, quadrature

TIMES, NOISE = np.array([0.5, 1.0, 1.5, 2.0]), 0.004
READINGS = np.exp(-TIMES) + NOISE * np.array([0.5, -1.0, 0.3, 0.8])
COUNTS = np.array([60_900, 36_700, 22_350, 13_600])
GRID = np.linspace(0.7, 1.3, 60_001)


@pytest.fixture(autouse=True)
def dear(monkeypatch):
    monkeypatch.setattr(stand_ins, "DEAR_RUN", 0)


def left(rate, level):
    """Of a decay, by implicit Euler. The level None is exact."""
    steps = np.inf if level is None else 8 * 2**level
    scaled = TIMES * rate[..., None]
    return np.exp(-scaled) if level is None else (1 + scaled / steps) ** -steps


def decay(finest=None):
    rate = numpyro.sample("rate", dist.Normal(1.0, 0.2))
    amounts = left(rate, mismc.level("time", finest=finest))
    numpyro.deterministic("last", amounts[-1])
    numpyro.deterministic("slow", jnp.where(amounts[-1] > 0.136, 1.0, 0.0))
    numpyro.sample("y", dist.Normal(amounts, NOISE), obs=READINGS)


def counted():
    rate = numpyro.sample("rate", dist.Normal(1.0, 0.2))
    numpyro.sample("y", dist.Poisson(1e5 * left(rate, mismc.level("time"))), obs=COUNTS)


def exact(level=None, counts=False):
    amounts = left(GRID, level)
    logs = stats.norm.logpdf(READINGS, amounts, NOISE)
    logs = stats.poisson.logpmf(COUNTS, 1e5 * amounts) if counts else logs
    others = {} if counts else {"last": amounts[:, -1]}
    density = np.exp(logs.sum(axis=1)) * stats.norm.pdf(GRID, 1.0, 0.2)
    return quadrature(GRID, density, rate=GRID, **others)


def factors(result):
    return result["increments"]["extrapolation"].values.tolist()


def test_the_answer_is_the_continuums_and_by_level_shows_plain_levels(tmp_path):
    options = {"checkpoint": tmp_path, "draws": 400, "extra_groups": "posterior_predictive"}
    result = fit(decay, **options)
    assert factors(result) == [1.0]  # first order
    assert_matches(result, exact(), unlike=exact(result["increments"]["start"].item()))
    assert set(np.unique(result["posterior"]["slow"])) == {0.0, 1.0}
    table = mismc.by_level(result).loc["rate"]
    for (level,), row in zip(table.index.to_frame().values, table.itertuples(), strict=True):
        assert abs(row.mean - exact(level)["rate"]) < 4 * row.mcse
    assert abs(table["error"].iloc[0]) > 4 * table["mcse"].iloc[0]
    replicas = result["posterior_predictive"]["y"].values[..., -1]
    assert abs(replicas.mean() - exact()["last"]) < 4 * replicas.std() / replicas.size**0.5
    assert_same(fit(decay, **options), result)


def test_the_parameters_of_any_likelihood():
    result = fit(counted)
    assert factors(result) == [1.0]
    assert result["increments"]["variance_rate"].item() > 3  # the plain levels' is 2
    start = result["increments"]["start"].item()
    assert_matches(result, exact(counts=True), unlike=exact(start, counts=True))


def test_a_factor_makes_no_mode_where_the_coarser_level_is_unstable():
    def model():
        rate, level = numpyro.sample("rate", dist.Normal(1.0, 0.2)), mismc.level("time")
        amounts = left(rate, level) + jnp.where((rate > 1.3) & (level < 5), 1e3, 0.0)
        numpyro.factor("y", dist.Normal(amounts, NOISE).log_prob(READINGS).sum())

    extrapolation = Extrapolation((4,), (1.0,), ())
    with running(model, (), None, None, False) as runner:
        z, problem = np.array([[0.0], [2.0]]), runner.problem
        coarse, fine = (problem.solve((level,), z).log_likelihood for level in (4, 5))
        found = problem.extrapolated(extrapolation).solve((5,), z).log_likelihood
    assert found == pytest.approx([2 * fine[0] - coarse[0], fine[1]], abs=0.01)
    assert abs(fine[0] - coarse[0]) > 0.1


def test_a_finest_level_is_reached_as_it_is():
    result = fit(decay, 3)
    assert factors(result) == [0.0]
    assert_matches(result, exact(3), unlike=exact())


def test_it_can_be_turned_off():
    result = fit(decay, method=mismc.RMISMC(extrapolate=False))
    assert factors(result) == [0.0]
    assert_matches(result, exact(), unlike=exact(0))


@pytest.mark.parametrize(
    ("ratio", "noise", "expected"),
    [(0.27, 0.02, 0.25), (0.35, 0.0, 0.0), (0.25, 0.5, 0.0), (0.9, 0.0, 0.0), (-0.25, 0.0, 0.0)],
)
def test_the_ratio_of_steps(ratio, noise, expected, rng):
    first, other = rng.standard_normal((2, 500))
    second = ratio * first + noise * other
    steps = first / np.linalg.norm(second), second / np.linalg.norm(second)
    assert ratio_of([steps]) == pytest.approx(expected)
