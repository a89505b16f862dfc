"""Unusual NumPyro statements and unusual levels: right, or refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import numpyro_mismc as mismc
from tests.support import (
    LINEAR,
    LINEAR_COARSE,
    Y,
    assert_matches,
    failed_checks,
    fit,
    fit_quietly,
    gain,
    linear,
    linear_truth,
    reloaded,
)


def test_constrained_sites_plates_and_dependent_supports(tmp_path):
    counts = np.array([3, 1, 6])

    def model():
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        numpyro.sample("counts", dist.Multinomial(10, shares), obs=counts)
        factor = numpyro.sample("factor", dist.LKJCholesky(2, 2.0))
        numpyro.deterministic("square", factor[1, 0] ** 2)
        numpyro.sample("one", dist.Gamma(3.0, 2.0).expand([1]))
        with numpyro.plate("group", 2):
            top = numpyro.sample("top", dist.Beta(2.0, 2.0))
            numpyro.sample("below", dist.Uniform(0, top))
        numpyro.sample("above", dist.TruncatedNormal(top[0], 1.0, low=top[0]))

    result = reloaded(fit(model, draws=200), tmp_path)
    truth = {
        **{f"shares[{k}]": (1 + n) / 13 for k, n in enumerate(counts)},
        "square": 1 / 5,
        "one[0]": 1.5,
        "below[1]": 0.25,
        "above": 0.5 + np.sqrt(2 / np.pi),
        "log_evidence": -np.log(66),  # each of the 66 outcomes is equally likely
    }
    assert_matches(result, truth, unlike={"shares[2]": 1 / 3})
    posterior = result["posterior"]
    assert posterior["factor"].shape == (4, 50, 2, 2)
    assert posterior["one"].shape == (4, 50, 1)
    assert posterior["below"].dims == ("chain", "draw", "group")
    assert (posterior["below"] < posterior["top"]).all()


@pytest.mark.parametrize("step", [dist.Normal, lambda loc: dist.StudentT(1e7, loc)])
def test_latents_inside_scan(step):
    def model(y):
        def transition(previous, reading):
            x = numpyro.sample("x", step(previous))
            numpyro.sample("y", dist.Normal(gain(mismc.level("z", 1)) * x, 1.0), obs=reading)
            return x, None

        scan(transition, 0.0, y)

    prior = np.minimum.outer(np.arange(1, 4), np.arange(1, 4))
    means = prior @ np.linalg.solve(prior + np.eye(3), Y)
    truth = {f"x[{k}]": value for k, value in enumerate(means)}
    truth["log_evidence"] = stats.multivariate_normal.logpdf(Y, cov=prior + np.eye(3))
    assert_matches(fit(model, Y, tol=0.01), truth, unlike={"x[1]": means[1] / gain(1)})


def test_reparam_and_scope(tmp_path):
    def model():
        mu = numpyro.sample("mu", dist.Normal())
        with handlers.reparam(config={"theta": LocScaleReparam(0)}):
            theta = numpyro.sample("theta", dist.Normal(mu, 1.0))
        with handlers.scope(prefix="inner"):
            numpyro.sample("rate", dist.Gamma(2.0, 1.0))
            numpyro.sample("y", dist.Normal(theta, 1.0), obs=3.0)

    result = reloaded(fit(model, draws=40), tmp_path)
    assert_matches(result, {"mu": 1.0, "theta": 2.0, "inner.rate": 2.0}, unlike={"mu": 0.0})


def as_factor(y):
    x = numpyro.sample("x", dist.Normal())
    numpyro.factor("y", dist.Normal(gain(mismc.level("z")) * x, 1.0).log_prob(y))


def scaled(y):
    x = numpyro.sample("x", dist.Normal())
    with handlers.scale(scale=2):
        numpyro.sample("y", dist.Normal(gain(mismc.level("z")) * x, 1.0), obs=y)


def masked(y):
    x = numpyro.sample("x", dist.Normal())
    with numpyro.plate("row", len(y)), handlers.mask(mask=~np.isnan(y)):
        numpyro.sample("y", dist.Normal(gain(mismc.level("z")) * x, 1.0), obs=y)


@pytest.mark.parametrize(
    ("model", "data", "twin"),
    [(as_factor, Y, Y), (scaled, Y, np.tile(Y, 2)), (masked, np.insert(Y, 1, np.nan), Y)],
)
def test_factor_scale_and_mask_equal_their_twins(model, data, twin):
    result = fit(model, data, tol={"x": 2e-3})
    assert_matches(result, linear_truth(twin), unlike=linear_truth(twin, gain(0)))


def test_no_observed_site_gives_prior_expectations():
    def model():
        x = numpyro.sample("x", dist.Gamma(2.0, 1.0))
        numpyro.deterministic("phi", gain(mismc.level("z")) * x)

    result = fit(model, tol={"phi": 0.01}, draws=40)
    assert_matches(result, {"phi": 2.0}, unlike={"phi": 2 * gain(0)})
    assert result["evidence"]["log_evidence"].values.tolist() == [0, 0, 0, 0]
    assert (result["increments"]["moves"] == 0).all()


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=5):
        numpyro.sample("x", dist.Normal())


REFUSED = [
    (
        lambda: numpyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), ())),
        "'flat'.*proper",
    ),
    (lambda: numpyro.sample("flat", dist.Normal().mask(False)), "'flat'.*proper"),
    (lambda: numpyro.param("weight", 1.0), "'weight'.*numpyro.sample"),
    (subsampled, "'rows'.*subsample_size"),
    (lambda: jax.random.normal(numpyro.prng_key()), "prng_key.*numpyro.sample"),
    (lambda: numpyro.sample("k", dist.Poisson(2.0)), "'k' is a discrete latent. Sum it out"),
    (lambda: numpyro.sample("y", dist.Normal(), obs=1.0), "no latent site"),
    (lambda: numpyro.sample("stat", dist.Normal()), "'stat'.*Rename"),
    (handlers.block(lambda: numpyro.sample("x", dist.Gamma(5.0)), expose=["x"]), "hides.*'x'"),
    (
        lambda: jax.lax.scan(
            lambda u, x: (u * x, 0),
            np.ones(2, "f4"),
            numpyro.sample("x", dist.Normal().expand([2])),
        ),
        "fit runs in float64",
    ),
    (lambda: np.exp(numpyro.sample("x", dist.Normal())), "black_box"),
]


@pytest.mark.parametrize(("model", "message"), REFUSED)
def test_unsupported_statements_are_refused_with_a_remedy(model, message):
    with pytest.raises(mismc.MISMCError, match=message):
        fit(model)


@pytest.mark.parametrize(
    "prior",
    [
        lambda n: dist.Normal(0, n**-0.5),
        lambda n: dist.Normal(0, n**-0.5).expand([n]),
        lambda n: dist.Gamma(1.0 + 1 / n, 1.0).expand([n]),
        lambda n: dist.Dirichlet(np.ones(n + 1)),
        lambda n: dist.Normal().expand([8 // n]),
    ],
)
def test_level_dependent_priors_are_refused(prior):
    def model():
        numpyro.sample("dW", prior(2 ** mismc.level("time")))

    with pytest.raises(mismc.MISMCError, match=r"site 'dW'.*mismc\.fields"):
        fit(model)


def diverging():
    x = numpyro.sample("x", dist.Normal())
    numpyro.deterministic("phi", x + (-1) ** mismc.level("z"))


def unshared():
    """Each level reads only the coordinates that the level before did not have."""
    n = 2 ** mismc.level("z", start=1)
    noise = numpyro.sample("noise", dist.Normal().expand([n]))
    numpyro.deterministic("phi", noise[n // 2 :].sum() / np.sqrt(n // 2))


@pytest.mark.parametrize(("model", "raise_start"), [(diverging, True), (unshared, False)])
def test_levels_that_do_not_converge_claim_no_precision(model, raise_start):
    with pytest.warns(mismc.MISMCWarning) as caught:
        result = fit(model, tol={"phi": 1e-4}, method=mismc.RMISMC(raise_start=raise_start))
    assert any("variance does not decay along level 'z'" in str(w.message) for w in caught)
    assert mismc.summary(result)["bias"]["phi"] > 0.05


def test_an_ignored_level_stops_early():
    def model(y):
        mismc.level("z")
        mismc.at_level(linear, z=30)(y)

    result = fit(model, Y, tol={"x": 1e-4})
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)
    assert result["increments"]["level"].values.tolist() == [[0]]
    assert result["estimates"]["x"].sel(stat="bias") == 0


def test_a_level_that_matters_only_later_is_not_taken_as_ignored():
    def model(y):
        mismc.at_level(linear, z=max(mismc.level("mesh") - 2, 0))(y)

    assert_matches(fit(model, Y, tol={"x": 2e-3}), LINEAR, unlike=LINEAR_COARSE)


def fragile(y, finest=None):
    if mismc.level("z", finest=finest) > 3:
        raise MemoryError("mesh too large")
    linear(y)


def test_a_solver_that_raises_names_the_level_and_finest_mends_it():
    with pytest.raises(mismc.MISMCError, match=r"(?s)MemoryError at level z=4.*`finest`"):
        fit(fragile, Y, tol={"x": 1e-5})
    result = fit(fragile, Y, 3, tol={"x": 5e-5})
    assert_matches(result, linear_truth(factor=gain(3)), unlike=LINEAR)
    assert result["estimates"]["x"].sel(stat="bias") == 0


def oversized():
    level = mismc.level("z")
    x = numpyro.sample("x", dist.Normal())
    waves = jnp.cos(x * jnp.arange(16**level * 64)).mean()
    numpyro.deterministic("phi", 1e-30 * waves + 1e-3 * x + 8.0**-level)


def test_levels_too_large_for_memory_are_truncated():
    result = fit_quietly(oversized, tol={"phi": 1e-9}, method="smc", max_time=1e-3)
    assert "memory" in failed_checks(result)
    assert mismc.summary(result)["bias"]["phi"] >= 8.0**-5


def test_a_level_read_inside_a_jitted_function_is_refused():
    solve = jax.jit(lambda x: gain(mismc.level("z")) * x)

    def model():
        numpyro.sample("y", dist.Normal(solve(numpyro.sample("x", dist.Normal())), 1.0), obs=1.0)

    with jax.enable_x64(True):
        solve(jnp.zeros((), float))  # as when simulating data beforehand
    for _ in range(2):  # the second fit must not be served from JAX's cache
        with pytest.raises(mismc.MISMCError, match="jitted function"):
            fit(model)
