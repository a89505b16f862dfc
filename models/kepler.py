"""The masses of Kepler-51's three planets, from the times of their transits, by REBOUND.

It needs the `kepler` extra: pip install ".[kepler]". REBOUND is under the GPL, version 3. The
data's credit is in data/README.md.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import numpyro_mismc as mismc

from .support import command, pictures

TRANSITS = pd.read_csv(Path(__file__).parent / "data" / "kepler51.csv")  # days after BJD 2454833
PLANETS, EPOCH = "bcd", 155.0  # the day of the osculating elements
PERIODS, FIRST_TRANSITS = np.array([45.155, 85.315, 130.18]), np.array([159.11, 295.32, 212.03])
GRAVITY, EARTH = 2.959122e-4, 3.0035e-6  # in au, days and the star's mass, taken as the Sun's


def imported() -> Any:
    try:
        import rebound
    except ImportError:
        raise SystemExit('error: this model needs REBOUND: pip install ".[kepler]"') from None
    return rebound


def system(orbits: dict[str, np.ndarray], level: int) -> Any:
    """Coplanar and edge-on, seen from along y. A step is 4 / 2^level days."""
    simulation = imported().Simulation()
    simulation.G, simulation.t = GRAVITY, EPOCH
    simulation.integrator, simulation.dt = "whfast", 4.0 / 2**level
    simulation.add(m=1.0)
    e = np.hypot(orbits["e_cos"], orbits["e_sin"])
    omega = np.arctan2(orbits["e_sin"], orbits["e_cos"])
    true = np.pi / 2 - omega  # the anomaly at a transit
    eccentric = np.arctan2(np.sqrt(1 - e**2) * np.sin(true), e + np.cos(true))
    mean = eccentric - e * np.sin(eccentric)
    mean -= 2 * np.pi * (orbits["transit"] - EPOCH) / orbits["period"]
    for k, (mass, period) in enumerate(zip(orbits["mass"], orbits["period"], strict=True)):
        simulation.add(m=EARTH * mass, P=period, e=e[k], omega=omega[k], M=mean[k])
    simulation.move_to_com()
    return simulation


def transit_times(orbits: dict[str, np.ndarray], level: int) -> np.ndarray:
    """Each is found from where its planet is on the observed day, and how fast it moves."""
    simulation, taken, times = system(orbits, level), 0, []
    for planet, day in zip(TRANSITS["planet"], TRANSITS["day"], strict=True):
        whole = int((day - EPOCH) / simulation.dt)
        simulation.steps(whole - taken)
        taken, then = whole, simulation.copy()  # a shorter step would spoil the symplectic run
        then.integrate(day)
        star, own = then.particles[0], then.particles[1 + PLANETS.index(planet)]
        place = complex(own.x - star.x, own.y - star.y)
        speed = complex(own.vx - star.vx, own.vy - star.vy)
        times.append(day - np.angle(place / 1j) / (speed / place).imag)
    return np.array(times)


SOLVER = mismc.black_box(transit_times, len(TRANSITS))


def model(y: np.ndarray, solver: Callable[..., Any] = SOLVER) -> None:
    priors = {
        "mass": dist.LogNormal(jnp.log(4.0), 0.7),  # in Earths
        "period": dist.Normal(PERIODS, 0.01),
        "e_cos": dist.Normal(0.0, 0.03),
        "e_sin": dist.Normal(0.0, 0.03),
        "transit": dist.Normal(FIRST_TRANSITS, 0.01),
    }
    with numpyro.plate("planet", len(PLANETS)):
        orbits = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
    predicted = solver(orbits, mismc.level("step"))
    numpyro.sample("y", dist.Normal(predicted, TRANSITS["error"].to_numpy()), obs=y)


def draw(result: Any, ax: Any) -> None:
    replicated = np.concatenate(result["posterior_predictive"]["y"].values)
    for planet, period in zip(PLANETS, PERIODS, strict=True):
        days = TRANSITS["day"][own := TRANSITS["planet"].to_numpy() == planet].to_numpy()
        orbit = np.round((days - days[0]) / period)
        even = np.polyval(np.polyfit(orbit, days, 1), orbit)
        low, high = 1440 * (np.quantile(replicated[:, own], [0.025, 0.975], axis=0) - even)
        (dots,) = ax.plot(days, 1440 * (days - even), ".", label=planet)
        ax.vlines(days, low, high, dots.get_color(), alpha=0.4, lw=3)
    ax.set(title="Transits and 95% predictive intervals", xlabel="Day", ylabel="Minutes late")
    ax.legend(fontsize="small")


if __name__ == "__main__":
    options = command.parser(__doc__, "kepler").parse_args()
    imported()
    picture, days = pictures.beside(draw, "mass[1]"), TRANSITS["day"].to_numpy()
    command.run(
        options, model, days, show=["mass"], picture=picture, extra_groups=pictures.REPLICATED
    )
