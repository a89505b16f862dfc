"""Slices of a funnel whose marginal density is known: x ~ N(0, 1) is read with an unknown noise."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from numpyro_mismc.execution.session import running
from numpyro_mismc.model.gaussian import along_axes
from numpyro_mismc.references.chains.ledges import Slicer, flow_between, with_ledges
from numpyro_mismc.references.chains.moves import Mode
from numpyro_mismc.smc.target import CoupledTarget, single, unscaled

Y = np.array([1.2, -0.4, 0.3, -1.5, 0.8, 0.1])
FREE = np.arange(7) > 0


def model(width):
    noise = numpyro.sample("noise", dist.LogNormal(-1.0, width))
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal().expand([6])), noise), obs=Y)


def exact(h, width, rng):
    """Draws of all the latents at these standard values of the noise, and their log marginal."""
    variance = np.exp(2 * (width * h[:, None] - 1))
    share = variance / (1 + variance)
    x = (1 - share) * Y + np.sqrt(share) * rng.standard_normal((len(h), 6))
    height = stats.norm.logpdf(Y, 0, np.sqrt(1 + variance)).sum(axis=1) + stats.norm.logpdf(h)
    return np.column_stack([h, x]), height


@pytest.fixture
def target(request):
    with running(model, (request.param,), None, None, False) as runner:
        yield CoupledTarget(runner.problem, unscaled(runner.problem, ()), single(()))


@pytest.mark.parametrize("target", [3.0], indirect=True)
def test_a_descent_measures_the_marginal_density_where_no_point_was(target, rng):
    slicer = Slicer(target, FREE, np.full(7, 0.3), rng)
    slices = slicer.descent(slicer.through(exact(np.zeros(30), 3.0, rng)[0]), 0, -1)
    places, heights = np.array([(own.z[0, 0], own.height) for own in slices]).T
    known = exact(places, 3.0, rng)[1]
    assert places.min() < -3  # where the noise is e^-10
    np.testing.assert_allclose(heights - heights[0], known - known[0], atol=1e-4)


@pytest.mark.parametrize(("target", "width"), [(3.0, 3.0), (0.1, 0.1)], indirect=["target"])
def test_only_a_vague_prior_leaves_a_ledge_and_its_gaussian_fits_there(target, width, rng):
    states = target.evaluate(exact(0.3 * rng.standard_normal(400), width, rng)[0], 1.0)
    bulk = Mode(along_axes(states.z.mean(axis=0), np.eye(7), states.z.std(axis=0)), (), 0.5, 4)
    modes = with_ledges(target, bulk, states, rng)
    assert len(modes) == (2 if width > 1 else 1)
    assert sum(mode.mass for mode in modes) == pytest.approx(1)
    deep = target.evaluate(exact(np.full(200, -2.0), width, rng)[0])
    if width > 1:
        assert np.std(deep.log_density(1.0) - modes[1].log_density(deep.z)) < 0.2
        assert np.std(deep.log_density(1.0) - bulk.log_density(deep.z)) > 1


def test_the_flow_between_two_gaussians_takes_one_to_the_other():
    here = along_axes(np.array([1.0, 2.0]), np.eye(2), np.array([0.1, 0.5]))
    there = along_axes(np.array([1.5, 0.0]), np.eye(2), np.array([0.3, 0.2]))
    rate, anchor = flow_between(here, there, 2.0)
    np.testing.assert_allclose(np.exp(2 * rate) * here.scale, [0.3, 0.2])
    np.testing.assert_allclose(anchor - anchor * np.exp(2 * rate), there.mean - here.mean)
