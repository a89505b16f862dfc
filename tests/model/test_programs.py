"""Compiled programs: their identity, their cache and their options."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_mismc as mismc
from models import elliptic_2d
from numpyro_mismc.execution.session import running
from numpyro_mismc.model import programs
from numpyro_mismc.model.leapfrog import standing_still
from tests.support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit, linear


@pytest.mark.parametrize("rank", [0, 64])
def test_a_gradient_that_is_compiled_ahead_is_the_one_that_runs(rank):
    def model():
        x = numpyro.sample("x", dist.Normal().expand([300 + rank]))
        numpyro.factor("misfit", jnp.cos(x).sum())

    with running(model, (), None, None, False) as own:
        own.problem.prepare_gradient((), rank)
        compiled, z = set(programs._cache), np.ones((3, 300 + rank))
        found = own.problem.integrate((), z, 1.0, standing_still(*z.shape, rank))
    assert set(programs._cache) == compiled
    np.testing.assert_allclose(found.gradient, -1 - np.sin(1))


def test_the_numbers_do_not_depend_on_what_was_compiled_before():
    def summary(**options):
        return mismc.summary(fit(elliptic_2d.model, elliptic_2d.Y, **options)).to_numpy()

    programs._cache.clear()
    cold = summary()
    drafts = {key[:2] for key in programs._cache if key[-1]}
    summary(method=mismc.SMC(level={"z1": 4, "z2": 3}), num_particles=8192)
    assert drafts & {key[:2] for key in programs._cache if not key[-1]}
    np.testing.assert_array_equal(summary(), cold)


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(programs.QUICK_COMPILATION, "xla_cpu_no_such_option", True)
    programs._cache.clear()
    assert_matches(fit(linear, Y), LINEAR, unlike=LINEAR_COARSE)
