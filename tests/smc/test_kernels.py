"""Every registered kernel keeps its target, whatever its step and however poor its metric."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import numpyro_mismc as mismc
from numpyro_mismc.execution.session import running
from numpyro_mismc.model.gaussian import along_axes
from numpyro_mismc.model.rescaling import Layer
from numpyro_mismc.smc.effort import Effort
from numpyro_mismc.smc.islands import Schedule, run_islands
from numpyro_mismc.smc.kernels import KERNELS
from numpyro_mismc.smc.kernels.base import Stage
from numpyro_mismc.smc.stepping import one_move
from numpyro_mismc.smc.target import CoupledTarget, single, unscaled
from tests.support import seeded

COUNT = 4000
# The second latent grows with the first, which suits no target here.
STRETCH = Layer(np.eye(2)[0], np.zeros(2), np.eye(2), np.array([0.0, 0.7]), np.zeros(2))


def model(y):
    x = numpyro.sample("x", dist.Normal().expand([2]))
    numpyro.sample("y", dist.Normal(x, 0.5), obs=y)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("rescaling", [(), (STRETCH,)], ids=["plain", "rescaled"])
@seeded(4)
@given(st.floats(0.2, 1.0), st.floats(0.4, 0.9), st.floats(0.4, 1.0), st.integers(0, 2**32))
def test_exact_draws_stay_exact(name, rescaling, temperature, step_size, width, seed):
    rng, variance = np.random.default_rng(seed), 1 / (1 + 4 * temperature)
    mean = 4 * temperature * variance * np.array([1.0, -0.5])
    stage = Stage(
        temperature,
        along_axes(mean + 0.3, np.eye(2), np.array([width, 0.5])),
        step_size,
        1,
        rescaling,
    )
    with running(model, (np.array([1.0, -0.5]),), None, None, False) as runner:
        target = CoupledTarget(runner.problem, unscaled(runner.problem, ()), single(()))
        first = particles = target.evaluate(rng.normal(mean, variance**0.5, (COUNT, 2)))
        for _ in range(6):
            particles = one_move(KERNELS[name](), target, particles, stage, rng).particles
    standard = (particles.z - mean) / variance**0.5
    assert (particles.z != first.z).mean() > 0.8
    assert (np.abs(standard.mean(axis=0)) < 4 / COUNT**0.5).all()  # the metric's is 0.4 or more
    assert (np.abs(standard.var(axis=0) - 1) < 4 * (2 / COUNT) ** 0.5).all()


@pytest.mark.parametrize("name", [name for name, kind in KERNELS.items() if kind.keeps_gradient])
def test_no_gradient_outlives_its_temperature(name, rng):
    y, metric = np.array([1.0, -0.5]), along_axes(np.zeros(2), np.eye(2), np.full(2, 0.7))
    schedule = Schedule(
        KERNELS[name](), tuple(Stage(t, metric, 0.8, 1) for t in (0.2, 1.0)), 1000, False
    )
    with running(model, (y,), None, None, False) as runner:
        target = CoupledTarget(runner.problem, unscaled(runner.problem, ()), single(()))
        z = run_islands(target, schedule, 64, Effort(), rng)[0].z
    squares = ((z - 0.8 * y) ** 2).reshape(64, -1).mean(axis=1)
    assert abs(squares.mean() - 0.2) < 4 * squares.std() / 8 < 0.01


def test_a_step_that_has_no_meaning_is_refused():
    with pytest.raises(mismc.MISMCError, match="of pcn is at most 1, not 2"):
        mismc.PCN(step_size=2)
