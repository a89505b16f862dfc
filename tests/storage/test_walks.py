"""A model that a release read otherwise: its walk by the values, and with no predictions kept."""

import shutil

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import numpyro_mismc as mismc
from tests.support import STORED, Y, assert_matches, fit, gain

COVARIANCE = 0.25 * np.minimum.outer([1, 2, 3], [1, 2, 3])
MEANS = COVARIANCE @ np.linalg.solve(COVARIANCE + np.eye(3), Y)
TRUTH = {
    "path[2]": MEANS[2],
    "log_evidence": stats.multivariate_normal.logpdf(Y, cov=COVARIANCE + np.eye(3)),
}


def walk():
    path = numpyro.sample("path", dist.GaussianRandomWalk(0.5, 3))
    same = path * gain(mismc.level("z"))
    for _ in range(3):  # dear enough for its predictions to be kept
        same = jnp.log(jnp.exp(same))
    numpyro.sample("y", dist.Normal(same, 1.0), obs=Y)
    numpyro.sample("apart", dist.Normal(0.0, (2 * np.pi) ** -0.5), obs=np.zeros(2))  # log L is 0


def test_a_walk():
    assert_matches(fit(walk), TRUTH, unlike={"path[2]": Y[2] / 5})  # as if its values were apart


def test_a_released_checkpoint_goes_on(tmp_path):
    folder = shutil.copytree(STORED / "checkpoint-6-walk", tmp_path / "copy")
    assert_matches(fit(walk, tol=0.01, checkpoint=folder), TRUTH, unlike={"path[2]": Y[2] / 5})
