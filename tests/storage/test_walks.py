"""A random walk's coordinates are its steps, but in a checkpoint that a release began otherwise."""

import shutil

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from numpyro_mismc.references import sampler
from tests.support import STORED, Y, assert_matches, fit

COVARIANCE = 0.25 * np.minimum.outer([1, 2, 3], [1, 2, 3])
MEANS = COVARIANCE @ np.linalg.solve(COVARIANCE + np.eye(3), Y)
TRUTH = {
    "path[2]": MEANS[2],
    "log_evidence": stats.multivariate_normal.logpdf(Y, cov=COVARIANCE + np.eye(3)),
}


def walk():
    path = numpyro.sample("path", dist.GaussianRandomWalk(0.5, 3))
    numpyro.sample("y", dist.Normal(path, 1.0), obs=Y)


def test_a_walk():
    assert_matches(fit(walk), TRUTH, unlike={"path[2]": Y[2] / 5})  # as if its values were apart


def test_a_released_checkpoint_resumes_and_goes_on(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / "checkpoint-6-walk", tmp_path / "copy")
    with monkeypatch.context() as patch:
        patch.setattr(sampler, "_run", lambda *_: pytest.fail("its work was redone"))
        assert_matches(fit(walk, tol=0.1, checkpoint=folder), TRUTH)
    assert_matches(fit(walk, tol=0.01, checkpoint=folder), TRUTH, unlike={"path[2]": Y[2] / 5})
