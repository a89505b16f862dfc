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
# # From a NumPyro model to a continuum answer
#
# A model with a numerical solver has a different posterior on every mesh. More samples shrink the
# Monte Carlo error, but they leave the mesh's bias untouched. Here we measure that bias against an
# exact answer, and then remove it.

# %%
import sys

sys.path.append("..")  # the repository root, for a notebook opened in tutorials/

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import numpyro_mismc as mismc
from tutorials.support import QUICK, show

# %% [markdown]
# ## A plain model
#
# A substance decays as $u' = -k u$ from $u(0) = 1$. We have four noisy readings and want the rate
# $k$. The solver is Euler's method, with two steps between readings.

# %%
TIMES = np.array([1, 2, 3, 4])
Y = np.array([0.52, 0.23, 0.14, 0.05])
NOISE = 0.03


def solve(k, steps):
    """u at TIMES, with `steps` Euler steps in each unit of time."""

    def step(u, _):
        u = u - k * u / steps
        return u, u

    _, path = jax.lax.scan(step, jnp.ones(()), length=TIMES[-1] * steps)
    return path[TIMES * steps - 1]


def plain_model(y):
    steps = 2
    k = numpyro.sample("k", dist.Uniform(0, 2))
    numpyro.sample("y", dist.Normal(solve(k, steps), NOISE), obs=y)


# %% [markdown]
# ## Declare the resolution
#
# One line changes. `mismc.level` returns a Python int, so array shapes and loop lengths may depend
# on it. Outside `fit` it returns `start`, and the two models are the same.


# %%
def model(y):
    steps = 2 ** mismc.level("time", start=1)
    k = numpyro.sample("k", dist.Uniform(0, 2))
    numpyro.sample("y", dist.Normal(solve(k, steps), NOISE), obs=y)


# %% [markdown]
# `fit` estimates the limit of infinitely many steps. It does most of its solves on a coarse mesh,
# and corrects them with a few on randomly chosen finer ones. `tol` is the root-mean-square error
# to aim for.

# %%
tol = {"k": 2e-3 if QUICK else 3e-4}
result = mismc.fit(model, Y, tol=tol)
print(mismc.summary(result))

# %% [markdown]
# | Column | Meaning |
# |---|---|
# | `mean`, `sd` | The posterior mean and standard deviation. More work does not shrink `sd`. |
# | `mcse` | The Monte Carlo standard error of `mean`. |
# | `bias` | The estimated size of the mesh bias that is left. It is 0 if no level is cut off. |
#
# ## The exact answer
#
# This equation has the solution $e^{-kt}$, so a sum over a fine grid of $k$ gives the posterior.

# %%
grid = np.linspace(0, 2, 4001)
likelihood = stats.norm.pdf(Y, np.exp(-np.outer(grid, TIMES)), NOISE).prod(axis=1)
density = likelihood / np.trapezoid(likelihood, grid)
exact = np.trapezoid(grid * density, grid)

mean, mcse = result["estimates"]["k"].sel(stat=["mean", "mcse"]).values
print(f"exact {exact:.5f}, estimate {mean:.5f} ± {mcse:.5f}")

# %% [markdown]
# ## What a fixed mesh leaves
#
# `mismc.at_level` pins a level. The pinned model is ordinary NumPyro, so it also runs under `MCMC`
# and `Predictive`. We give it to `fit`, which then has nothing to refine.

# %%
levels = [1, 3] if QUICK else [1, 2, 3, 4, 5]
fixed = {level: mismc.fit(mismc.at_level(model, time=level), Y, tol=tol) for level in levels}
means, errors = np.transpose(
    [fit["estimates"]["k"].sel(stat=["mean", "mcse"]).values for fit in fixed.values()]
)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for fit, color, label in ((fixed[1], "C1", "2 steps"), (result, "C0", "mismc.fit")):
    draws = fit["posterior"]["k"].values.ravel()
    left.hist(draws, 25, density=True, color=color, alpha=0.6, label=label)
left.plot(grid, density, "k", label="exact")
left.set(title="Posterior", xlabel="k", xlim=(0.48, 0.85), yticks=[])
left.legend()

right.axhline(exact, color="k", linewidth=1, label="exact")
right.errorbar(levels, means, 2 * errors, fmt="o-", color="C1", label="fixed mesh")
right.errorbar(levels[-1] + 1, mean, 2 * mcse, fmt="s", color="C0", label="mismc.fit")
right.set_xticks([*levels, levels[-1] + 1], [*(str(2**level) for level in levels), "∞"])
right.set(title="Posterior mean ± 2 mcse", xlabel="steps in each unit of time", ylabel="k")
right.legend()
show(figure, "01_bias")

# %% [markdown]
# ![The posterior and its mean, on fixed meshes and in the continuum](pictures/01_bias.png)
#
# With two steps the posterior is narrow and in the wrong place. Each doubling about halves the
# bias, and the error bars, smaller than the markers, give no hint of it. The continuum estimate
# agrees with the exact mean.
#
# Take means from `result["estimates"]`. The `posterior` group holds ordinary draws for ArviZ, made
# on one mesh whose bias is small beside the posterior's width.
#
# Next: [a PDE with two directions of refinement](02_pde_diagnostics.py).
