"""An aquifer's transmissivity and storativity from a pumping test.

Radial flow in a confined aquifer, S ds/dt = T (1/r) d/dr (r ds/dr), with a line sink at r = 0.
A leaky aquifer is also fed through an aquitard of resistance c, which adds -s / c on the right.
The CSV needs the columns distance_m, time_min and drawdown_m.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.lax.linalg import tridiagonal_solve

import numpyro_mismc as mismc

from .support import command, pictures
from .support.csv_table import TableError, read_table

RADII = (0.01, 1e5)  # m
FIRST_TIME = 1e-6  # min
MINUTES_PER_DAY = 1440


def model(
    distance: np.ndarray,
    time: np.ndarray,
    drawdown: np.ndarray,
    rate: float = 788.0,
    leaky: bool = False,
) -> None:
    cells = 2 ** mismc.level("radius", start=4)
    steps = 2 ** mismc.level("time", start=4)
    transmissivity = numpyro.sample("transmissivity", dist.LogNormal(np.log(300), 1.5))  # m2/day
    storativity = numpyro.sample("storativity", dist.LogNormal(np.log(1e-4), 2))
    noise = numpyro.sample("noise", dist.LogNormal(np.log(0.05), 1))  # m
    leakance = None
    if leaky:
        resistance = numpyro.sample("resistance", dist.LogNormal(np.log(500), 2))  # days
        leakance = jnp.exp(-numpyro.deterministic("log_resistance", jnp.log(resistance)))
    predicted = rate * solve(transmissivity, storativity, distance, time, cells, steps, leakance)
    with numpyro.plate("reading", len(drawdown)):
        numpyro.sample("drawdown", dist.Normal(predicted, noise), obs=drawdown)


def solve(
    transmissivity: Any,
    storativity: Any,
    distance: np.ndarray,
    time: np.ndarray,
    cells: int,
    steps: int,
    leakance: Any = None,
) -> jax.Array:
    """Drawdown per unit pumping rate: central differences in log r, and BDF2 in log t.

    In those variables the equation is (S r^2 / (T t)) ds/dlog t = d2s/dlog r2, less
    r^2 s / (T c) with a `leakance` of 1 / c.
    """
    log_r, dr = np.linspace(np.log(RADII[0]), np.log(RADII[1]), cells + 1, retstep=True)
    log_t, dt = np.linspace(np.log(FIRST_TIME), np.log(np.max(time)), steps + 1, retstep=True)
    width = np.append(0.5, np.ones(cells - 1))  # half a cell at the well; s = 0 at the far end
    storage = (
        storativity
        / transmissivity
        * (MINUTES_PER_DAY * width * np.exp(2 * log_r[:-1]) * dr**2 / dt)
    )
    diagonal = 2 * width
    if leakance is not None:
        diagonal = diagonal + leakance / transmissivity * (width * np.exp(2 * log_r[:-1]) * dr**2)
    sink = np.append(dr / (2 * np.pi), np.zeros(cells - 1))
    off = jnp.asarray(np.append(0.0, np.full(cells - 1, -1.0)))
    places, place_of = np.unique(distance, return_inverse=True)
    rings, ring_weights = _cubic(log_r[:-1], np.log(places))

    def step(state: Any, t: Any) -> Any:
        older, old = state
        load = storage / t * (2 * old - older / 2) + sink
        new = tridiagonal_solve(off, diagonal + 1.5 * storage / t, off[::-1], load[:, None])[:, 0]
        return (old, new), (new[rings] * ring_weights).sum(axis=1)

    _, history = jax.lax.scan(step, (jnp.zeros(cells), jnp.zeros(cells)), np.exp(log_t[1:]))
    moments, moment_weights = _cubic(log_t[1:], np.log(time))
    return (history[moments, place_of[:, None]] * moment_weights).sum(axis=1) / transmissivity


def _cubic(grid: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four nodes of a uniform grid around each point, and their Lagrange weights."""
    position = (points - grid[0]) / (grid[1] - grid[0])
    first = np.clip(np.floor(position).astype(int) - 1, 0, len(grid) - 4)
    powers = np.vander(position - first, 4)
    return first[:, None] + np.arange(4), powers @ np.linalg.inv(np.vander(np.arange(4.0)))


def read_readings(path: str) -> tuple[np.ndarray, ...]:
    table = read_table(path, ["distance_m", "time_min", "drawdown_m"])
    for column, low, high in (("distance_m", 0.1, 1e4), ("time_min", 1e-3, 1e7)):
        for line, value in table[column][~table[column].between(low, high)].items():
            raise TableError(
                f"{path}, line {line}: {column} is {value:g}, but the model covers {low:g} to "
                f"{high:g}. Correct it or delete the row."
            )
    if table["drawdown_m"].mean() <= 0:
        raise TableError(f"{path}: drawdown_m must be positive where the water level falls.")
    return tuple(table.to_numpy().T)


if __name__ == "__main__":
    parser = command.parser(__doc__, "pumping_test")
    parser.add_argument("csv")
    parser.add_argument("--rate", type=float, default=788.0, help="pumping rate in m3/day (788)")
    parser.add_argument("--leaky", action="store_true", help="fit a leaky aquifer, and compare")
    options = parser.parse_args()
    if not 0 < options.rate < np.inf:
        parser.error("--rate must be positive")
    try:
        readings = read_readings(options.csv)
    except TableError as error:
        parser.error(str(error))
    wells = [f"{distance:g} m" for distance in readings[0]]
    axes = {"xscale": "log", "xlabel": "Time (min)", "ylabel": "Drawdown (m)"}
    picture = pictures.readings(readings[1], wells, "drawdown", "transmissivity", **axes)
    data = (*readings, options.rate)
    result = command.run(
        options,
        model,
        *data,
        options.leaky,
        tol=0.005,
        picture=picture,
        extra_groups=pictures.REPLICATED,
    )
    if options.leaky:
        confined = mismc.fit(model, *data, rng_key=options.seed, draws=0)
        print(mismc.compare({"leaky": result, "confined": confined}).to_string())
