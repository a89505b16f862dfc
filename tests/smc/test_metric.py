"""The metric that is fitted to points and their gradients."""

import numpy as np
from scipy import stats

from numpyro_mismc.smc.metric import fit_metric


def test_the_metric_is_exact_on_an_ill_conditioned_gaussian(rng):
    root = np.linalg.qr(rng.standard_normal((20, 20)))[0] * np.geomspace(1, 1e-4, 20)
    normals = rng.standard_normal((60, 20))
    z, gradients = 3 + normals @ root.T, -normals @ np.linalg.inv(root)
    metric = fit_metric(z, gradients)
    exact = stats.norm.logpdf(normals).sum(axis=1) - np.linalg.slogdet(root)[1]
    np.testing.assert_allclose(metric.log_density(z), exact, atol=1e-3)


def test_a_low_rank_metric_finds_the_informed_directions(rng):
    informed = np.linalg.qr(rng.standard_normal((400, 5)))[0]
    normals = rng.standard_normal((640, 400))
    along = normals @ informed @ informed.T
    z, gradients = normals - 0.99 * along, -(normals + 99 * along)
    widths = np.linalg.norm(fit_metric(z, gradients).whiten_gradient(informed.T), axis=1)
    assert ((widths > 0.005) & (widths < 0.025)).all()  # 0.01 is exact, and a diagonal gives 0.3
