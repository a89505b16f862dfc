"""Population pharmacokinetics of theophylline: 12 subjects, 11 serum concentrations each.

An oral dose is absorbed from the gut and eliminated from one compartment. Each subject has their
own elimination rate, absorption rate and clearance, log-normal about the population's.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc

from .support import command

CSV = Path(__file__).parent / "data" / "theophylline.csv"
PARAMETERS = ["elimination", "absorption", "clearance"]
TYPICAL = np.array([0.1, 1.5, 0.04])  # 1/h, 1/h and L/(h kg)


def model(dose: np.ndarray, time: np.ndarray, concentration: np.ndarray) -> None:
    steps = 2 ** mismc.level("time")  # between one reading and the next
    with numpyro.plate("parameter", len(PARAMETERS)):
        mu = numpyro.sample("mu", dist.Normal(np.log(TYPICAL), 0.7))
        tau = numpyro.sample("tau", dist.HalfNormal(0.5))
        with numpyro.plate("subject", len(dose)):
            eta = numpyro.sample("eta", dist.Normal())
    sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
    predicted = solve(jnp.exp(mu + tau * eta), dose, time, steps)
    numpyro.sample("concentration", dist.Normal(predicted, sigma), obs=concentration)


def solve(parameters: Any, dose: np.ndarray, time: np.ndarray, steps: int) -> jax.Array:
    """The concentration of each subject at their times, by the trapezoid rule."""
    elimination, absorption, clearance = parameters.T

    def step(state: Any, length: Any) -> Any:
        gut, serum = state
        absorbed = gut * absorption * length / (1 + absorption * length / 2)
        loss = elimination * length / 2
        serum = (serum * (1 - loss) + absorbed * elimination / clearance) / (1 + loss)
        return (gut - absorbed, serum), serum

    lengths = np.repeat(np.diff(time, prepend=0.0) / steps, steps, axis=1)
    _, path = jax.lax.scan(step, (jnp.asarray(dose), jnp.zeros(len(dose))), lengths.T)
    return path[steps - 1 :: steps].T


def read_study() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each subject's dose in mg/kg, and rows of their times in h and concentrations in mg/L."""
    dose, time, concentration = np.loadtxt(CSV, delimiter=",", skiprows=1, usecols=(2, 3, 4)).T
    return dose[::11], time.reshape(-1, 11), concentration.reshape(-1, 11)


def fitted_curves(result: Any) -> Any:
    dose, time, concentration = read_study()
    posterior, hours = result["posterior"], np.tile(np.linspace(0, 25, 101), (len(dose), 1))
    mu, tau, eta = (np.concatenate(posterior[name].values) for name in ("mu", "tau", "eta"))
    draws = np.exp(mu[:, None] + tau[:, None] * eta)
    curves = jax.vmap(lambda parameters: solve(parameters, dose, hours, 1))(draws)
    low, middle, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    figure, axes = plt.subplots(
        3, 4, figsize=(11, 7), sharex=True, sharey=True, layout="constrained"
    )
    for k, ax in enumerate(axes.flat):
        ax.fill_between(hours[k], low[k], high[k], alpha=0.3)
        ax.plot(hours[k], middle[k])
        ax.plot(time[k], concentration[k], "k.")
        ax.set_title(f"Subject {k + 1}")
    figure.supxlabel("Time (h)")
    figure.supylabel("Concentration (mg/L)")
    return figure


if __name__ == "__main__":
    options = command.parser(__doc__, "theophylline").parse_args()
    shown, labels = ["mu", "tau", "sigma"], {"parameter": PARAMETERS}
    command.run(options, model, *read_study(), show=shown, picture=fitted_curves, coords=labels)
