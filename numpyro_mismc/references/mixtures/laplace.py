"""The low-rank Laplace approximation, from gradients alone.

In these coordinates the prior's precision is I (or is treated so), and data add a few large
eigenvalues. Those are found by sketching Hessian-vector products. The products are differences
of gradients, so one compiled program serves the optimiser, the sketch and the kernel, and a
solver needs only a first derivative.
"""

import itertools

import numpy as np
from scipy.optimize import minimize

from ...arrays import HUGE, Array, Rng
from ...smc.gaussian import Gaussian, standard
from ...smc.target import CoupledTarget

COMPLETE_SIZE = 64  # up to here, every direction is kept
MAX_RANK, BASIS_BYTES = 512, 2**28  # past these, a draw would cost more than a solve
SKETCH_STEP, SPARE = 32, 8  # directions added at once, and negligible ones that show the end
NEGLIGIBLE = 0.03  # eigenvalue, which changes a width by 1.5%
LEFT_OUT = 0.03  # variance of the log weights, from all the directions that are dropped
FLATTEST = 0.1  # curvature that is believed, over the prior's
DIFFERENCE_STEP = 1e-5  # near the cube root of rounding error
PATIENCE = 300  # iterations of a climb, after which a new curvature helps more
FLAT, NO_RISE = 1e-2, 1e-13  # end a climb: a slope in nats per sd, or a rise lost in rounding
SAME_MODE = 3  # standard deviations, within which two climbs have met
TOO_LOW, TOO_LIGHT = 30, 1e-8  # nats below the highest mode, and share of the heaviest
RESTARTS, SETTLED = 3, 0.1  # of a climb under a new curvature, and the nats that end them
RECENTRINGS, CENTRED = 5, 0.05  # Newton steps, and the variance of log weights that ends them


def _gradients(target: CoupledTarget, z: Array) -> tuple[Array, Array]:
    particles = target.evaluate(z, 1.0)
    assert particles.gradient is not None
    usable = np.isfinite(particles.log_likelihood) & np.isfinite(particles.gradient).all(axis=1)
    return (
        np.where(usable, particles.log_prior + particles.log_likelihood, -np.inf),
        np.where(usable[:, None], particles.gradient, 0.0),
    )


def _climb(
    target: CoupledTarget, origin: Array, metric: Gaussian, patience: int
) -> tuple[Array, float]:
    """A local maximum of the log density, by L-BFGS in the metric's coordinates."""

    def objective(w: Array) -> tuple[float, Array]:
        value, gradient = _gradients(target, (origin + metric.root(w))[None])
        return min(-value[0], HUGE), -metric.root(gradient[0])

    options = {"maxiter": patience, "maxfun": 2 * patience, "ftol": NO_RISE, "gtol": FLAT}
    result = minimize(objective, 0 * origin, jac=True, method="L-BFGS-B", options=options)
    return origin + metric.root(result.x), -float(result.fun)


def _is_known(mode: Array, modes: list[Gaussian]) -> bool:
    return any(np.linalg.norm(m.inverse_root(mode - m.mean)) < SAME_MODE for m in modes)


def _curvature(target: CoupledTarget, mode: Array, rng: Rng) -> Gaussian:
    size, here = len(mode), _gradients(target, mode[None])[1]

    def excess(rows: Array) -> Array:
        """(Hessian of -log density - I) applied to unit rows."""
        there = _gradients(target, mode + DIFFERENCE_STEP * rows)[1]
        return (here - there) / DIFFERENCE_STEP - rows

    def spectrum(rows: Array, images: Array) -> tuple[Array, Array]:
        projected = rows @ images.T
        return np.linalg.eigh((projected + projected.T) / 2)

    if size <= COMPLETE_SIZE:
        rows = np.eye(size)
        values, vectors = spectrum(rows, excess(rows))
    else:
        rows = images = np.zeros((0, size))
        limit = min(size, MAX_RANK, max(BASIS_BYTES // (8 * size), SKETCH_STEP))
        while True:
            count = min(max(SKETCH_STEP, len(rows) // 2), limit - len(rows))
            new = excess(rng.standard_normal((count, size)) / np.sqrt(size)).T
            new += 1e-9 * rng.standard_normal(new.shape)  # full rank, even where data add none
            for _ in range(2):
                new = np.linalg.qr(new - rows.T @ (rows @ new))[0]
            rows, images = np.concatenate([rows, new.T]), np.concatenate([images, excess(new.T)])
            values, vectors = spectrum(rows, images)
            if len(rows) >= limit or (np.abs(values) < NEGLIGIBLE).sum() >= SPARE:
                break
    scale = np.maximum(1 + values, FLATTEST) ** -0.5
    order = np.argsort(-np.abs(np.log(scale)), kind="stable")
    if size > COMPLETE_SIZE:
        # Leaving out an eigenvalue adds half its square to the variance of the log weights.
        order = order[np.cumsum(values[order[::-1]] ** 2)[::-1] / 2 > LEFT_OUT]
    return Gaussian(mode, np.ascontiguousarray(rows.T @ vectors[:, order]), scale[order])


def laplace_modes(
    target: CoupledTarget, origins: Array, rng: Rng, patience: int = PATIENCE
) -> tuple[list[Gaussian], Array]:
    """A Gaussian at each distinct mode reached from the origins, and the modes' masses.

    `patience` bounds the iterations of each climb.
    """
    modes: list[Gaussian] = []
    heights: list[float] = []
    for origin in origins:
        metric = modes[0] if modes else standard(target.size)
        mode, height = _climb(target, origin, metric, patience)
        if _is_known(mode, modes) or (heights and height < max(heights) - TOO_LOW):
            continue
        for _ in range(RESTARTS):  # L-BFGS stalls on stiff problems without this preconditioner
            gaussian = _curvature(target, mode, rng)
            mode, higher = _climb(target, mode, gaussian, patience)
            height, gain = higher, higher - height
            if gain < SETTLED:
                break
        if not _is_known(mode, modes):
            modes.append(gaussian._replace(mean=mode))
            heights.append(height)
    log_mass = np.array(heights) + [np.log(mode.scale).sum() for mode in modes]
    masses = np.exp(log_mass - log_mass.max())
    return list(itertools.compress(modes, masses > TOO_LIGHT)), masses[masses > TOO_LIGHT]


def recentred(target: CoupledTarget, gaussian: Gaussian, count: int, rng: Rng) -> Gaussian:
    """Move the mean to where the expected gradient vanishes. In many dimensions the mode is far
    from there, and each direction's small offset adds to the variance of the weights.
    """
    noise = gaussian.root(rng.standard_normal((count // 2, target.size)))
    noise = np.concatenate([noise, -noise])
    best, lowest = gaussian, np.inf
    for _ in range(RECENTRINGS):
        step = gaussian.root(_gradients(target, gaussian.mean + noise)[1].mean(axis=0))
        if not step @ step < lowest:
            break
        best, lowest = gaussian, float(step @ step)
        gaussian = gaussian._replace(mean=gaussian.mean + gaussian.root(step))
        if lowest < CENTRED:
            return gaussian
    return best


def informed_directions(target: CoupledTarget, z: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of the mean of grad log L grad log L' over posterior points.

    Unlike the Hessian at one point, these include the directions along which a ridge bends.
    """
    log_density, gradient = _gradients(target, z)
    score = (gradient + z)[np.isfinite(log_density)]
    values, vectors = np.linalg.eigh(score.T @ score / max(len(score), 1))
    return values[::-1], vectors[:, ::-1]
