"""Answers for `seismic` and `wellfield`, by methods that share no code with the library.

Both have standard normal latents and known Gaussian noise. Gauss-Newton finds the mode and the
curvature there, which then shape importance sampling or NumPyro's NUTS. The solver is extrapolated
from two meshes, and shifted to agree at the mode with the same on meshes four times finer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import stats
from scipy.optimize import least_squares
from scipy.special import logsumexp, softmax

from models.support.exact import Truth

from . import seismic
from .darcy import WELLFIELD

Solve = Callable[[Any, int], Any]  # flat latents and cells, to the readings and then any quantities
WEIGHTED, FREEDOM = 4000, 40  # draws of Student's t
WARMUP, DRAWS = 100, 800  # of NUTS, which has only its step size to tune
FINER = 4


class Laplace(NamedTuple):
    mode: np.ndarray
    root: np.ndarray  # of the covariance
    outputs: Callable[[Any], Any]
    log_density: Callable[[Any], Any]


def _laplace(solve: Solve, cells: int, size: int, y: np.ndarray, noise: float) -> Laplace:
    def extrapolated(x: Any, cells: int) -> Any:
        return (4 * solve(x, cells) - solve(x, cells // 2)) / 3

    def residuals(x: Any) -> Any:
        return jnp.append((extrapolated(x, cells)[: len(y)] - y) / noise, x)

    derivative: Any = jax.jacfwd if size < len(y) else jax.jacrev
    slopes = jax.jit(derivative(lambda x: solve(x, cells // 2)[: len(y)] / noise))
    found = least_squares(
        jax.jit(residuals),
        np.zeros(size),
        lambda x: np.vstack([slopes(x), np.eye(size)]),
        ftol=1e-4,
    )
    at_mode = jax.jit(lambda cells: extrapolated(found.x, cells), static_argnums=0)
    shift = at_mode(FINER * cells) - at_mode(cells)

    def outputs(x: Any) -> Any:
        return extrapolated(x, cells) + shift

    def log_density(x: Any) -> Any:
        log_normal = jax.scipy.stats.norm.logpdf
        return log_normal(x).sum() + log_normal(y, outputs(x)[: len(y)], noise).sum()

    root = np.linalg.cholesky(np.linalg.inv(found.jac.T @ found.jac))
    return Laplace(found.x, root, jax.jit(outputs), jax.jit(log_density))


def _by_name(modes: int, means: np.ndarray, errors: np.ndarray, *more: str) -> Truth:
    names = [*(f"xi{list(index)}" for index in np.ndindex(modes, modes)), *more]
    return dict(zip(names, zip(means.tolist(), errors.tolist(), strict=True), strict=True))


def seismic_truth() -> Truth:
    modes = seismic.MODES

    def solve(x: Any, cells: int) -> Any:
        return seismic.solve(x.reshape(modes, modes), cells)

    with jax.enable_x64(True):
        fit = _laplace(solve, 128, modes**2, seismic.simulated(), seismic.NOISE)
        proposal = stats.multivariate_t(fit.mode, fit.root @ fit.root.T, FREEDOM, seed=0)
        x = proposal.rvs(WEIGHTED)
        logs = np.array([fit.log_density(own) for own in x]) - proposal.logpdf(x)
    weights = softmax(logs)
    means = np.append(weights @ x, logsumexp(logs) - np.log(len(x)))
    variances = np.append(weights**2 @ (x - means[:-1]) ** 2, weights @ weights - 1 / len(x))
    return _by_name(modes, means, np.sqrt(variances), "log_evidence")


def wellfield_truth() -> Truth:
    modes = WELLFIELD.modes

    def solve(x: Any, cells: int) -> Any:
        heads, flux = WELLFIELD.solve(x.reshape(modes, modes), cells, cells)
        return jnp.append(heads, jnp.log(flux))

    with jax.enable_x64(True):
        fit = _laplace(solve, 64, modes**2, WELLFIELD.simulated(), WELLFIELD.noise)
        kernel = NUTS(
            potential_fn=lambda u: -fit.log_density(fit.mode + fit.root @ u),
            step_size=0.1,
            adapt_mass_matrix=False,
            max_tree_depth=6,
        )
        chain = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        chain.run(jax.random.key(0), init_params=jnp.zeros(modes**2))
        x = fit.mode + np.asarray(chain.get_samples()) @ fit.root.T
        values = np.column_stack([x, [fit.outputs(own)[-1] for own in x]])
    sizes = effective_sample_size(values[None])
    errors = values.std(axis=0) / np.sqrt(np.where(sizes > 0, sizes, DRAWS))
    return _by_name(modes, values.mean(axis=0), errors, "log_flux")
