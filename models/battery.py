"""A lithium-ion cell's transport and kinetics, from a measured discharge, by PyBaMM's DFN model.

It needs the `battery` extra: pip install ".[battery]". The data's credit is in data/README.md.
"""

import os
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc

from .support import command, pictures

SECONDS, VOLTS = np.loadtxt(
    Path(__file__).parent / "data" / "ecker_discharge.csv", delimiter=",", skiprows=1, unpack=True
)
NOISE, C_RATE = 0.02, 5  # volts, mostly the model's own error; and capacities an hour
# Part of PyBaMM's error is of first order, and a level takes some nine times the last. One solve at
# level 5 takes minutes, so the fit has a loose `tol`, and a limit that keeps it from that level.
TOL, MAX_TIME = 0.15, 840
# Each latent is the log of a factor on these published functions.
FACTORS = {
    "anode_diffusivity": ["Negative particle diffusivity [m2.s-1]"],
    "cathode_diffusivity": ["Positive particle diffusivity [m2.s-1]"],
    "exchange_current": [
        f"{side} electrode exchange-current density [A.m-2]" for side in ("Negative", "Positive")
    ],
    "electrolyte_diffusivity": ["Electrolyte diffusivity [m2.s-1]"],
}


def imported() -> Any:
    os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")
    try:
        import pybamm
    except ImportError:
        raise SystemExit('error: this model needs PyBaMM: pip install ".[battery]"') from None
    return pybamm


@cache
def simulation(level: int) -> Any:
    """With 5 x 2^level points across each layer and each particle."""
    pybamm = imported()
    values = pybamm.ParameterValues("Ecker2015")
    values["Current function [A]"] = C_RATE * values["Nominal cell capacity [A.h]"]

    def times(factor: Any, published: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *state: factor * published(*state)

    for name, keys in FACTORS.items():
        values.update({key: times(pybamm.InputParameter(name), values[key]) for key in keys})
    with warnings.catch_warnings():  # PyBaMM advises against refining, which is the point here
        warnings.filterwarnings("ignore", "The default particle discretisation")
        return pybamm.Simulation(
            pybamm.lithium_ion.DFN(),
            parameter_values=values,
            var_pts={axis: 5 * 2**level for axis in ("x_n", "x_s", "x_p", "r_n", "r_p")},
            solver=pybamm.IDAKLUSolver(rtol=1e-6, atol=1e-6, output_variables=["Voltage [V]"]),
        )


def voltage(logs: np.ndarray, level: int) -> np.ndarray:
    """If the cell is empty before the last reading this is too short, and the solve has failed."""
    factors = dict(zip(FACTORS, np.exp(logs).tolist(), strict=True))
    found = simulation(level).solve([0, SECONDS[-1]], t_interp=np.r_[0, SECONDS], inputs=factors)
    return found["Voltage [V]"].entries[np.isin(found.t, SECONDS)]


SOLVER = mismc.black_box(voltage, len(SECONDS))


def model(y: np.ndarray, solver: Callable[..., Any] = SOLVER) -> None:
    logs = jnp.stack([numpyro.sample(name, dist.Normal(0.0, 0.7)) for name in FACTORS])
    predicted = solver(logs, mismc.level("mesh", cost_rate=3))
    numpyro.sample("y", dist.Normal(predicted, NOISE), obs=y)


if __name__ == "__main__":
    options = command.parser(__doc__, "battery").parse_args()
    imported()
    picture = pictures.readings(SECONDS, name="anode_diffusivity", xlabel="Seconds", ylabel="Volts")
    settings: dict[str, Any] = {"max_time": MAX_TIME, "extra_groups": pictures.REPLICATED}
    command.run(options, model, VOLTS, tol=TOL, picture=picture, **settings)
