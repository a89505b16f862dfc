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
# # A hierarchical ODE model: theophylline
#
# Twelve people swallowed a dose of theophylline, and each gave eleven samples of blood. Every
# person has their own rates, drawn from a population that we want to know. That makes 43 latents
# and three unknown scales, which no Gaussian fits. The call to `fit` is the same as before.
#
# The data are Robert Upton's, reported by Boeckmann, Sheiner and Beal (1994), under the GNU General
# Public License, version 2 or later. See [the data's README](../models/data/README.md).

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

import numpyro_mismc as mismc
from models.theophylline import read_study
from tutorials.support import QUICK, show

dose, time, concentration = read_study()  # mg/kg; and 12 x 11 of hours and of mg/L

# %% [markdown]
# ## The solver
#
# The drug leaves the gut at the rate $k_a$, and the blood at the rate $k_e$. With the clearance
# $Cl$,
#
# $$g' = -k_a g, \qquad c' = k_a k_e g / Cl - k_e c.$$
#
# The trapezoid rule steps all the subjects at once, in a `scan`. Each has their own times, so we
# cut every interval between two samples into the same number of steps.


# %%
def solve(k_e, k_a, clearance, steps):
    def step(state, h):
        gut, blood = state
        absorbed = gut * k_a * h / (1 + k_a * h / 2)
        blood = (blood * (1 - k_e * h / 2) + absorbed * k_e / clearance) / (1 + k_e * h / 2)
        return (gut - absorbed, blood), blood

    lengths = np.repeat(np.diff(time, prepend=0.0) / steps, steps, axis=1)
    _, path = jax.lax.scan(step, (jnp.asarray(dose), jnp.zeros(len(dose))), lengths.T)
    return path[steps - 1 :: steps].T


# %% [markdown]
# ## The model
#
# A subject's log rates are normal about `mu`, with the spread `tau`. Write the hierarchy as you
# think of it: `fit` learns how far to centre it. The plates name the axes of the result.


# %%
def model(y):
    with numpyro.plate("rate", 3):
        mu = numpyro.sample("mu", dist.Normal(np.log([0.1, 1.5, 0.04]), 0.7))
        tau = numpyro.sample("tau", dist.HalfNormal(0.5))
        with numpyro.plate("subject", len(dose)):
            log_rates = numpyro.sample("log_rates", dist.Normal(mu, tau))
    numpyro.deterministic("half_life", jnp.log(2) / jnp.exp(mu[0]))
    predicted = solve(*jnp.exp(log_rates).T, steps=2 ** mismc.level("time"))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
    numpyro.sample("y", dist.Normal(predicted, sigma), obs=y)


result = mismc.fit(
    model,
    concentration,
    tol=0.1 if QUICK else None,
    coords={"rate": ["elimination", "absorption", "clearance"]},
    extra_groups=["posterior_predictive"],
)
print(mismc.summary(result, ["mu", "tau", "half_life", "sigma", "log_evidence"]))

# %% [markdown]
# People differ most in absorption, and hardly at all in elimination. That last `tau` reaches down
# to zero, so the posterior has a funnel.
#
# ## Can we trust it?
#
# `fit` found that no mixture would do. It ran 64 Markov chains on a coarse level, and weighted
# their states up to the finer ones. Chains must mix, so `r_hat` matters here, and so do the checks
# `mixing`, `funnel` and `overlap`. Any that failed would have warned.

# %%
increments = result["increments"]
print(increments.attrs["reference"], "from level", increments["start"].item())
print("The largest R-hat is", increments["r_hat"].max().item())
failures = mismc.diagnose(result)

# %% [markdown]
# ## The fit, and what a fixed step would have cost

# %%
replicated = np.concatenate(result["posterior_predictive"]["y"].values)
low, high = np.quantile(replicated, [0.025, 0.975], axis=0)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for subject in (0, 5):
    axes[0].fill_between(time[subject], low[subject], high[subject], alpha=0.3)
    axes[0].plot(time[subject], concentration[subject], ".", label=f"subject {subject + 1}")
axes[0].set(title="95% predictive bands", xlabel="Time (h)", ylabel="Concentration (mg/L)")
axes[0].legend()
mismc.plot_marginal(result, "tau[elimination]", ax=axes[1])
mismc.plot_by_level(result, "mu[1]", ax=axes[2])
show(figure, "06_theophylline")

# %% [markdown]
# ![Two subjects, the spread of elimination, and absorption by level](pictures/06_theophylline.png)
#
# `mu[1]` is the mean log rate of absorption. At this `tol`, no level from the start up differs from
# the continuum by much more than the error bar, and `fit` has shown that rather than assumed it.
# `mismc.by_level` gives the same picture as a table.
