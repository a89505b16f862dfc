"""The transmissivity of 1,024 cells at Lauswiesen, and a drawdown where there is no well yet.

The tests and the MODFLOW 6 model are those of `models.wells`, which says what to install.
"""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.interpolate import make_interp_spline

import numpyro_mismc as mismc

from . import wells
from .support import command

PLACES = np.linspace(-31, 31, 32)  # of the cells, in metres along each axis
SD, LENGTH = 0.7, 10.0  # of log transmissivity, and of its correlation in metres
NEW_WELL = (-2.0, 6.0)
_GAPS = 3**0.5 * np.abs(PLACES[:, None] - PLACES) / LENGTH
ROOT = np.linalg.cholesky((1 + _GAPS) * np.exp(-_GAPS))  # Matérn's, along each axis


def write(folder: Path, aquifer: dict[str, np.ndarray], level: int) -> None:
    """Beyond the cells, the field fades to its mean."""
    centres = wells.axis(level)[1]
    inside = centres.clip(PLACES[0], PLACES[-1])
    weights = make_interp_spline(PLACES, np.eye(len(PLACES)), k=3)(inside)
    weights *= np.exp(-(((centres - inside) / LENGTH) ** 2))[:, None]
    logs = aquifer["log_T"] + weights @ aquifer["field"] @ weights.T
    np.savetxt(folder / "k.txt", np.exp(logs), "%.12e")
    np.savetxt(folder / "ss.txt", np.full(logs.shape, np.exp(aquifer["log_S"])), "%.12e")


def read(folder: Path, level: int) -> np.ndarray:
    """The readings, and then the final drawdown at the new well when B4 is pumped, in mm."""
    with wells.imported().utils.HeadFile(folder / "heads.bin", precision="double") as file:
        heads = file.get_alldata()[-1, 2 * list(wells.RATES).index("B4")]
    centres = wells.axis(level)[1]
    east, north = make_interp_spline(centres, np.eye(len(centres)), k=3)(NEW_WELL)
    return np.append(wells.read(folder, level), -1e3 * north @ heads @ east)


def model(y: np.ndarray, solve: Any) -> None:
    z = numpyro.sample("z", dist.Normal().expand([len(PLACES)] * 2))
    aquifer = {
        "log_T": numpyro.sample("log_T", dist.Normal(jnp.log(0.02), 1.0)),  # m2/s
        "log_S": numpyro.sample("log_S", dist.Normal(jnp.log(0.05), 1.0)),
        "field": SD * ROOT @ z @ ROOT.T,
    }
    numpyro.deterministic("log10_T", (aquifer["log_T"] + aquifer["field"]) / np.log(10))
    drawdowns = solve(aquifer, mismc.level("grid", start=1, cost_rate=3))
    numpyro.deterministic("new_drawdown", drawdowns[-1])
    numpyro.sample("y", dist.Normal(drawdowns[:-1], wells.NOISE), obs=y)


def picture(result: Any) -> Any:
    figure, axes = plt.subplots(2, 3, figsize=(12, 6.8), layout="constrained")
    mean, sd = result["estimates"]["log10_T"].sel(stat=["mean", "sd"]).values
    draws = result["posterior"]["log10_T"].values[:3, 0]
    maps = {"Mean": mean, "Sd": sd} | {f"Draw {k + 1}": own for k, own in enumerate(draws)}
    for ax, (title, values) in zip(np.delete(axes, 2), maps.items(), strict=True):
        shared = {"cmap": "magma"} if values is sd else {"vmin": draws.min(), "vmax": draws.max()}
        figure.colorbar(ax.pcolormesh(PLACES, PLACES, values, **shared), label="log10 of m2/s")
        ax.plot(*np.transpose(list(wells.WELLS.values())), "wo", mec="k")
        ax.plot(*NEW_WELL, "r*")
        ax.set(title=title, aspect=1)
    mismc.plot_marginal(result, "new_drawdown", ax=axes[0, 2])
    return figure


if __name__ == "__main__":
    parser = command.parser(__doc__, "wells_field")
    parser.add_argument("--solves", type=int, default=600, help="the most runs of MODFLOW")
    options, readings = parser.parse_args(), wells.READINGS["drawdown_mm"].to_numpy()
    wells.imported()
    files: Any = {"template": wells.template, "write": write, "read": read, "outputs": "heads.bin"}
    solver = mismc.external_program(["mf6"], len(readings) + 1, **files)
    shown: Any = {"show": ["log_T", "log_S", "new_drawdown"], "picture": picture}
    command.run(options, model, readings, solver, max_solves=options.solves, **shown)
