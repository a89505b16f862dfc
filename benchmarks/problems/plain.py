"""Ordinary Bayesian models, with no solver and no level. All their data are simulated."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

from models.support.exact import Truth

# posteriordb's gp_pois_regr (BSD-3)
PLACES, COUNTS = np.linspace(-10, 10, 11), np.array([40, 37, 29, 12, 4, 3, 9, 19, 77, 82, 33])


def _over_grid(name: str, grid: np.ndarray, log_joint: np.ndarray) -> Truth:
    evidence = special.logsumexp(log_joint, b=grid[1] - grid[0])
    return {name: (special.softmax(log_joint) @ grid, 0.0), "log_evidence": (evidence, 0.0)}


def regression(design: np.ndarray, y: np.ndarray) -> None:
    """A linear model whose coefficients and noise have vague priors."""
    slopes = numpyro.sample("b", dist.Normal(0, 10).expand([design.shape[1]]))
    sigma = numpyro.sample("sigma", dist.HalfNormal(10))
    numpyro.sample("y", dist.Normal(design @ slopes, sigma), obs=y)


def regression_data(count: int = 60, size: int = 6) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    design = rng.standard_normal((count, size))
    return design, design @ np.arange(size) + 0.5 * rng.standard_normal(count)


def regression_truth(design: np.ndarray, y: np.ndarray) -> Truth:
    (left, values, _), sigma = np.linalg.svd(10 * design), np.linspace(0.2, 1.5, 2601)
    sd = np.hypot(np.pad(values, (0, len(y) - len(values))), sigma[:, None])
    logs = stats.norm.logpdf(left.T @ y, scale=sd).sum(axis=1)
    return _over_grid("sigma", sigma, logs + stats.halfnorm.logpdf(sigma, scale=10))


def gp_counts(counts: np.ndarray) -> None:
    """Poisson counts whose log rate is a Gaussian process of unknown length and amplitude."""
    rho = numpyro.sample("rho", dist.Gamma(25, 4))
    alpha = numpyro.sample("alpha", dist.HalfNormal(2))
    kernel = alpha**2 * jnp.exp(-((np.subtract.outer(PLACES, PLACES) / rho) ** 2) / 2)
    root = jnp.linalg.cholesky(kernel + 1e-10 * np.eye(len(PLACES)))
    eta = numpyro.sample("eta", dist.Normal().expand([len(PLACES)]))
    numpyro.sample("counts", dist.Poisson(jnp.exp(root @ eta)), obs=counts)


def volatility(returns: np.ndarray) -> None:
    """Heavy-tailed returns whose log scale is a random walk."""
    sigma = numpyro.sample("sigma", dist.Exponential(50.0))
    path = numpyro.sample("s", dist.GaussianRandomWalk(sigma, len(returns)))
    nu = numpyro.sample("nu", dist.Exponential(0.1))
    numpyro.sample("returns", dist.StudentT(nu, 0.0, jnp.exp(path)), obs=returns)


def returns(days: int = 500) -> np.ndarray:
    rng = np.random.default_rng(0)
    scales = 0.01 * np.exp(0.08 * rng.normal(size=days).cumsum())
    return scales * rng.standard_t(10, days)


def many_groups(y: np.ndarray) -> None:
    """A normal hierarchy with one reading in each group."""
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfNormal(2.0))
    with numpyro.plate("group", len(y)):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("y", dist.Normal(theta, 1.0), obs=y)


def group_readings(groups: int = 2000) -> np.ndarray:
    return np.random.default_rng(0).normal(2, np.hypot(1.5, 1), groups)


def many_groups_truth(y: np.ndarray) -> Truth:
    """The readings' mean and their scatter about it are independent, given tau."""
    tau, count = np.linspace(0.5, 3, 5001), len(y)
    variance = 1 + tau**2
    scatter = count * y.var() / variance + (count - 1) * np.log(2 * np.pi * variance)
    logs = stats.norm.logpdf(y.mean(), scale=np.sqrt(25 + variance / count))
    logs += stats.halfnorm.logpdf(tau, scale=2) - (scatter + np.log(count)) / 2
    return _over_grid("tau", tau, logs)
