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
# # Your own solver, on a cluster, with a checkpoint
#
# The solver need not be written in JAX. Here we wrap a SciPy function, run it on Dask workers, and
# then tighten the answer without repeating finished work. This needs the `dask` extra.

# %%
import sys

sys.path.append("..")  # the repository root, for a notebook opened in tutorials/

# %%
import tempfile

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from distributed import Client, LocalCluster
from scipy.linalg import solve_banded

import numpyro_mismc as mismc
from tutorials.support import QUICK, show

# %% [markdown]
# ## The solver
#
# A cooling fin has the temperature $u'' = m^2 u$ on $[0, 1]$, with $u(0)$ given at the base and an
# insulated tip. Four thermometers tell us about the loss rate $m$ and the base temperature.
#
# The solver takes one array of parameters, and then the level.

# %%
SENSORS = np.array([0.25, 0.5, 0.75, 1.0])
Y = np.array([31.6, 17.4, 11.3, 9.0])  # degrees above the air


def fin(parameters, level):
    """Central differences on 2**level cells."""
    loss, base = parameters
    cells = 2**level
    bands = np.full((3, cells), -1.0)
    bands[1] = 2 + (loss / cells) ** 2
    bands[2, -2] = -2  # the tip sees its neighbour mirrored
    load = np.zeros(cells)
    load[0] = base
    u = solve_banded((1, 1), bands, load)
    return u[(SENSORS * cells).astype(int) - 1]


# %% [markdown]
# ## Wrap it
#
# `mismc.black_box` needs the function and the shape of its result. By default a solve that raises
# counts as zero likelihood, with a warning. While you develop a solver, `on_error="raise"` is more
# useful. Pass `batched=True` if yours takes many parameter vectors at once, and `vjp=` if it has
# an adjoint.
#
# `cost_rate=1` says that each level doubles the cost of a solve.

# %%
solve = mismc.black_box(fin, shape=len(SENSORS), on_error="raise")


def model(y):
    # The quick run has one level only. `finest=None` is the continuum.
    level = mismc.level("z", start=2, finest=2 if QUICK else None, cost_rate=1)
    loss = numpyro.sample("loss", dist.LogNormal(np.log(2), 0.5))
    base = numpyro.sample("base", dist.Normal(60, 10))
    numpyro.sample("y", dist.Normal(solve(jnp.array([loss, base]), level), 0.3), obs=y)


# %% [markdown]
# ## Run it on a cluster
#
# `executor` takes a Dask client, whether of this machine or of many. The model travels to the
# workers by itself; any module that it imports must be installed there. `checkpoint` names a
# folder that keeps each finished batch. Ours is temporary. For real work, choose one that lasts.
#
# Worker processes import the script that starts them, so the cells that do work sit under
# `if __name__ == "__main__":`. In a notebook that condition is always true.

# %%
if __name__ == "__main__":
    folder = tempfile.TemporaryDirectory()
    cluster = LocalCluster(
        n_workers=1 if QUICK else 2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    client = Client(cluster)
    settings = {"executor": client, "checkpoint": folder.name, "draws": 0 if QUICK else 1000}

    rough = mismc.fit(model, Y, tol={"loss": 1e-2 if QUICK else 4e-3}, **settings)
    print(mismc.summary(rough))

# %% [markdown]
# ## Extend it
#
# Call `fit` again with the same folder and a tighter `tol`. It reads back the pilot and the
# finished batches, and runs only what is missing. An interrupted fit resumes in the same way. A
# folder that belongs to another model, data set, method or `rng_key` is refused.

# %%
if __name__ == "__main__":
    fine = mismc.fit(model, Y, tol={"loss": 1e-3}, **settings)
    print(mismc.summary(fine))

    client.close()
    cluster.close()
    folder.cleanup()

# %%
if __name__ == "__main__":
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    mismc.plot_history(fine, "loss", ax=left)
    left.axvline(rough["history"]["cost"].values[-1], color="k", ls=":", label="first call ends")
    left.legend()
    particles = [int(fit["increments"]["particles"].sum()) for fit in (rough, fine)]
    print(f"Particles: {particles[0]:,} after the first call, {particles[1]:,} after the second")
    if settings["draws"]:
        mismc.plot_marginal(fine, "loss", ax=right)
    show(figure, "04_extended")

# %% [markdown]
# ![The running estimate over both calls, and the posterior](pictures/04_extended.png)
#
# The second call carries on from where the first one ended. A solver as cheap as this one gains
# little from a cluster. Processes pay when solves are slow and hold Python's global lock; without
# `executor`, `fit` uses threads.
#
# Next: [the other methods, and the evidence](05_methods_and_evidence.py).
