"""Error bars cover the truth as often as they claim. benchmarks/calibration.py is the long form."""

import pytest

from benchmarks.calibration import CASES, calibrate


def test_coverage_on_toy_1d_over_200_seeds():
    found = calibrate("toy_1d", 5e-4, 200, draws=0)
    assert 0.91 <= found["phi"] <= 0.99
    assert 0.91 <= found["log_evidence"] <= 0.99
    assert found["rmse_over_tol"] <= 1.2
    assert found["warned"] <= 0.05


# The least coverage is what a calibrated estimator reaches 99.7% of the time with that many seeds.
@pytest.mark.parametrize(
    ("label", "seeds", "least"),
    [
        ("noisy_field", 20, 0.8),
        ("sharp_decay", 60, 0.85),
        ("two_modes", 20, 0.8),
        ("toy_1d_tempered", 20, 0.8),
    ],
)
def test_a_short_study(label, seeds, least):
    name, tol, options = CASES[label]
    found = calibrate(name, 2 * tol, seeds, draws=0, **options)
    assert min(found["phi"], found["log_evidence"]) >= least
    assert found["rmse_over_tol"] <= 1.45
    assert found["warned"] <= 0.2
