"""Posteriors with narrow peaks or many modes, each with its exact answer.

A function here gives the model, with its data bound, and the truth by element of `mismc.summary`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

Truth = dict[str, tuple[float, float]]  # with each value's own error
Case = tuple[Callable[[], None], Truth]
AMPLITUDE, NOISE = 10.0, 2.0  # the sd of the amplitudes' prior, and that of a reading
GRID_ERROR = 1e-6


def _truth(log_evidence: float, error: float = GRID_ERROR, **means: Any) -> Truth:
    found = {
        name + f"[{k}]" * (np.ndim(values) > 0): float(value)
        for name, values in means.items()
        for k, value in enumerate(np.atleast_1d(values))
    }
    return {name: (v, error) for name, v in (found | {"log_evidence": log_evidence}).items()}


def _marginal(shapes: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The log likelihood of y = shapes @ amplitudes + noise, with the amplitudes integrated out."""
    unit = np.eye(shapes.shape[-1])
    precision, pull = shapes.mT @ shapes / NOISE**2 + unit / AMPLITUDE**2, y @ shapes / NOISE**2
    gain = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(axis=-1)
    volume = np.linalg.slogdet(AMPLITUDE**2 * precision)[1]
    return stats.norm.logpdf(y, 0, NOISE).sum() + (gain - volume) / 2


def _signal(
    shapes: Callable[..., Any], priors: dict[str, Any], grids: list[np.ndarray], y: np.ndarray
) -> Case:
    """Readings of known shapes with unknown amplitudes. The grids must cover all of the mass."""

    def model() -> None:
        own = shapes(jnp, *(numpyro.sample(name, prior) for name, prior in priors.items()))
        amplitudes = numpyro.sample("a", dist.Normal(0, AMPLITUDE).expand(own.shape[-1:]))
        numpyro.sample("y", dist.Normal(own @ amplitudes, NOISE), obs=y)

    points = [axis.ravel() for axis in np.meshgrid(*grids)]
    logs = _marginal(shapes(np, *(axis[:, None] for axis in points)), y)
    for prior, axis, grid in zip(priors.values(), points, grids, strict=True):
        logs += np.asarray(prior.log_prob(axis), float) + np.log(grid[1] - grid[0])
    means = {name: softmax(logs) @ axis for name, axis in zip(priors, points, strict=True)}
    return model, _truth(logsumexp(logs), **means)


def _waves(xp: Any, angle: Any) -> Any:
    return xp.stack([xp.sin(angle), xp.cos(angle)], axis=-1)


def period() -> Case:
    """A strong sinusoid in 40 uneven readings. Every other period is 90 nats worse, or more."""
    rng = np.random.default_rng(1)
    times = np.sort(rng.uniform(0, 400, 40))
    y = 8 * np.sin(2 * np.pi * times / 4.23 + 1) + NOISE * rng.normal(size=40)
    prior, grid = {"P": dist.LogUniform(1.0, 100.0)}, np.linspace(4.2, 4.26, 2001)
    return _signal(lambda xp, p: _waves(xp, 2 * np.pi * times / p), prior, [grid], y)


def echo() -> Case:
    """The delay of a short, ringing pulse, whose side lobes are peaks too."""
    times = np.linspace(0, 60, 400)

    def shapes(xp: Any, delay: Any) -> Any:
        return (xp.exp(-((times - delay) ** 2) / 0.5) * xp.cos(9 * (times - delay)))[..., None]

    y = 9 * shapes(np, 41.37)[:, 0] + NOISE * np.random.default_rng(2).normal(size=len(times))
    return _signal(
        shapes, {"delay": dist.Uniform(0.0, 60.0)}, [np.linspace(0.01, 59.99, 30_000)], y
    )


def chirp() -> Case:
    """A sinusoid whose frequency drifts, with both the frequency and the drift unknown."""
    rng = np.random.default_rng(3)
    times = np.sort(rng.uniform(-50, 50, 50))

    def shapes(xp: Any, frequency: Any, drift: Any) -> Any:
        return _waves(xp, 2 * np.pi * times * (frequency + drift * times / 2))

    y = shapes(np, 0.61, 0.0023) @ [5.0, -6.0] + NOISE * rng.normal(size=len(times))
    priors = {"frequency": dist.Uniform(0.0, 1.0), "drift": dist.Uniform(-0.005, 0.005)}
    return _signal(
        shapes, priors, [np.linspace(0.607, 0.613, 151), np.linspace(2.1e-3, 2.5e-3, 151)], y
    )


def spike_slab() -> Case:
    """Three coefficients, each all but zero or else free: modes that differ only in width."""
    shares, widths, reading, noise = np.array([0.8, 0.2]), np.array([0.001, 2.0]), 0.8, 0.7

    def model() -> None:
        prior = dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(0.0, widths))
        x = numpyro.sample("x", prior.expand([3]))
        numpyro.sample("y", dist.Normal(x, noise), obs=np.full(3, reading))

    masses = shares * stats.norm.pdf(reading, 0, np.hypot(widths, noise))
    mean = np.average(reading * widths**2 / (widths**2 + noise**2), weights=masses)
    return model, _truth(3 * np.log(masses.sum()), x=np.full(3, mean))


def phases() -> Case:
    """Four angles near the cut at pi, which splits each in two: 16 modes."""
    y = np.random.default_rng(0).vonmises(np.pi - 0.03, 8, 50)[10:].reshape(10, 4)

    def model() -> None:
        angles = numpyro.sample("phi", dist.Uniform(-np.pi, np.pi).expand([4]))
        numpyro.sample("y", dist.VonMises(angles, 8.0), obs=y)

    grid = np.linspace(-np.pi, np.pi, 40_001)[1::2]
    logs = stats.vonmises.logpdf(y[..., None] - grid, 8).sum(axis=0) - np.log(len(grid))
    return model, _truth(logsumexp(logs, axis=1).sum(), phi=softmax(logs, axis=1) @ grid)


def eggbox() -> Case:
    """Feroz, Hobson and Bridges' test of nested samplers: 18 modes, most of them cut by an edge."""

    def model() -> None:
        x = numpyro.sample("x", dist.Uniform(0, 10 * np.pi).expand([2]))
        numpyro.factor("height", (2 + jnp.cos(x / 2).prod()) ** 5)

    waves = np.cos(np.linspace(0, 5 * np.pi, 4001)[1::2])
    log_evidence = logsumexp((2 + np.outer(waves, waves)) ** 5) - 2 * np.log(len(waves))
    return model, _truth(log_evidence, x=np.full(2, 5 * np.pi))


def four_components() -> Case:
    """A mixture with unknown means and weights, whose labels can be swapped in 24 ways.

    Its clusters are so far apart that each reading's cluster is certain, which gives the truth.
    """
    counts, sd, rng = np.array([10, 25, 15, 30]), 10.0, np.random.default_rng(4)
    groups = [m + rng.normal(size=n) for m, n in zip([-19, -6, 7, 20], counts, strict=True)]

    def model() -> None:
        means = numpyro.sample("means", dist.Normal(0, sd).expand([4]))
        weights = dist.Categorical(numpyro.sample("weights", dist.Dirichlet(np.ones(4))))
        law = dist.MixtureSameFamily(weights, dist.Normal(means, 1.0))
        numpyro.sample("y", law, obs=np.concatenate(groups))

    parts = [stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) + sd**2) for y in groups]
    labels = gammaln(4) + gammaln(counts + 1).sum() - gammaln(counts.sum() + 4) + gammaln(5)
    mean = np.mean([y.sum() / (len(y) + sd**-2) for y in groups])
    return model, _truth(sum(parts) + labels, means=np.full(4, mean), weights=np.full(4, 0.25))


NARROW = {"period": period, "echo": echo, "chirp": chirp}
CROWDED = {own.__name__: own for own in (spike_slab, phases, eggbox, four_components)}
