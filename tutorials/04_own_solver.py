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
# The solver need not be written in JAX. Here we wrap a SciPy function, run it on Dask workers, see
# how few solves its emulator leaves to do, and then tighten the answer with the solves that are
# stored. This needs the `dask` extra.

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
# `cost_rate=1` says that each level doubles the cost of a solve. `fit` shares the solves out among
# the levels by that.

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
# `fit` learns an emulator of the solver from some batches of solves, samples the posterior on that,
# and corrects the answer with fresh solves. The error bars are those of the true solver.
#
# `executor` takes a Dask client, whether of this machine or of many. The model travels to the
# workers by itself; any module that it imports must be installed there. The workers make the
# solves, and the emulator stays in this process. `checkpoint` names a folder that keeps the solves.
# Ours is temporary. For real work, choose one that lasts.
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

    rough = mismc.fit(model, Y, tol={"loss": 1e-2 if QUICK else 1e-3}, **settings)
    print(mismc.summary(rough))

# %% [markdown]
# ## What did it take?
#
# The group `solves` counts every call of the solver, by level, and says whether the emulator was
# used. Most solves are at the coarse levels: a finer one only has to show how it differs from the
# level below. Any rows of two solves at the end are the spot check, which looks far deeper.


# %%
def print_solves(result):
    table = result["solves"]
    print(f"Emulator: {table.attrs['emulator']}")
    for (level,), count in zip(table["level"].values, table["solves"].values, strict=True):
        print(f"Level {level}: {count} solves")


if __name__ == "__main__":
    print_solves(rough)

# %% [markdown]
# ## How good was the emulator?
#
# `plot_emulator` sets emulated against solved values, at the points of the correction. The emulator
# had not learned from those.

# %%
if __name__ == "__main__":
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    mismc.plot_emulator(rough, axes)
    show(figure, "04_emulator")
    if settings["draws"]:
        print(f"Source of the draws: {rough['posterior'].attrs['source']}")

# %% [markdown]
# ![Emulated against solved temperatures and log likelihoods](pictures/04_emulator.png)
#
# Points off the diagonal would cost more solves, since the correction has to average their errors
# out. Here the errors are so small that the posterior draws come from the emulator, with no solve.
#
# ## Tighten it
#
# Call `fit` again with the same folder and a tighter `tol`. The emulator learns from all the stored
# solves, and fresh ones correct it. An interrupted fit resumes from the folder too. A folder that
# belongs to another model, data set, method or `rng_key` is refused: a few solves go to that check.

# %%
if __name__ == "__main__":
    fine = mismc.fit(model, Y, tol={"loss": 4e-3 if QUICK else 3e-4}, **settings)
    print(mismc.summary(fine))
    print_solves(fine)  # those of this call alone
    for call, result in (("first", rough), ("second", fine)):
        print(f"Points learned from in the {call} call:", result["emulator"]["learned_from"].values)

    client.close()
    cluster.close()
    folder.cleanup()

# %% [markdown]
# The second emulator has learned from the first call's points too. It still searches for modes
# and is corrected by fresh solves, and this problem needs little more than those.
#
# A solver as cheap as this one gains little from a cluster, or from an emulator, which takes
# time to learn; `emulate=False` samples with true solves alone. Both pay when solves are slow.
# Without `executor`, `fit` makes one solve at a time, unless the black box has `parallel=True`.
#
# Next: [the other methods, and the evidence](05_methods_and_evidence.py).
