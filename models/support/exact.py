"""Small problems whose continuum answers follow from quadrature or linear algebra."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats
from scipy.special import logsumexp, softmax

import numpyro_mismc as mismc

Truth = dict[str, tuple[float, float]]
FIELD_POINTS, FIELD_Y = np.array([0.13, 0.41, 0.58, 0.87]), np.array([0.9, -0.3, 0.2, 1.1])
DECAY_Y = np.array([0.3685, 0.1347])


def on_grid(
    given: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, dict[str, np.ndarray]]],
) -> Truth:
    """Integrate over two standard normals, `given` the log likelihood and the quantities there."""
    axis, step = np.linspace(-6, 6, 401, retstep=True)
    a, b = np.meshgrid(axis, axis, indexing="ij")
    log_likelihood, quantities = given(a, b)
    log_mass = log_likelihood + stats.norm.logpdf(a) + stats.norm.logpdf(b) + 2 * np.log(step)
    means = {name: (np.sum(softmax(log_mass) * q), 0.0) for name, q in quantities.items()}
    return means | {"log_evidence": (logsumexp(log_mass), 0.0)}


def two_modes() -> None:
    """Only x^2 is observed, through an oscillator, so x and -x are separated modes."""
    steps = 2 ** mismc.level("time", start=1)
    x = numpyro.sample("x", dist.Normal(0.3, 1.0))
    numpyro.deterministic("phi", x)
    # The midpoint rule for u'' = -x^2 u turns the phase by this much in unit time.
    phase = 2 * steps * jnp.arctan(x / (2 * steps))
    numpyro.sample("y", dist.Normal(phase**2, 0.2), obs=1.5)


def two_modes_truth() -> Truth:
    x, dx = np.linspace(-8, 8, 200_001, retstep=True)
    density = stats.norm.pdf(x, 0.3) * stats.norm.pdf(1.5, x**2, 0.2)
    return {
        "phi": (x @ density / density.sum(), 0),
        "log_evidence": (np.log(density.sum() * dx), 0),
    }


def noisy_field() -> None:
    """A Matérn field on a line, seen at four points. phi is its value at a fifth."""
    field = mismc.fields.gaussian_field(
        "xi", mismc.fields.matern(1.0, 0.4), mismc.level("z", start=1), 8.0
    )
    numpyro.deterministic("phi", field.at([0.7])[0])
    numpyro.sample("y", dist.Normal(field.at(FIELD_POINTS), 0.3), obs=FIELD_Y)


def noisy_field_truth() -> Truth:
    """Gaussian process regression with the closed-form covariance. The period adds under 1e-11."""
    points = np.append(FIELD_POINTS, 0.7)
    distance = np.sqrt(3) * np.abs(points[:, None] - points) / 0.4
    covariance = (1 + distance) * np.exp(-distance)
    observed = covariance[:-1, :-1] + 0.3**2 * np.eye(len(FIELD_Y))
    return {
        "phi": (covariance[-1, :-1] @ np.linalg.solve(observed, FIELD_Y), 0),
        "log_evidence": (stats.multivariate_normal.logpdf(FIELD_Y, cov=observed), 0),
    }


def sharp_decay() -> None:
    """A decay rate from data so precise that the coarse levels' posteriors miss the true one."""
    steps = 2 ** mismc.level("time", start=1)
    rate = numpyro.deterministic("phi", numpyro.sample("rate", dist.LogNormal(0.0, 0.5)))
    crank_nicolson = (2 * steps - rate) / (2 * steps + rate)
    values = jnp.stack([crank_nicolson ** (steps // 2), crank_nicolson**steps])
    numpyro.sample("y", dist.Normal(values, 1e-3), obs=DECAY_Y)


def sharp_decay_truth() -> Truth:
    rate, step = np.linspace(1.9, 2.1, 20_001, retstep=True)
    likelihood = stats.norm.pdf(DECAY_Y, np.exp(-np.outer(rate, [0.5, 1])), 1e-3).prod(axis=1)
    density = stats.lognorm.pdf(rate, 0.5) * likelihood
    evidence = density.sum() * step
    return {"phi": (rate @ density * step / evidence, 0), "log_evidence": (np.log(evidence), 0)}
