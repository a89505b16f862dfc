"""Black boxes that take a value for every cell of a field. The last output is a forecast."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

LENGTH = 0.3  # of the fields' correlations, on the unit square
BURN_IN, ACCEPTANCE, ORBIT = 300, 0.85, 1.6  # of the Hamiltonian chain that gives the truth


class Wide(NamedTuple):
    root: np.ndarray  # of the field's prior covariance
    solve: Callable[[np.ndarray], np.ndarray]
    vjp: Callable[[np.ndarray, np.ndarray], np.ndarray]
    noise: float

    def data(self, seed: int = 1) -> np.ndarray:
        rng = np.random.default_rng(seed)
        exact = self.solve(self.root @ rng.standard_normal(len(self.root)))[:-1]
        return exact + self.noise * rng.standard_normal(len(exact))

    def model(self, solver: Callable[..., Any], y: np.ndarray) -> None:
        z = numpyro.sample("z", dist.Normal().expand([len(self.root)]))
        outputs = solver(numpyro.deterministic("field", self.root @ z))
        numpyro.deterministic("forecast", outputs[-1])
        numpyro.sample("y", dist.Normal(outputs[:-1], self.noise), obs=y)


def _centres(side: int) -> np.ndarray:
    return (np.indices((side, side)).reshape(2, -1).T + 0.5) / side


def _root(places: np.ndarray, smooth: bool = False) -> np.ndarray:
    """Matérn's covariance, of smoothness 3/2 or 1/2."""
    r = cdist(places, places) / LENGTH * (3**0.5 if smooth else 1)
    return np.linalg.cholesky((1 + smooth * r) * np.exp(-r) + 1e-10 * np.eye(len(r)))


def aquifer(side: int = 32, smooth: bool = False) -> Wide:
    """Steady flow from a head of 1 to one of 0. Wells read heads; the forecast is log outflow."""
    cells = np.arange(side**2).reshape(side, side)
    low = np.append(cells[:, :-1], cells[:-1])  # the two cells of each face
    high = np.append(cells[:, 1:], cells[1:])
    inlet, outlet, wells = cells[0], cells[-1], cells[3::5, 3::5].ravel()

    def summed(where: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(where, values, side**2)

    def flow(field: np.ndarray) -> tuple[Any, ...]:
        k, bands = np.exp(field), np.zeros((side + 1, side**2))
        faces, fed, drained = 2 / (1 / k[low] + 1 / k[high]), *np.zeros((2, side**2))
        fed[inlet], drained[outlet] = 2 * k[inlet], 2 * k[outlet]
        bands[0] = summed(low, faces) + summed(high, faces) + fed + drained
        bands[high - low, low] = -faces
        factor = linalg.cholesky_banded(bands, lower=True), True
        return k, faces, fed, drained, factor, linalg.cho_solve_banded(factor, fed)

    def solve(field: np.ndarray) -> np.ndarray:
        *_, drained, _, heads = flow(field)
        return np.append(heads[wells], np.log(drained @ heads))

    def vjp(field: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        k, faces, fed, drained, factor, heads = flow(field)
        direct = cotangent[-1] * drained / (drained @ heads)
        dual = linalg.cho_solve_banded(factor, direct + summed(wells, cotangent[:-1]))
        by_face = -(dual[high] - dual[low]) * (heads[high] - heads[low]) * faces**2 / 2
        inside = (summed(low, by_face) + summed(high, by_face)) / k
        return inside + direct * heads + dual * (fed * (1 - heads) - drained * heads)

    return Wide(_root(_centres(side), smooth), solve, vjp, 0.01)


def _differentiated(root: np.ndarray, solve: Callable[..., Any], noise: float) -> Wide:
    pulled = jax.jit(lambda field, cotangent: jax.vjp(lambda v: solve(v, jnp), field)[1](cotangent))

    def vjp(field: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(pulled(field, cotangent)[0])

    return Wide(root, solve, vjp, noise)


def rays(side: int = 32) -> Wide:
    """The light that passes along 49 rays. The forecast is the absorption of the central patch."""
    ends, along = np.linspace(0.05, 0.95, 7), (np.arange(8 * side) + 0.5) / (8 * side)
    paths = np.zeros((len(ends) ** 2, side**2))
    for path, (a, b) in zip(paths, ((a, b) for a in ends for b in ends), strict=True):
        cells = (side * along).astype(int) * side + (side * (a + (b - a) * along)).astype(int)
        np.add.at(path, cells, np.hypot(1, b - a) / len(along))
    central = (np.abs(_centres(side) - 0.5) < 0.15).all(axis=1)

    def solve(field: Any, xp: Any = np) -> Any:
        absorption = xp.exp(field / 2)
        return xp.append(xp.exp(-paths @ absorption), absorption @ central / central.sum())

    return _differentiated(_root(_centres(side)), solve, 0.01)


def column(side: int = 32) -> Wide:
    """Far from linear: flow through layers, of which the few tightest take most of the head."""
    count = side**2
    gauges = np.arange(1, 13) * count // 13

    def solve(field: Any, xp: Any = np) -> Any:
        resistance = xp.cumsum(xp.exp(-2 * field)) / count
        return xp.append(1 - resistance[gauges] / resistance[-1], -xp.log(resistance[-1]))

    return _differentiated(_root(np.linspace(0, 3, count)[:, None]), solve, 0.02)


@cache
def wide_named(name: str, side: int = 32) -> Wide:
    if name in ("rough", "smooth"):
        return aquifer(side, smooth=name == "smooth")
    return {"rays": rays, "column": column}[name](side)


def true_draws(problem: Wide, y: np.ndarray, count: int) -> np.ndarray:
    """Of the field and the forecast, by a Hamiltonian chain under the Gauss-Newton metric."""
    root, solve, vjp, noise = problem

    def potential(z: np.ndarray) -> tuple[float, np.ndarray]:
        misses = np.append(solve(field := root @ z)[:-1] - y, 0.0) / noise
        return (misses @ misses + z @ z) / 2, z + vjp(field, misses / noise) @ root

    z = optimize.minimize(potential, np.zeros(len(root)), jac=True, method="L-BFGS-B").x
    jacobian = np.array([vjp(root @ z, unit) for unit in np.eye(len(y), len(y) + 1)]) @ root
    _, sizes, axes = np.linalg.svd(jacobian / noise, full_matrices=False)

    def scaled(v: np.ndarray) -> np.ndarray:
        return v + (axes @ v * ((1 + sizes**2) ** -0.5 - 1)) @ axes

    rng, here, step, draws = np.random.default_rng(0), potential(z), 0.02, []
    for number in range(BURN_IN + count):
        momentum, end, there = rng.standard_normal(len(z)), z, here
        energy = here[0] + momentum @ momentum / 2
        for _ in range(min(int(ORBIT * rng.uniform(0.7, 1.3) / step) + 1, 200)):
            momentum = momentum - step / 2 * scaled(there[1])
            there = potential(end := end + step * scaled(momentum))
            momentum = momentum - step / 2 * scaled(there[1])
        chance = np.nan_to_num(np.exp(np.minimum(energy - there[0] - momentum @ momentum / 2, 0)))
        z, here = (end, there) if rng.random() < chance else (z, here)
        step *= np.exp(0.2 * (chance - ACCEPTANCE) * (number < BURN_IN))
        draws.append(np.append(root @ z, solve(root @ z)[-1]))
    return np.array(draws[BURN_IN:])
