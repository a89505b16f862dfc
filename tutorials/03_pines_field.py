# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#       format_version: '1.3'
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The Finnish pines: a field as the unknown
#
# Where do saplings grow densely? We model the positions of 126 Scots pines in a 10 m square as a
# Poisson process whose log intensity is a Gaussian field. Here a finer level adds latent
# variables as well as grid points.
#
# Antti Penttinen provided the data, and Møller, Syversveen and Waagepetersen (1998) analysed them.
# The coordinates come from Debian's `r-cran-spatstat.data`, under the GNU General Public License,
# version 2 or later. See [the data's README](../models/data/README.md).

# %%
import sys

sys.path.append("..")  # the repository root, for a notebook opened in tutorials/

# %%
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro

import numpyro_mismc as mismc
from models.support import pines
from tutorials.support import QUICK, show

points = pines.read_points()  # scaled to the unit square

# %% [markdown]
# ## The prior
#
# `mismc.fields.gaussian_field` samples a Fourier series with a given spectral density. Each level
# doubles the highest frequency and keeps the coefficients of the level before. That sharing makes
# the difference between two levels small.
#
# Our covariance is a product of two Matérn covariances, one for each axis, with variance 1 and a
# length of 1.4 m. The series is periodic, so we give it twice the plot's width: otherwise opposite
# edges would be tied together.

# %%
matern = mismc.fields.matern(sd=1.0, length=0.14, smoothness=1.5)


def spectrum(w1, w2):
    return matern(w1) * matern(w2)


# %% [markdown]
# ## The model
#
# For an intensity $\lambda$, the log likelihood is $\sum_i \log \lambda(z_i) - \int \lambda$. We
# evaluate the field in three ways:
#
# | Call | Where | For |
# |---|---|---|
# | `field.at(points)` | At the trees | The sum |
# | `field.grid()` | On a grid that refines with the level | The integral |
# | `field.on(x, y)` | On a grid of our choice | The map |
#
# `fit` estimates every site whose shape is the same at all levels. Fixed pixels thus give a
# continuum map with an error bar on each pixel.

# %%
PIXELS = 10 if QUICK else 40
CENTRES = (np.arange(PIXELS) + 0.5) / PIXELS
AREA = 100.0  # m²


def model(points):
    # The quick run stops at a finite level. `finest=None` is the continuum.
    start, finest = (2, 3) if QUICK else (4, None)
    levels = [mismc.level(name, start=start, finest=finest) for name in ("x", "y")]
    field = mismc.fields.gaussian_field("xi", spectrum, levels, period=2.0)
    offset = np.log(len(points)) - 0.5  # the prior expects as many trees as there are

    values = field.grid()  # over [0, 2)², of which the plot is one quarter
    n1, n2 = values.shape[0] // 2, values.shape[1] // 2
    intensity = jnp.exp(offset + values[: n1 + 1, : n2 + 1])
    count = jnp.trapezoid(jnp.trapezoid(intensity, dx=1 / n2), dx=1 / n1)
    numpyro.factor("trees", jnp.sum(offset + field.at(points)) - count)

    numpyro.deterministic("count", count)
    numpyro.deterministic("map", jnp.exp(offset + field.on(CENTRES, CENTRES)) / AREA)


# %% [markdown]
# ## Fit
#
# One number as `tol` is a fraction of each quantity's posterior standard deviation. An array
# counts by its root mean square. The map needs no posterior draws, so we skip them.

# %%
result = mismc.fit(model, points, tol=0.2 if QUICK else 0.04, draws=0)
print(mismc.summary(result, ["count", "log_evidence"]))
failures = mismc.diagnose(result)

# %% [markdown]
# `count` is the expected number of trees in the plot. Its mean is near the number observed, and
# its `sd` near the square root of that, as Poisson counts suggest.
#
# ## The map

# %%
trees = np.array(pines.WINDOW[::2]) + 10 * points
titles = {"mean": "Posterior mean", "sd": "Posterior sd", "mcse": "Monte Carlo error"}

figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
for ax, (stat, title) in zip(axes, titles.items(), strict=True):
    pixels = result["estimates"]["map"].sel(stat=stat).values
    image = ax.imshow(pixels.T, origin="lower", extent=pines.WINDOW, cmap="YlGn", vmin=0)
    ax.scatter(*trees.T, s=9, color="black", edgecolor="white", linewidth=0.4)
    ax.set(title=title, xlabel="x (m)", ylabel="y (m)")
    figure.colorbar(image, label="trees per m²")
show(figure, "03_map")

# %% [markdown]
# ![The intensity's posterior mean, standard deviation and Monte Carlo error](pictures/03_map.png)
#
# The intensity peaks at the clusters, and is least certain there. Mind the colour scales: the
# Monte Carlo error is a small fraction of the posterior sd, so more computing would hardly change
# the map.
#
# To map your own CSV of points, see `python -m models.pines_smooth --help`.
#
# Next: [a solver that is not written in JAX](04_own_solver.py).
