"""Black boxes whose errors have two or three random orders: do the error bars hold?

Each problem has its own orders, of either sign, in one direction or two. The spot check is off,
since a real solver is too dear for it. `shapes` counts the work on two kinds of lattice instead.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import numpyro_mismc as mismc
from models.support.exact import on_grid

from .study import Row, judged_fit, resumable

ORDERS = 0.5, 1.0, 2.0, 3.0
TIMES, NOISE = np.linspace(0.3, 3, 5), 0.1
READINGS = np.array([1.07, 0.76, 0.45, 0.33, 0.16])
LIMIT = 40.0  # seconds, for any one fit. One that is cut short is judged by its own error bar.
Solver = Callable[..., np.ndarray]


def decay(x: np.ndarray) -> np.ndarray:
    return np.exp(x[..., :1] / 2 - np.exp(x[..., 1:2] / 2) * TIMES / 2)


def with_orders(seed: int) -> tuple[Solver, dict[str, float]]:
    """A solver, and the cost rate of each direction. Every third has two directions.

    Each order's error is a third of the noise to three times it at level 0. In half of the problems
    all orders have one shape, so that they can cancel exactly.
    """
    rng, terms = np.random.default_rng(seed), []
    rates = {name: float(rng.integers(1, 3)) for name in ("time", "space")[: 1 + (seed % 3 == 2)]}
    shared = rng.normal(size=(3, len(TIMES))) * [[1], [0.3], [0.3]]
    for axis in range(len(rates)):
        for order in rng.choice(ORDERS, rng.integers(2, 4), replace=False):
            shape = shared if seed % 2 else rng.normal(size=shared.shape) * [[1], [0.3], [0.3]]
            size = rng.choice([-NOISE, NOISE]) * 3 ** rng.uniform(-1, 1)
            terms.append((axis, order, size * shape / np.linalg.norm(shape[0]) * 2))

    def solver(x: np.ndarray, *levels: int) -> np.ndarray:
        factors = np.ones((len(rates), len(TIMES)))
        for axis, order, shape in terms:
            factors[axis] += 2.0 ** (-order * levels[axis]) * (shape[0] + np.sin(x) @ shape[1:])
        return decay(x) * factors.prod(axis=0)

    return solver, rates


def model(solver: Solver, rates: dict[str, float]) -> None:
    x = numpyro.sample("x", dist.Normal().expand([2]))
    levels = [mismc.level(name, cost_rate=rate) for name, rate in rates.items()]
    predicted = mismc.black_box(solver, len(TIMES))(x, *levels)
    numpyro.sample("y", dist.Normal(predicted, NOISE), obs=READINGS)


def _given(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    logs = stats.norm.logpdf(READINGS, decay(np.stack([a, b], axis=-1)), NOISE).sum(axis=-1)
    return logs, {"x[0]": a, "x[1]": b}


def _work(rates: list[float], result: Any) -> Row:
    """In solves of the coarsest level."""
    levels, counts = (result["solves"][name].values for name in ("level", "solves"))
    return {
        "solves": int(counts.sum()),
        "work": float(counts @ 2.0 ** (levels @ rates)),
        "deepest": levels.max(axis=0).tolist(),
        "dearest": levels[np.argmax(levels @ rates)].tolist(),
    }


def _fitted(solver: Solver, rates: dict[str, float], seed: int) -> Row:
    """The scores count `bias` as a part of the standard error, which is the stricter way."""
    truth = on_grid(_given)

    def read(result: Any) -> Row:
        table = mismc.summary(result).loc[list(truth)]
        errors = table["mean"] - [value for value, _ in truth.values()]
        scores = errors / np.hypot(table["mcse"], table["bias"])
        judged = {"scores": scores.to_dict(), "worst": float(np.abs(scores.to_numpy()).max())}
        return _work(list(rates.values()), result) | judged

    options = {"rng_key": seed, "spot_check": 0, "draws": 0, "max_time": LIMIT}
    row = judged_fit((model, solver, rates), truth, read, **options)
    return row | row.pop("read")


def random_orders(seed: int) -> Row:
    return _fitted(*with_orders(seed), seed)


def cheap_and_dear(seed: int) -> Row:
    """Euler's rule in time, where a level costs double; second order in space, at eight times."""

    def solver(x: np.ndarray, time: int, space: int) -> np.ndarray:
        steps, h = 4 * 2**time, 0.5 * 2.0**-space
        rate = np.exp(x[1] / 2) / 2 * (np.sin(h * np.exp(x[0] / 4)) / (h * np.exp(x[0] / 4))) ** 4
        return np.exp(x[0] / 2) * (1 + rate * TIMES / steps) ** -steps

    return _fitted(solver, {"time": 1.0, "space": 3.0}, seed)


def growing(seed: int) -> Row:
    """A field of 4 x 2^level modes, seen at five places through a mildly nonlinear sensor."""
    places, count = np.linspace(0.1, 0.9, 5), 2**14

    def basis(size: int) -> np.ndarray:
        modes = np.arange(1, size + 1)
        return np.sin(np.pi * np.outer(places, modes)) / modes**2

    def grown() -> None:
        modes = numpyro.sample("modes", dist.Normal().expand([4 * 2 ** mismc.level("modes")]))
        field = mismc.black_box(lambda modes: np.sinh(basis(len(modes)) @ modes), 5)(modes)
        numpyro.deterministic("first", modes[0])
        numpyro.sample("y", dist.Normal(field, NOISE), obs=READINGS)

    # Given the field at those places, the first mode is normal. Importance sampling does the rest.
    covariance, rng = basis(count) @ basis(count).T, np.random.default_rng(0)
    spread = NOISE**2 * np.diag(1 / (1 + READINGS**2))
    gain = covariance @ np.linalg.inv(covariance + spread)
    law = stats.multivariate_t(gain @ np.arcsinh(READINGS), covariance - gain @ covariance, 10)
    u = law.rvs(10**6, rng)
    logs = stats.multivariate_normal.logpdf(u, cov=covariance) - law.logpdf(u)
    weights = np.exp(logs + stats.norm.logpdf(READINGS, np.sinh(u), NOISE).sum(axis=1))
    first = np.average(u, 0, weights) @ np.linalg.solve(covariance, basis(1)[:, 0])
    truth = {"first": (first, 1e-4), "log_evidence": (np.log(weights.mean()), 5e-4)}
    row = judged_fit((grown,), truth, lambda r: _work([1.0], r), rng_key=seed, max_time=LIMIT)
    return row.pop("read") | row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["coverage", "shapes"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[200], help="as for `range`")
    given = parser.parse_args()
    cases = [(seed,) for seed in range(*given.seeds)]
    if given.study == "shapes":
        for shape in (cheap_and_dear, growing):
            table = resumable(f"orders-{shape.__name__}", cases, shape)
            print(table[["solves", "work", "dearest", "worst", "warnings"]].to_string())
    else:
        table = resumable("orders", cases, random_orders)
        covered = table["scores"].map(lambda own: np.mean(np.abs(list(own.values())) < 1.96))
        print(f"Covered: {covered.mean():.1%} +- {covered.sem():.1%} over {len(table)} fits")
        print(f"Largest error: {table['worst'].max():.1f} standard errors")
        print(f"Median solves: {table['solves'].median():.0f}")
        print(f"Fits that warn: {table['warnings'].map(bool).sum()}")
