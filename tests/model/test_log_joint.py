"""Generated models have the log joint, the names and the shapes that NumPyro gives them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density

from numpyro_mismc.execution.worker import numerics
from numpyro_mismc.model.audit import disagreements
from numpyro_mismc.model.data import bind
from numpyro_mismc.model.problem import Problem
from tests.support import seeded

pytestmark = pytest.mark.slow

# Each takes a positive number, which may depend on the latents before it.
PRIORS = {
    "normal": lambda a: dist.Normal(a, 1 + a),
    "student": lambda a: dist.StudentT(4.0, a, 2.0),
    "laplace": lambda a: dist.Laplace(a, a),
    "cauchy": lambda a: dist.Cauchy(0.0, a),
    "log_normal": lambda a: dist.LogNormal(0.1, a),
    "half_normal": lambda a: dist.HalfNormal(a),
    "half_cauchy": lambda a: dist.HalfCauchy(a),
    "exponential": lambda a: dist.Exponential(a),
    "gamma": lambda a: dist.Gamma(2.0, a),
    "beta": lambda a: dist.Beta(a, 2.0),
    "uniform": lambda a: dist.Uniform(-a, 2 * a),
    "log_uniform": lambda a: dist.LogUniform(0.1, 1 + a),
    "pareto": lambda a: dist.Pareto(a, 3.0),
    "truncated": lambda a: dist.TruncatedNormal(0.0, 1.0, low=-a),
    "multivariate": lambda a: dist.MultivariateNormal(jnp.zeros(2), a * jnp.eye(2) + 0.5),
}
SITES = st.fixed_dictionaries(
    {
        "prior": st.sampled_from(sorted(PRIORS)),
        "plates": st.lists(st.integers(1, 3), max_size=2),
        "scopes": st.lists(st.sampled_from("ab"), max_size=2),
        "dependent": st.booleans(),
        "reparam": st.booleans(),
        "masked": st.booleans(),
        "scale": st.sampled_from([1.0, 0.5]),
    }
)


def in_plate(function, name, size, dim):
    def inside(*args):
        with numpyro.plate(name, size, dim=dim):
            return function(*args)

    return inside


def built(sites):
    def one(number, site, parameter):
        value = numpyro.sample(f"x{number}", PRIORS[site["prior"]](parameter))
        mean = value.sum(-1) if site["prior"] == "multivariate" else value
        mask = np.arange(mean.size).reshape(mean.shape) != 1 if site["masked"] else True
        with handlers.mask(mask=mask), handlers.scale(scale=site["scale"]):
            numpyro.sample(f"y{number}", dist.Normal(mean, 2.0), obs=np.full(mean.shape, 0.3))
        return 1 + jnp.tanh(mean.mean()) / 2

    def model():
        parameter = 1.5
        for number, site in enumerate(sites):
            part = one
            if site["reparam"] and site["prior"] in ("normal", "student"):
                part = handlers.reparam(part, {f"x{number}": LocScaleReparam(0.3)})
            for axis, size in enumerate(site["plates"]):
                part = in_plate(part, f"p{number}_{axis}", size, -1 - axis)
            for prefix in site["scopes"]:
                part = handlers.scope(part, prefix)
            parameter = part(number, site, parameter if site["dependent"] else 1.5)

    return model


@seeded(10)
@given(st.lists(SITES, min_size=1, max_size=3))
def test_the_log_joint_names_and_shapes_are_numpyros(sites):
    model = built(sites)
    with numerics():
        problem = Problem(bind(model, (), None))
        solver = problem.at(())
        program, latents = solver.program, list(solver.layout.shapes)

        def values(z):
            return {name: program(program.constants, z)["sites"][name] for name in latents}

        def both(z):
            """The change of variables comes from autodiff here, not from the library."""
            out = program(program.constants, z)
            flat = jax.jacfwd(lambda z: jnp.concatenate([v.ravel() for v in values(z).values()]))
            theirs = log_density(model, (), {}, values(z))[0] + jnp.linalg.slogdet(flat(z))[1]
            return out["prior"].sum() + sum(out["factors"].values()), theirs

        z = np.random.default_rng(0).normal(size=solver.layout.size)
        quick = jax.jit(both, compiler_options={"xla_backend_optimization_level": 0})
        np.testing.assert_allclose(*quick(z), rtol=1e-9, atol=1e-9)
        assert disagreements(problem) == []

        def shapes():
            trace = handlers.trace(handlers.seed(model, 0)).get_trace()
            kept = {n: s for n, s in trace.items() if s["type"] != "plate"}
            return {n: s["value"] for n, s in kept.items() if not s.get("is_observed")}

        expected = {name: value.shape for name, value in jax.eval_shape(shapes).items()}
        assert problem.quantities.shapes == expected
