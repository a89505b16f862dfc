"""A model that is evaluated from its black box's outputs."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from numpyro_mismc.emulator.scales import output_scale, with_components
from numpyro_mismc.execution.session import running
from numpyro_mismc.model.given import MANY_OUTPUTS, given, given_encoded


@pytest.mark.parametrize("size", [5, MANY_OUTPUTS + 1])
def test_outputs_and_their_components_give_the_same_likelihood(size, rng):
    times = np.linspace(0, 1, size)

    def solve(x):
        return np.exp(x * times)

    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(mismc.black_box(solve, size)(x)), obs=solve(0.3))

    outputs = solve(z := rng.standard_normal((21, 1)))
    scale = output_scale(outputs, np.ones(len(z)), np.ones(size, bool), np.ones(size))
    scale = with_components(scale, changes := scale.plain(outputs) - scale.centre)
    with running(model, (), None, None, False) as own:
        plain = given(own.problem, (), z, outputs)
        encoded = given_encoded(own.problem, (), z, [scale], [scale.encoded(changes)])
    expected = stats.norm.logpdf(solve(0.3), outputs).sum(axis=1)
    np.testing.assert_allclose([plain.logs, encoded.logs], [expected] * 2)
    np.testing.assert_allclose(encoded.quantities, z)
