"""An SIR model of the 1978 influenza outbreak in a boarding school.

The counts of pupils in bed are from the British Medical Journal of 4 March 1978.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc

from .support import command, pictures

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
PUPILS = 763
FIRST = np.log([PUPILS - 1, 1])  # of the susceptible and the infected


def model(y: np.ndarray, solver: Callable[..., Any] | None = None) -> None:
    beta = numpyro.sample("beta", dist.TruncatedNormal(2, 1, low=0))  # infections a day
    gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0))  # recoveries a day
    dispersion = numpyro.sample("phi_inv", dist.Exponential(5))
    numpyro.deterministic("R0", beta / gamma)
    infected = (solver or solve)(jnp.stack([beta, gamma]), mismc.level("time"))
    numpyro.sample("y", dist.NegativeBinomial2(infected, 1 / dispersion), obs=y)


def solve(rates: jax.Array, level: int) -> jax.Array:
    """Each day's count, with 2^level steps a day."""

    def step(logs: Any, _: None) -> Any:
        logs = runge_kutta(logs, rates, 2.0**-level, jnp)
        return logs, jnp.exp(logs[1])

    path = jax.lax.scan(step, jnp.asarray(FIRST), length=len(IN_BED) * 2**level)[1]
    return path[2**level - 1 :: 2**level]


def runge_kutta(logs: Any, rates: Any, days: float, xp: Any) -> Any:
    """One step on the logs of the two counts. `xp` is NumPy or jax.numpy."""
    beta, gamma = rates[0] / PUPILS, rates[1]

    def slope(logs: Any) -> Any:
        return xp.stack([-beta * xp.exp(logs[1]), beta * xp.exp(logs[0]) - gamma])

    a = slope(logs)
    b = slope(logs + days / 2 * a)
    c = slope(logs + days / 2 * b)
    return logs + days / 6 * (a + 2 * b + 2 * c + slope(logs + days * c))


if __name__ == "__main__":
    options, days = command.parser(__doc__, "influenza").parse_args(), 1 + np.arange(len(IN_BED))
    picture = pictures.readings(days, name="R0", xlabel="Day", ylabel="Pupils in bed")
    command.run(options, model, IN_BED, picture=picture, extra_groups=pictures.REPLICATED)
