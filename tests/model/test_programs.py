"""Compiled programs: their identity, their cache and their options."""

import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.sparse.linalg import spsolve
from scipy import stats

import numpyro_mismc as mismc
from models import elliptic_2d
from numpyro_mismc.execution.session import running
from numpyro_mismc.execution.worker import numerics
from numpyro_mismc.model import jaxprs, programs
from numpyro_mismc.model.bounds import in_logs
from numpyro_mismc.model.data import bind
from numpyro_mismc.model.leapfrog import standing_still
from numpyro_mismc.model.problem import Problem
from numpyro_mismc.model.programs import Job, by_row
from tests.support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit, linear


@pytest.mark.parametrize("size", [30, 300])
def test_a_gradient_that_is_compiled_ahead_is_the_one_that_runs(size):
    def model():
        x = numpyro.sample("x", dist.Normal().expand([size]))
        numpyro.factor("misfit", jnp.cos(x).sum())

    with running(model, (), None, None, False) as own:
        own.problem.prepare_gradient(())
        compiled, z = set(programs._cache), np.ones((3, size))
        found = own.problem.integrate((), z, 1.0, standing_still(*z.shape))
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


@pytest.mark.parametrize("size", [5, 400], ids=["as it is given", "from work that is done once"])
def test_a_triangular_factor_is_stored_by_columns_and_solves_as_before(size):
    covariance = 0.9 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    factor, y = np.linalg.cholesky(covariance), np.sin(np.arange(size))

    def model():
        x = numpyro.sample("x", dist.Normal())
        root = factor if size == 5 else jnp.linalg.cholesky(covariance)
        numpyro.sample("y", dist.MultivariateNormal(x * np.ones(size), scale_tril=root), obs=y)

    with running(model, (), None, None, False) as own:
        found = own.problem.solve((), np.array([[0.3]]), 1.0)
        stored = [c for c in own.problem.at(()).program.constants if c.shape == factor.shape]
    assert any(np.allclose(matrix, factor.T) for matrix in stored)
    exact = stats.multivariate_normal.logpdf(y - 0.3, cov=covariance)
    np.testing.assert_allclose(found.log_likelihood, exact)
    np.testing.assert_allclose(found.gradient, np.linalg.solve(covariance, y - 0.3).sum() - 0.3)


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(programs.QUICK_COMPILATION, "xla_cpu_no_such_option", True)
    programs._cache.clear()
    assert_matches(fit(linear, Y), LINEAR, unlike=LINEAR_COARSE)


def test_the_compilers_own_figure_keeps_a_batch_within_the_limit_on_memory(monkeypatch):
    def function(_, x):
        return jnp.sort(x * jnp.arange(10_000.0))[-1]

    def run():
        job = programs.Job("sorting", programs.by_row(function), None, 64)
        return job.run([np.arange(70.0)], [], threading.Event())

    monkeypatch.setattr(programs, "MAX_SOLVE_BYTES", 2**18)
    np.testing.assert_allclose(run(), 9999 * np.arange(70))
    sizes = [own.result()[1] for key, own in programs._cache.items() if key[0] == "sorting"]
    assert sizes[-1] <= 2**18 < sizes[0]
    monkeypatch.setattr(programs, "MAX_SOLVE_BYTES", 2**10)
    monkeypatch.setattr(programs, "MAX_ALONE_BYTES", 2**10)
    with pytest.raises(mismc.MISMCError, match="once it is compiled"):
        run()


def test_a_second_fit_may_be_on_another_device():
    script = """if True:
        import jax, numpy as np
        from tests.support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit, linear
        for device in jax.devices()[0], jax.devices()[1]:
            assert_matches(fit(linear, jax.device_put(Y, device)), LINEAR, LINEAR_COARSE)
    """
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True
    )


def test_work_that_no_latent_touches_keeps_the_spot_check_shallow():
    def model():
        n = 4 * 2 ** mismc.level("x", finest=9)
        stiffness = n**2 * (2 * jnp.eye(n - 1) - jnp.eye(n - 1, k=1) - jnp.eye(n - 1, k=-1))
        unit = jnp.linalg.solve(stiffness, jnp.sin(jnp.pi * jnp.arange(1, n) / n))[n // 2 - 1]
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()) * unit, 0.01), obs=0.11)

    result, gains = fit(model), np.array([np.pi**-2, 1 / (32 - 16 * 2**0.5)])
    exact, coarse = 1100 * gains / (1 + 1e4 * gains**2)
    assert_matches(result, {"x": (exact, 1e-6)}, unlike={"x": coarse})
    assert result["diagnostics"]["spot_check_level"].item() <= 7


def test_a_primitive_with_no_rule_for_batches_runs_one_solve_at_a_time():
    def model():
        values = numpyro.sample("k", dist.Uniform(0.5, 2)) * np.array([2.0, -1.0, -1.0, 2.0])
        u = spsolve(
            values, jnp.array([0, 1, 0, 1], "int32"), jnp.array([0, 2, 4], "int32"), jnp.ones(2)
        )
        numpyro.sample("y", dist.Normal(u[0], 0.1), obs=0.9)

    k = np.linspace(0.5, 2, 20_001)
    truth = np.average(k, weights=np.exp(-50 * (1 / k - 0.9) ** 2))
    assert_matches(fit(model, tol=0.05), {"k": (truth, 1e-5)}, unlike={"k": 1.25})


@pytest.mark.parametrize("law", ["beta", "gamma", "dirichlet"])
def test_a_priors_law_in_logs_is_numpyros_own(law):
    prior = {
        "beta": dist.Beta(0.7, 3),
        "gamma": dist.Gamma(0.6, 2),
        "dirichlet": dist.Dirichlet(np.array([0.5, 2.0, 1.0, 4.0])),
    }[law]
    with jax.enable_x64(True):
        transform, exact = dist.biject_to(prior.support), in_logs(prior)
        z = exact.draw(jax.random.key(0), transform.inverse_shape((4000, *prior.shape())))
        values = transform(z)
        theirs = prior.log_prob(values) + transform.log_abs_det_jacobian(z, values)
        np.testing.assert_allclose(exact.log_density(z).reshape(4000, -1).sum(1), theirs, atol=1e-5)
        assert (abs(values.mean(axis=0) - prior.mean) < 4 * (prior.variance / 4000) ** 0.5).all()


def test_dear_work_that_no_latent_touches_is_done_once(rng):
    root = np.tril(rng.normal(size=(400, 400))) / 100 + np.eye(400)
    y = rng.normal(size=400)

    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.MultivariateNormal(x * np.ones(400), root @ root.T), obs=y)

    with numerics():
        problem = Problem(bind(model, (), None))
        (found,) = problem.solve((), np.array([[0.3]])).log_likelihood
    assert found == pytest.approx(stats.multivariate_normal.logpdf(y - 0.3, cov=root @ root.T))
    names = {own.primitive.name for own in jaxprs.equations(problem.at(()).program.jaxpr)}
    assert "cholesky" not in names and "triangular_solve" in names


def test_a_sum_that_some_builds_of_xla_miscompile():
    rows = np.column_stack([np.arange(16_385.0), np.zeros((16_385, 2))])
    job = Job("squares", by_row(lambda _, row: jnp.sum((jnp.eye(3) @ row) ** 2)), (), len(rows))
    with numerics():
        assert (job.run([rows], [], threading.Event()) == rows[:, 0] ** 2).all()
