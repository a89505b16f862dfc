"""The models of NumPyro's examples, written anew at a small size, on simulated data.

`RUNS` are those that `fit` should take as they are. `REMEDIED` take a flag, for the remedy that
`fit` names when it refuses them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from jax.scipy.special import expit, logsumexp
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam

rng = np.random.default_rng(0)
X, NOISE, T = rng.normal(size=(60, 6)), rng.normal(size=60), np.linspace(-1, 1, 20)
LINEAR, CURVE = X @ [1.5, -1, 0, 0, 0, 0], T + np.sin(4 * T) / 2 + 0.15 * NOISE[:20]
LABELS, HITS = rng.random(60) < expit(LINEAR), rng.binomial(45, rng.beta(20, 55, 18))
COUNTS = rng.poisson(np.exp(0.5 + X[:, 0] / 2)) * (rng.random(60) < 0.7)
SERIES = np.convolve(NOISE, 0.6 ** np.arange(9))[:60] + 1


def kernel(variance: Any, length: Any) -> Any:
    return variance * jnp.exp(-(((T[:, None] - T) / length) ** 2) / 2)


def ar2() -> None:
    a, sd = sample("a", dist.Normal().expand([3])), sample("sigma", dist.HalfNormal())

    def step(last: Any, _: Any) -> Any:
        now = sample("y", dist.Normal(a[0] + a[1] * last[0] + a[2] * last[1], sd))
        return (now, last[0]), None

    with handlers.condition(data={"y": jnp.array(SERIES[2:])}):
        scan(step, (SERIES[1], SERIES[0]), None, length=58)


def baseball() -> None:
    mean, size = sample("a", dist.Uniform()), sample("kappa", dist.Pareto(1, 1.5))
    with plate("players", 18):
        chance = sample("phi", dist.Beta(mean * size, (1 - mean) * size))
        sample("y", dist.Binomial(45, chance), obs=HITS)


def bnn() -> None:
    first, second, last = (
        sample(n, dist.Normal().expand(s))
        for n, s in zip("uvw", [(2, 3), (3, 3), (3,)], strict=True)
    )
    out = jnp.tanh(jnp.tanh(np.c_[T**0, T] @ first) @ second) @ last
    deterministic("a", out[::6])
    sample("y", dist.Normal(out, sample("precision", dist.Gamma(3, 1)) ** -0.5), obs=CURVE)


def covtype() -> None:
    sample("y", dist.Bernoulli(logits=X @ sample("a", dist.Normal().expand([6]))), obs=LABELS)


def funnel() -> None:
    sample("x", dist.Normal(np.zeros(9), jnp.exp(sample("a", dist.Normal(0, 3)) / 2)))


def gaussian_shells() -> None:
    x = sample("x", dist.Uniform(-6, 6).expand([2]))
    deterministic("a", jnp.abs(x))
    radii = jnp.linalg.norm(x - np.array([[-3.5, 0], [3.5, 0]]), axis=1)
    factor("shells", logsumexp(dist.Normal(2, 0.1).log_prob(radii)))


def gp() -> None:
    variance, noise, length = (sample(n, dist.LogNormal(0, 10)) for n in ("v", "noise", "length"))
    deterministic("a", jnp.log(jnp.array([variance, noise, length])))
    covariance = kernel(variance, length) + (noise + 1e-6) * np.eye(20)
    sample("y", dist.MultivariateNormal(np.zeros(20), covariance), obs=CURVE)


def gp_classification() -> None:
    field = sample("a", dist.MultivariateNormal(np.zeros(20), kernel(1, 0.3) + 1e-4 * np.eye(20)))
    sample("y", dist.Bernoulli(logits=field), obs=CURVE > 0)


def hmm() -> None:
    moves, emits = (
        sample(n, dist.Dirichlet(np.full(k, c)).expand([2]))
        for n, k, c in (("a", 2, 1.0), ("b", 4, 0.1))
    )
    states, words = (SERIES > 1) * 1, (SERIES > 1) * 2 + LABELS
    sample("states", dist.Categorical(moves[states[:29]]), obs=states[1:30])
    sample("words", dist.Categorical(emits[states[:30]]), obs=words[:30])

    def step(logs: Any, word: Any) -> Any:
        return logsumexp(logs[:, None] + jnp.log(moves), axis=0) + jnp.log(emits[:, word]), None

    factor("rest", logsumexp(jax.lax.scan(step, jnp.zeros(2), words[30:])[0]))


def holt_winters() -> None:
    gains, sd = sample("a", dist.Beta(1, 1).expand([3])), sample("sigma", dist.HalfNormal())
    first = sample("level", dist.Normal()), sample("trend", dist.Normal())

    def step(state: Any, y: Any) -> Any:
        level, trend, season = state
        miss = y - level - trend - season[0]
        new = jnp.append(season[1:], season[0] + gains[2] * (1 - gains[0]) * miss)
        return (level + trend + gains[0] * miss, trend + gains[0] * gains[1] * miss, new), miss

    y = SERIES / 3 + np.resize([1, 0, -1, 0], 60)
    misses = jax.lax.scan(step, (*first, sample("season", dist.Normal().expand([4]))), y)[1]
    factor("y", dist.Normal(0, sd).log_prob(misses).sum())


def horseshoe() -> None:
    scales = sample("tau", dist.HalfCauchy()) * sample("lambda", dist.HalfCauchy().expand([6]))
    slopes = deterministic("a", scales * sample("unit", dist.Normal().expand([6])))
    sd = sample("precision", dist.Gamma(3, 1)) ** -0.5
    sample("y", dist.Normal(X @ slopes, sd), obs=LINEAR + NOISE / 2)


def hsgp() -> None:
    size, length = sample("alpha", dist.HalfNormal()), sample("length", dist.InverseGamma(10, 2))
    waves = np.arange(1, 11) * np.pi / 3
    spectrum = size * jnp.sqrt(length) * jnp.exp(-((length * waves) ** 2) / 4)
    out = np.sin(np.outer(T + 1.5, waves)) @ (spectrum * sample("beta", dist.Normal().expand([10])))
    deterministic("a", out[::6])
    sample("y", dist.Normal(out, sample("sigma", dist.HalfNormal(0.5))), obs=CURVE)


def _predation(u: Any, t: Any, rates: Any) -> Any:
    return u * jnp.array([rates[0] - rates[1] * u[1], rates[3] * u[0] - rates[2]])


def _pelts(first: Any, rates: Any) -> Any:
    return odeint(_predation, first, jnp.arange(10.0), rates, rtol=1e-6, atol=1e-5, mxstep=1000)


PELTS = np.array(_pelts(jnp.array([20.0, 8]), np.array([0.8, 0.05, 0.9, 0.04])), float)


def ode() -> None:
    first = sample("first", dist.LogNormal(np.log(10), 1).expand([2]))
    prior = dist.TruncatedNormal(np.resize([1, 0.05], 4), np.resize([0.5, 0.05], 4), low=0)
    law = dist.LogNormal(
        jnp.log(_pelts(first, sample("a", prior))),
        sample("sigma", dist.LogNormal(-1, 1).expand([2])),
    )
    sample("y", law, obs=PELTS * np.exp(NOISE[:20].reshape(10, 2) / 5))


def sparse_regression() -> None:
    sd, slab = sample("sigma", dist.HalfNormal()), sample("slab", dist.InverseGamma(3, 1))
    scales = (
        sample("eta", dist.HalfCauchy(sd / 15)) * sample("lambda", dist.HalfCauchy().expand([6]))
    ) ** 2
    linear = X[:30] * deterministic("a", slab * scales / (slab + scales)) @ X[:30].T
    covariance = (
        1 + linear + sample("pairs", dist.InverseGamma(3, 1)) * linear**2 / 20 + sd**2 * np.eye(30)
    )
    sample("y", dist.MultivariateNormal(np.zeros(30), covariance), obs=(LINEAR + NOISE / 2)[:30])


def stochastic_volatility() -> None:
    logs = sample("s", dist.GaussianRandomWalk(sample("a", dist.Exponential(50.0)), 60))
    sample(
        "y", dist.StudentT(sample("nu", dist.Exponential(0.1)), 0, jnp.exp(logs)), obs=SERIES - 1
    )


def ucbadmit() -> None:
    mean, sd = (
        sample("a", dist.Normal(0, np.array([4, 1]))),
        sample("sigma", dist.HalfNormal().expand([2])),
    )
    root = sd[:, None] * sample("L", dist.LKJCholesky(2, 2.0))
    effects = mean + sample("z", dist.Normal().expand([6, 2])) @ root.T
    sample(
        "y",
        dist.Binomial(45, logits=effects @ np.array([[1, 1], [0, 1]])),
        obs=HITS[:12].reshape(6, 2),
    )


def zero_inflated_poisson() -> None:
    gate, rate = sample("a", dist.Normal().expand([2, 2])) @ np.c_[X[:, 0] ** 0, X[:, 0]].T
    sample("y", dist.ZeroInflatedPoisson(expit(gate), jnp.exp(rate)), obs=COUNTS)


def annotation(remedied: bool) -> None:
    skill, share = sample("a", dist.Beta(6, 2).expand([3])), sample("share", dist.Beta(1, 1))
    votes = LINEAR[:20, None] + X[:20, 2:5] > 0
    if remedied:
        logs = dist.Bernoulli(jnp.stack([1 - skill, skill])).log_prob(votes[:, None]).sum(axis=-1)
        factor("y", logsumexp(logs, axis=1, b=jnp.array([1 - share, share])).sum())
    else:
        true = sample("class", dist.Bernoulli(share).expand([20, 1]))
        sample("y", dist.Bernoulli(jnp.where(true, skill, 1 - skill)), obs=votes)


def hmcecs(remedied: bool) -> None:
    slopes = sample("a", dist.Normal(0, 0.5).expand([6]))
    with plate("rows", 60, None if remedied else 10) as rows:
        sample("y", dist.Bernoulli(logits=jnp.array(X)[rows] @ slopes), obs=jnp.array(LABELS)[rows])


def neutra(remedied: bool) -> None:
    prior = dist.Normal(0, 10).expand([2])
    x = sample("x", prior if remedied else dist.ImproperUniform(dist.constraints.real, (), (2,)))
    deterministic("a", jnp.abs(x))
    ring = ((jnp.linalg.norm(x) - 2) / 0.4) ** 2 / 2
    factor("moons", logsumexp(-(((x[0] + np.array([-2, 2])) / 0.6) ** 2) / 2) - ring)


def ssbvm(remedied: bool) -> None:
    with handlers.reparam(config={} if remedied else {"a": CircularReparam()}):
        angle = sample("a", dist.VonMises(0.0, 1.0))
    sample("y", dist.VonMises(angle, sample("kappa", dist.Gamma(2, 0.5))), obs=1 + NOISE / 2)


def minipyro(remedied: bool) -> None:
    sd = sample("sd", dist.LogNormal()) if remedied else numpyro.param("sd", 1.0)
    sample("y", dist.Normal(sample("a", dist.Normal()), sd), obs=SERIES)


RUNS = [ar2, baseball, bnn, covtype, funnel, gaussian_shells, gp, gp_classification, hmm]
RUNS += [holt_winters, horseshoe, hsgp, ode, sparse_regression, stochastic_volatility, ucbadmit]
RUNS += [zero_inflated_poisson]
REMEDIED = [annotation, hmcecs, neutra, ssbvm, minipyro]
