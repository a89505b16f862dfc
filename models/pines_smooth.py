"""Map the intensity of a point pattern with a log Gaussian Cox process.

The data are the Finnish pines, or your own CSV with the columns x_m and y_m. phi is the expected
number of points in the window, and phi_corner that in its lower left quarter.
"""

from typing import Any

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro

from .support import command, pines
from .support.csv_table import TableError


def model(points: np.ndarray, pixels: int = 40, start: int = 4) -> None:
    x = pines.field(1660.0, 16.0, 3.0, start)  # variance 1
    mean = np.log(len(points)) - 0.5
    intensity = jnp.exp(mean + pines.unit_square(x))
    phi = numpyro.deterministic("phi", pines.integral(intensity))
    numpyro.deterministic("phi_corner", pines.integral(intensity, side=0.5))
    numpyro.factor("trees", jnp.sum(mean + x.at(points)) - phi)
    if pixels:  # a fixed grid makes the map an ordinary quantity of interest
        centres = (np.arange(pixels) + 0.5) / pixels
        numpyro.deterministic("intensity", jnp.exp(mean + x.on(centres, centres)))


def intensity_map(result: Any, points: np.ndarray, window: tuple[float, ...]) -> Any:
    low, size = np.array(window[::2]), np.subtract(window[1::2], window[::2])
    figure, axes = plt.subplots(1, 2, figsize=(10.5, 4.3), layout="constrained")
    for ax, stat, title in zip(axes, ("mean", "sd"), ("mean", "standard deviation"), strict=True):
        per_area = result["estimates"]["intensity"].sel(stat=stat).values / size.prod()
        image = ax.imshow(
            per_area.T, origin="lower", extent=window, cmap="YlGn", interpolation="bicubic"
        )
        ax.scatter(*(low + points * size).T, s=8, color="black", edgecolor="white", linewidth=0.4)
        ax.set(title=f"Posterior {title} of the intensity", xlabel="x (m)", ylabel="y (m)")
        figure.colorbar(image, label="points per m²")
    return figure


if __name__ == "__main__":
    parser = command.parser(__doc__, "pines_smooth")
    parser.add_argument("csv", nargs="?", help="your own point pattern; needs --window")
    parser.add_argument("--window", type=float, nargs=4, metavar=("XMIN", "XMAX", "YMIN", "YMAX"))
    options = parser.parse_args()
    if options.csv and not options.window:
        parser.error("give the --window that was surveyed: empty ground is data too")
    window = tuple(options.window or pines.WINDOW)
    try:
        points = pines.read_points(options.csv or pines.CSV, window)
    except TableError as error:
        parser.error(str(error))
    command.run(
        options,
        model,
        points,
        show=["phi", "phi_corner"],
        picture=lambda result: intensity_map(result, points, window),
        draws=0,
    )
