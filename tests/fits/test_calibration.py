"""Error bars cover the truth as often as they claim. benchmarks/calibration.py is the long form."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from benchmarks.calibration import CASES, calibrate
from models.support.catalogue import problem
from tests.support import fit, start_level_answer


def study(name, tol, seeds, **options):
    model, *data = problem(name)
    coarse = start_level_answer(model, data, {"phi": tol / 3})
    found = calibrate(name, tol, seeds, coarse, draws=0, **options)
    assert found["wrong"] < 0.5
    return found


def test_coverage_on_toy_1d_over_100_seeds():
    found = study("toy_1d", 5e-4, 100)
    assert 0.89 <= found["phi"] < 1
    assert 0.89 <= found["log_evidence"] < 1
    assert found["rmse_over_tol"] <= 1.2
    assert found["warned"] <= 0.05


def test_coverage_where_sobol_points_meet_a_wall():
    def model():
        x = numpyro.sample("x", dist.Normal(0, 1))
        numpyro.factor("wall", jnp.where(x > 1, -jnp.inf, 0.0))

    tables = [mismc.summary(fit(model, rng_key=seed)).loc["log_evidence"] for seed in range(100)]
    scores = np.abs([(row["mean"] - stats.norm.logcdf(1)) / row["mcse"] for row in tables])
    assert 0.89 <= np.mean(scores < 1.96) < 1
    assert scores.max() < 4


# The least coverage is what a calibrated estimator reaches 99.7% of the time with that many seeds.
@pytest.mark.parametrize(
    ("label", "seeds", "least"),
    [
        ("noisy_field", 20, 0.8),
        ("sharp_decay", 20, 0.8),
        ("two_modes", 20, 0.8),
        ("toy_1d_tempered", 20, 0.8),
    ],
)
def test_a_short_study(label, seeds, least):
    name, tol, options = CASES[label]
    found = study(name, 2 * tol, seeds, **options)
    assert min(found["phi"], found["log_evidence"]) >= least
    assert found["rmse_over_tol"] <= 1.45
    assert found["warned"] <= 0.2
