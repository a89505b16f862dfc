"""The change of coordinates that straightens a funnel."""

import numpy as np
import pytest

from numpyro_mismc.model.rescaling import Layer, restored, straightened


def layer(rng, size=4):
    axes = np.eye(size)
    axes[1:, 1:] = np.linalg.qr(rng.standard_normal((size - 1, size - 1)))[0]
    rate, anchor = 0.5 * rng.standard_normal((2, size)) * (np.arange(size) > 0)
    return Layer(np.eye(size)[0], rng.standard_normal(size), axes, rate, anchor)


def test_a_rescaling_has_the_inverse_volume_and_gradient_that_it_claims(rng):
    turned = layer(rng)
    turned = Layer(*(np.roll(field, 1, axis=0) for field in turned[:3]), *turned[3:])
    layers, z = (layer(rng), turned), rng.standard_normal((1, 4))
    u, gradient, log_volume = straightened(layers, z, -z)
    np.testing.assert_allclose(restored(layers, u), z)
    ends = [restored(layers, u + sign * 1e-6 * np.eye(4)) for sign in (1, -1)]
    assert np.linalg.slogdet((ends[0] - ends[1]) / 2e-6)[1] == pytest.approx(log_volume[0])
    heights = [straightened(layers, end)[2] - (end**2).sum(axis=1) / 2 for end in ends]
    np.testing.assert_allclose((heights[0] - heights[1]) / 2e-6, gradient[0], atol=1e-6)
