"""The change of coordinates that straightens a funnel."""

import jax
import numpy as np
import pytest

from numpyro_mismc.model.gaussian import LOW_RANK
from numpyro_mismc.model.rescaling import Layer, Stack, restored, stacked, straightened
from numpyro_mismc.smc.straightening import fit_rescaling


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


def test_with_very_many_latents_a_layer_acts_on_the_informed_directions(rng):
    """Sharp data see a scale times ten combinations of the field, which then shrink as it grows."""
    size, noise = 400, 0.01
    axes, h = np.linalg.qr(rng.standard_normal((size, 10)))[0], 0.3 * rng.standard_normal((900, 1))
    free, misfit = rng.standard_normal((900, size)), noise * rng.standard_normal((900, 10))
    x = free + ((1 + misfit) * np.exp(-h) - free @ axes) @ axes.T
    pull = -misfit * np.exp(h) / noise**2
    slopes = np.hstack([(pull * (x @ axes)).sum(1, keepdims=True) + 10 - h / 0.09, pull @ axes.T])
    slopes[:, 1:] -= x - x @ axes @ axes.T
    layers = fit_rescaling(z := np.hstack([h, x]), slopes, [0], None)
    assert layers[0].axes.shape == (size + 1, LOW_RANK)
    assert straightened(layers, z, slopes)[1][:, 0].std() < slopes[:, 0].std() / 10
    u = straightened(layers, z)[0]
    with jax.enable_x64(True):  # as in a fit
        restored_in_jax = jax.jit(Stack.restore)(stacked(layers, size + 1), u)[0]
    np.testing.assert_allclose(restored_in_jax, z, atol=1e-9)
