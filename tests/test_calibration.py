"""Error bars cover the truth as often as they claim. benchmarks/calibration.py is the long form."""

import pytest

from benchmarks.calibration import CASES, calibrate


def test_coverage_on_toy_1d_over_200_seeds():
    found = calibrate("toy_1d", 5e-4, 200, draws=0)
    assert 0.91 <= found["phi"] <= 0.99
    assert 0.91 <= found["log_evidence"] <= 0.99
    assert found["rmse_over_tol"] <= 1.2
    assert found["warned"] <= 0.05


@pytest.mark.parametrize("label", ["noisy_field", "sharp_decay", "two_modes", "toy_1d_tempered"])
def test_a_short_study(label):
    name, tol, options = CASES[label]
    found = calibrate(name, 2 * tol, 20, draws=0, **options)
    # Bounds that a calibrated estimator passes 99.7% of the time with 20 seeds.
    assert min(found["phi"], found["log_evidence"]) >= 0.8
    assert found["rmse_over_tol"] <= 1.45
    assert found["warned"] <= 0.2
