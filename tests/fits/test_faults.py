"""Inputs on which a sampler is easily wrong in silence: each is right, or warns, or is refused."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from flax import linen
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.contrib.module import random_eqx_module, random_flax_module
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

import numpyro_mismc as mismc
from tests.support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit, gain, linear, linear_truth


def factor():
    return gain(mismc.level("z"))


@pytest.mark.parametrize("kernel", ["langevin", "nuts"])
def test_an_adjoint_that_closes_over_data_is_compiled_again(kernel):
    def model(y):
        @jax.custom_vjp
        def misfit(x):
            return -2 * jnp.sum((x - y) ** 2)

        misfit.defvjp(lambda x: (-2 * jnp.sum((x - y) ** 2), x), lambda x, g: (-4 * g * (x - y),))
        numpyro.factor("fit", misfit(numpyro.sample("x", dist.Normal().expand([16]))))

    for y in (1.0, 1.5):
        result = fit(model, np.full(16, y), kernel=kernel, tol=0.05)
        assert_matches(result, {"x[0]": 0.8 * y}, unlike={"x[0]": 0.8 * (2.5 - y)})


class Tilted(dist.LogNormal):
    """log x is N(1, 1), though `sample` and the transform say N(0, 1)."""

    def log_prob(self, value):
        return super().log_prob(value) + jnp.log(value) - 0.5


class Reshaped(dist.Gamma):
    def log_prob(self, value):
        return dist.LogNormal(1.0).log_prob(value)


class DensityOnly(dist.Distribution):
    support = dist.constraints.positive

    def log_prob(self, value):
        return dist.LogNormal(1.0).log_prob(value)


class Wrapped(dist.Independent):
    def log_prob(self, value):
        return dist.LogNormal(1.0).log_prob(value)


@pytest.mark.parametrize(
    "prior",
    [Tilted, lambda: Reshaped(2.0), DensityOnly, lambda: Wrapped(dist.LogNormal(), 0)],
    ids=["transformed", "gamma", "no sample", "wrapper"],
)
def test_a_density_of_its_own_is_the_one_that_counts(prior):
    def model():
        log_x = numpyro.deterministic("log_x", jnp.log(numpyro.sample("x", prior())))
        numpyro.sample("y", dist.Normal(factor() * log_x, 1), obs=0.0)

    truth = {"log_x": 0.5, "log_evidence": stats.norm.logpdf(0, 1, 2**0.5)}
    assert_matches(fit(model), truth, unlike={"log_x": 0.0})


def test_a_model_that_changes_between_calls_is_refused():
    rng = np.random.default_rng(0)

    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 1), obs=rng.normal())

    with pytest.raises(mismc.MISMCError, match=r"site 'y' differs.*unseeded"):
        fit(model)


def test_handlers_around_fit_act_or_are_refused():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        with handlers.condition(data={"y": -Y}):
            assert_matches(fit(linear, Y), linear_truth(-Y), unlike=LINEAR)
            with pytest.raises(mismc.MISMCError, match=r"handler around fit.*Wrap the model"):
                fit(linear, Y, executor=pool)
        with handlers.seed(rng_seed=0), mismc.at_level(z=0):
            here, there = (fit(linear, Y, executor=executor) for executor in (None, pool))
    assert here["estimates"].equals(there["estimates"])
    assert_matches(there, LINEAR_COARSE, unlike=LINEAR)


def walk(y, step=dist.Normal):
    def transition(x, reading):
        x = x + numpyro.sample("step", step())
        numpyro.sample("y", dist.Normal(scale * x, 1), obs=reading)
        return x, None

    scale = factor()
    scan(transition, 0.0, y)


@pytest.mark.parametrize("step", [dist.Normal, lambda: dist.StudentT(1e7)])
def test_scopes_around_scans_keep_their_latents_apart(step):
    def model():
        handlers.scope(walk, "a")(np.array([1.0, 2.0]), step)
        handlers.scope(handlers.scope(walk, "c"), "b")(np.array([-1.0, -2.0]), step)

    truth = {"a.step[0]": 0.8, "a.step[1]": 0.6, "b.c.step[0]": -0.8}
    truth["log_evidence"] = 2 * stats.multivariate_normal.logpdf([1, 2], cov=[[2, 1], [1, 3]])
    assert_matches(fit(model), truth, unlike={"b.c.step[0]": 0.8})


def test_a_scope_around_cond():
    def branch(mean):
        return lambda _: numpyro.sample("x", dist.Normal(mean))

    def model():
        x = handlers.scope(lambda: cond(jnp.array(True), branch(0.0), branch(5.0), None), "a")()
        numpyro.sample("y", dist.Normal(factor() * x, 1.0), obs=Y)

    assert_matches(fit(model), {"a.x": LINEAR["x"]}, unlike={"a.x": LINEAR_COARSE["x"]})


def test_a_vague_gamma_prior():
    y = np.array([1.2, 0.7, 1.9, 1.4, 0.9])

    def model():
        precision = numpyro.sample("precision", dist.Gamma(0.001, 0.001))
        numpyro.sample("y", dist.Normal(factor(), precision**-0.5), obs=y)

    def exact(mean):
        rate = 0.001 + ((y - mean) ** 2).sum() / 2
        log = special.gammaln(2.501) - special.gammaln(0.001) - 2.5 * np.log(2 * np.pi)
        log += 0.001 * np.log(0.001) - 2.501 * np.log(rate)
        return {"precision": 2.501 / rate, "log_evidence": log}

    assert_matches(fit(model), exact(1.0), unlike=exact(gain(0)))


def test_a_callback_of_the_users_own_gets_float64():
    seen, weights = set(), np.random.default_rng(0).normal(size=200)

    def identity(x):
        seen.add(x.dtype)
        return x

    def model():
        x = numpyro.sample("x", dist.Normal())
        # Two branches with some work in each, so that one goes to a thread of XLA's own.
        branches = [x + 1e-9 * jnp.sin(k * x * weights).sum() for k in (1, 2)]
        x = sum(
            jax.pure_callback(identity, jax.typeof(x), branch, vmap_method="expand_dims") / 2
            for branch in branches
        )
        numpyro.sample("y", dist.Normal(x, 1.0), obs=Y)

    assert_matches(fit(model), linear_truth(), unlike=LINEAR_COARSE)
    assert seen == {np.dtype(float)}
    assert not jax.config.jax_enable_x64


def too_few_steps():
    rate = numpyro.sample("rate", dist.LogNormal(0, 2))
    term, controller = diffrax.ODETerm(lambda t, y, _: -rate * y), diffrax.PIDController(1e-6, 1e-6)
    solution = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, stepsize_controller=controller, max_steps=16
    )
    numpyro.sample("y", dist.Normal(solution.ys[0], 0.1), obs=0.4)


def flattened_modes():
    """A 2D sine basis whose modes are flattened row by row, as in a Hilbert-space GP."""
    count, rng = 2 ** mismc.level("modes", start=1), np.random.default_rng(0)
    number, (u, v) = np.arange(1, count + 1), rng.random((2, 30, 1, 1))
    basis = np.sin(np.pi * u * number[:, None]) * np.sin(np.pi * v * number)
    basis = (basis / (number[:, None] ** 2 + number**2)).reshape(30, -1)
    beta = numpyro.sample("beta", dist.Normal().expand([count**2]))
    numpyro.sample("y", dist.Normal(basis @ beta, 0.05), obs=0.2 * np.sin(3 * u + v).ravel())


def unbridged_noise():
    """Each level spreads the same leading increments over a shorter time."""
    steps = 8 * 2 ** mismc.level("time")
    path = jnp.cumsum(numpyro.sample("dW", dist.Normal().expand([steps]))) / steps**0.5
    numpyro.sample("y", dist.Normal(path[steps // 8 - 1 :: steps // 8], 0.2), obs=np.ones(8))


def eqx_module():
    module = equinox.nn.Linear(2, 1, key=jax.random.key(0))
    random_eqx_module("net", module, dist.Normal())


REFUSED = [
    (
        handlers.reparam(
            lambda: numpyro.sample("phase", dist.VonMises(0.0, 2.0)), {"phase": CircularReparam()}
        ),
        "CircularReparam.*'phase'.*Drop",
    ),
    (
        lambda: random_flax_module("net", linen.Dense(1), dist.Normal(), input_shape=(2,)),
        "module 'net'.*unflatten",
    ),
    (eqx_module, "module 'net'.*unflatten"),
    (
        lambda: jax.lax.scan(
            lambda x, _: (x + numpyro.sample("s", dist.Normal()), 0), 0.0, length=3
        ),
        "control_flow.scan",
    ),
    (too_few_steps, "(?s)maximum number of steps.*throw=False"),
    (flattened_modes, "site 'beta' mean something else.*one axis"),
    (unbridged_noise, "site 'dW' mean something else.*mismc.fields"),
]


@pytest.mark.parametrize(("model", "message"), REFUSED, ids=[row[1][:20] for row in REFUSED])
def test_refusals_name_the_cause_and_the_remedy(model, message):
    with pytest.raises(mismc.MISMCError, match=message):
        fit(model)
