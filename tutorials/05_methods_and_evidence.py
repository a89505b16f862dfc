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
# # Comparing methods, and choosing a model by evidence
#
# The same model runs under five estimators. We compare them on a problem with a known answer, and
# then use the evidence to decide between two rate laws.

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
import pandas as pd
from scipy import stats

import numpyro_mismc as mismc
from models import toy_1d
from models.support.truths import TRUTHS
from tutorials.support import QUICK, show

# %% [markdown]
# ## Five methods
#
# | `method` | What it does | Mesh bias |
# |---|---|---|
# | `"rmismc"` (default) | Draws the indices at random | None, unless it reports some |
# | `"mismc"` | Grows a fixed set of indices | Kept within `tol` |
# | `"mlsmc"` | Carries particles from coarse to fine | Kept within `tol` |
# | `"smc"` | Works on one mesh, chosen for `tol` | Kept within `tol` |
# | `"umimc"` | Sums increments up to a random index | None, unless it reports some |
#
# Each name has a class that carries its options, such as `mismc.MISMC(index_set="total_degree")`.
#
# `toy_1d` infers the load $x$ in $-u'' = x$. We ask every method for the posterior mean of
# $\varphi = x^2$ to the same tolerance.

# %%
truth = TRUTHS["toy_1d"]["phi"][0]
tol = 1e-2 if QUICK else 5e-4
methods = ["rmismc", "smc"] if QUICK else ["rmismc", "mismc", "mlsmc", "smc", "umimc"]

rows = {}
for method in methods:
    result = mismc.fit(toy_1d.model, toy_1d.Y, method=method, tol={"phi": tol}, draws=0)
    mean, mcse, bias = result["estimates"]["phi"].sel(stat=["mean", "mcse", "bias"]).values
    cost = result["history"]["cost"].values[-1]
    rows[method] = {"error": mean - truth, "mcse": mcse, "bias": bias, "cost": cost}
table = pd.DataFrame(rows).T
print(table.to_string(float_format="{:.2g}".format))

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
left.axhspan(-tol, tol, color="0.9", label="± tol")
left.axhline(0, color="k", linewidth=1)
left.errorbar(methods, table["error"], 2 * table["mcse"] + table["bias"], fmt="o", capsize=4)
left.set_title("Error in phi, ± (2 mcse + bias)")
left.legend()
right.plot(methods, table["cost"], "o")
right.set(title="Cost of sampling", ylabel="operations", yscale="log")
right.grid(axis="y")
show(figure, "05_methods")

# %% [markdown]
# ![Each method's error and cost](pictures/05_methods.png)
#
# The methods agree within their error bars. `tol` is a root-mean-square error, so one estimate can
# lie outside the band. The costs leave out the pilot and compilation. Do not read a ranking into
# one run of so small a problem: `"mlsmc"` and `"umimc"` need independent draws, while the others
# may use Sobol points, which help most when there are few parameters.
#
# ## Which rate law?
#
# A reactant decays as $u' = -k u^p$ from $u(0) = 1$. Is the reaction of first or second order?
# Both models use Heun's method and the same prior on $k$.

# %%
TIMES = np.array([1, 2, 3, 4])
Y = np.array([0.60, 0.39, 0.31, 0.24])
NOISE = 0.03


def kinetics(y, order):
    steps = 2 ** mismc.level("time", start=2)
    k = numpyro.sample("k", dist.Uniform(0, 2))

    def step(u, _):
        guess = u - k * u**order / steps
        u = u - k * (u**order + guess**order) / (2 * steps)
        return u, u

    _, path = jax.lax.scan(step, jnp.ones(()), length=TIMES[-1] * steps)
    numpyro.sample("y", dist.Normal(path[TIMES * steps - 1], NOISE), obs=y)


# %% [markdown]
# Every fit estimates the evidence $p(y)$. Name `"log_evidence"` in `tol` to control its error.
# Separate keys make the two fits independent, so their errors add in quadrature.

# %%
tol = {"log_evidence": 0.1 if QUICK else 0.005}
fits = {order: mismc.fit(kinetics, Y, order, tol=tol, rng_key=order, draws=0) for order in (1, 2)}
(first, first_error), (second, second_error) = (
    fit["evidence"]["log_evidence"].sel(stat=["mean", "mcse"]).values for fit in fits.values()
)
print(f"log Bayes factor, second over first order: {second - first:.4f}", end=" ")
print(f"± {np.hypot(first_error, second_error):.4f}")

# %% [markdown]
# Both laws have closed forms, so we can check by averaging the likelihood over the prior.

# %%
LAWS = {1: lambda kt: np.exp(-kt), 2: lambda kt: 1 / (1 + kt)}
grid = np.linspace(0, 2, 4001)
exact = {}
for order, law in LAWS.items():
    likelihood = stats.norm.pdf(Y, law(np.outer(grid, TIMES)), NOISE).prod(axis=1)
    exact[order] = np.log(np.trapezoid(likelihood / 2, grid))
print(f"exact: {exact[2] - exact[1]:.4f}")

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
time = np.linspace(0, 4.2, 100)
for (order, fit), log_evidence in zip(fits.items(), (first, second), strict=True):
    k = fit["estimates"]["k"].sel(stat="mean").item()
    ax.plot(time, LAWS[order](k * time), label=f"order {order}: log evidence {log_evidence:.2f}")
ax.errorbar(TIMES, Y, NOISE, fmt="ko", capsize=3, label="readings")
ax.set(title="Each law at its posterior mean rate", xlabel="time", ylabel="u")
ax.legend()
show(figure, "05_evidence")

# %% [markdown]
# ![The two fitted laws and the readings](pictures/05_evidence.png)
#
# The readings favour second order, by far more than the error of the computation. The evidence
# depends on the prior as well: a wider range for $k$ would lower both values. If you write a
# likelihood with `numpyro.factor`, keep its normalising constants, or the comparison is wrong.
#
# Next: [a hierarchical ODE model](06_hierarchical_ode.py).
