"""An aquifer's transmissivity from four pumping tests at Lauswiesen, by MODFLOW 6.

It needs the `wells` extra, and the program mf6: pip install ".[wells]", and
conda install -c conda-forge modflow6. The data's credit is in data/README.md.
"""

import shutil
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.interpolate import make_interp_spline

import numpyro_mismc as mismc

from .support import command, pictures

READINGS = pd.read_csv(Path(__file__).parent / "data" / "lauswiesen.csv")
NOISE = 5.0  # mm, mostly the model's own error: the aquifer is taken as confined and unbounded
WELLS = {  # metres east and north of the field's centre
    "B1": (7.715, -7.137),
    "B2": (3.877, -3.799),
    "B3": (11.009, 2.88),
    "B4": (-11.258, -5.962),
    "B5": (-11.092, 9.283),
}
RATES = {"B2": 0.00653, "B3": 0.00594, "B4": 0.00625, "B5": 0.00604}  # m3/s
PERIOD_ENDS = 6000.0 / 2 ** np.arange(5, -1, -1)  # seconds; the last four have readings
PILOT_POINTS = np.reshape(np.meshgrid(*2 * [np.linspace(-18, 18, 4)]), (2, -1)).T
PILOT_RADIUS = 7.0  # metres
_BUILDING = threading.Lock()  # solves on several threads ask for a template at once
NEEDS = 'pip install ".[wells]", and conda install -c conda-forge modflow6'


def imported() -> Any:
    try:
        import flopy
    except ImportError:
        raise SystemExit(f"error: this model needs FloPy and MODFLOW 6: {NEEDS}") from None
    if not shutil.which("mf6"):
        raise SystemExit(f"error: this model needs MODFLOW 6's mf6 on the PATH: {NEEDS}")
    return flopy


def axis(level: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges and centres of 12 x 2^level cells, which widen out to 300 m."""
    even = np.linspace(-1, 1, 12 * 2**level + 1)
    edges = 20 * even + 284 * np.sinh(6 * even) / np.sinh(6)
    return edges, (edges[:-1] + edges[1:]) / 2


def spread(well: str, level: int) -> np.ndarray:
    """A well's weights on the cells. Linear ones would add an error that jumps about by level."""
    centres = axis(level)[1]
    east, north = make_interp_spline(centres, np.eye(len(centres)), k=3)(WELLS[well])
    return np.outer(north, east)


def bumps(east: Any, north: Any) -> np.ndarray:
    """How much of each pilot point's value there is at each of these places."""
    offsets = np.stack([east, north], axis=-1)[..., None, :] - PILOT_POINTS
    return np.exp(-(offsets**2).sum(axis=-1) / (2 * PILOT_RADIUS**2))


@cache
def _built(level: int) -> tempfile.TemporaryDirectory[str]:
    """Each test has a layer of unit thickness, with inactive ones between. So one run does all."""
    mf6, folder = imported().mf6, tempfile.TemporaryDirectory(prefix="wells-")
    widths, layers = np.diff(axis(level)[0]), 2 * len(RATES) - 1
    simulation = mf6.MFSimulation(sim_ws=folder.name, verbosity_level=0)
    periods = [(length, 2**level, 1.0) for length in np.diff(PERIOD_ENDS, prepend=0)]
    mf6.ModflowTdis(simulation, nper=len(periods), perioddata=periods)
    closure = {"outer_dvclose": 1e-6, "inner_dvclose": 1e-8, "rcloserecord": 1e-7}
    mf6.ModflowIms(simulation, inner_maximum=500, relaxation_factor=0.99, **closure)
    flow = mf6.ModflowGwf(simulation, modelname="aquifer")
    grid = {
        "nlay": layers,
        "nrow": len(widths),
        "ncol": len(widths),
        "delr": widths,
        "delc": widths,
    }
    active = [1 - layer % 2 for layer in range(layers)]
    mf6.ModflowGwfdis(flow, top=0, botm=-np.arange(1.0, layers + 1), idomain=active, **grid)
    mf6.ModflowGwfic(flow, strt=0.0)
    mf6.ModflowGwfnpf(flow, k=[{"filename": "k.txt"} if own else 1.0 for own in active])
    mf6.ModflowGwfsto(
        flow, ss=[{"filename": "ss.txt"} if own else 1.0 for own in active], transient={0: True}
    )
    pumps = [
        ((2 * test, *cell), -rate * share)
        for test, (well, rate) in enumerate(RATES.items())
        for cell, share in np.ndenumerate(spread(well, level))
        if abs(share) > 1e-7
    ]
    mf6.ModflowGwfwel(flow, stress_period_data={0: pumps})
    mf6.ModflowGwfoc(flow, head_filerecord="heads.bin", saverecord={2: [("HEAD", "LAST")]})
    simulation.write_simulation(silent=True)
    return folder


def template(level: int) -> str:
    with _BUILDING:
        return _built(level).name


def write(folder: Path, aquifer: dict[str, np.ndarray], level: int) -> None:
    centres = axis(level)[1]
    logs = aquifer["log_T"] + bumps(*np.meshgrid(centres, centres)) @ aquifer["pilots"]
    np.savetxt(folder / "k.txt", np.exp(logs), "%.12e")
    np.savetxt(folder / "ss.txt", np.full(logs.shape, np.exp(aquifer["log_S"])), "%.12e")


def read(folder: Path, level: int) -> np.ndarray:
    """The drawdowns, in mm, in the order of the readings."""
    with imported().utils.HeadFile(folder / "heads.bin", precision="double") as file:
        heads = dict(zip(PERIOD_ENDS[2:], file.get_alldata()[:, ::2], strict=True))
    tests, weights = list(RATES), {well: spread(well, level) for well in WELLS}
    rows = READINGS[["pumped", "observed", "seconds"]].itertuples(index=False)
    return np.array([-1e3 * np.vdot(heads[t][tests.index(a)], weights[b]) for a, b, t in rows])


def solver(**options: Any) -> Callable[..., Any]:
    options |= {"template": template, "write": write, "read": read, "outputs": "heads.bin"}
    return mismc.external_program(["mf6"], len(READINGS), **options)


def model(y: np.ndarray, solve: Callable[..., Any]) -> None:
    aquifer = {
        "log_T": numpyro.sample("log_T", dist.Normal(jnp.log(0.02), 1.0)),  # m2/s
        "log_S": numpyro.sample("log_S", dist.Normal(jnp.log(0.05), 1.0)),
        "pilots": numpyro.sample("pilots", dist.Normal(0.0, 0.7).expand([len(PILOT_POINTS)])),
    }
    numpyro.sample("y", dist.Normal(solve(aquifer, mismc.level("grid")), NOISE), obs=y)


def draw(result: Any, ax: Any) -> None:
    mean, places = result["estimates"].sel(stat="mean"), np.linspace(-25, 25, 101)
    logs = mean["log_T"].item() + bumps(*np.meshgrid(places, places)) @ mean["pilots"].values
    ax.figure.colorbar(ax.contourf(places, places, logs / np.log(10), 12), label="log10 of m2/s")
    for well, place in WELLS.items():
        ax.plot(*place, "wo", mec="k")
        ax.annotate(well, place, (4, 4), textcoords="offset points", color="w")
    ax.set(title="Mean transmissivity", xlabel="East, m", ylabel="North, m", aspect=1)


if __name__ == "__main__":
    parser = command.parser(__doc__, "wells")
    parser.add_argument("--store", type=Path, help="a file that keeps the solves for later fits")
    options = parser.parse_args()
    imported()
    data = READINGS["drawdown_mm"].to_numpy(), solver(store=options.store, timeout=3600)
    show, picture = ["log_T", "log_S"], pictures.beside(draw, "log_T")
    command.run(options, model, *data, show=show, picture=picture)
