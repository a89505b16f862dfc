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
# # A 2D PDE, and how to read the diagnostics
#
# We infer two coefficients of $-\nabla \cdot (a \nabla u) = 100$ on the unit square from four
# noisy values of $u$. The diffusivity is
# $a = 3 + x_1 \cos 3z_1 \sin 3z_2 + x_2 \cos z_1 \sin z_2$, and the quantity of interest is
# $\varphi = x_1^2 + x_2^2$.

# %%
import sys

sys.path.append("..")  # the repository root, for a notebook opened in tutorials/

# %%
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc
from models import elliptic_2d
from models.support.truths import TRUTHS
from tutorials.support import QUICK, show

# %% [markdown]
# ## The model
#
# `elliptic_2d.solve` is a finite element solver in JAX. Each axis of its mesh has its own level,
# and a pair of levels is called an *index*.


# %%
def model(y):
    finest = 4 if QUICK else None  # None is the continuum
    n1 = 2 ** mismc.level("z1", start=2, finest=finest)
    n2 = 2 ** mismc.level("z2", start=2, finest=finest)
    x = numpyro.sample("x", dist.Uniform(-1, 1).expand([2]).to_event(1))
    numpyro.deterministic("phi", jnp.sum(x**2))
    numpyro.sample("y", dist.Normal(elliptic_2d.solve(x, n1, n2), 0.5), obs=y)


result = mismc.fit(model, elliptic_2d.Y, tol={"phi": 1e-2 if QUICK else 1e-4}, draws=0)
print(mismc.summary(result))
print("phi by quadrature:", TRUTHS["elliptic_2d"]["phi"][0])

# %% [markdown]
# ## Start with `diagnose`
#
# Every fit checks itself for levels that do not converge, heavy-tailed weights, stuck kernels,
# failed solves and more. A failed check raises a warning that names a remedy. `diagnose` reads the
# findings back from the result, and returns the failures as a dict.

# %%
failures = mismc.diagnose(result)

# %% [markdown]
# ## Where did the work go?
#
# The estimate is a sum of *increments*: the answer at the start index, plus one correction for
# each finer index.

# %%
axes = mismc.plot_lattice(result, "phi")
show(axes[0, 0].figure, "02_lattice")

# %% [markdown]
# ![Each index's share of the work and of the variance](pictures/02_lattice.png)
#
# The indices that ran form a rough triangle. Meshes that are fine along both axes cost the most
# and correct the least, so they are seldom drawn. The two panels should look alike. One distant
# cell with most of the variance means that the error bar rests on few solves.
#
# ## Do the levels converge?

# %%
axes = mismc.plot_rates(result, "phi")
show(axes[0].figure, "02_rates")

# %% [markdown]
# ![The mean, mean square and cost of the increments by level](pictures/02_rates.png)
#
# A rate $r$ means a factor of $2^r$ from one level to the next. Bilinear elements are of second
# order, so expect about 2 for the mean and 4 for the mean square.
#
# Compare the last two panels. If the mean square falls faster than the cost grows, halving the
# error takes at most about four times the work, as if there were no mesh. If not, `fit` cuts the
# levels off and reports what that leaves as `bias`. `mismc.rates(model, y)` makes this study
# alone, which is a cheap test of a new solver.
#
# ## Has the estimate settled?

# %%
ax = mismc.plot_history(result, "phi")
ax.axhline(TRUTHS["elliptic_2d"]["phi"][0], color="k", linewidth=1, label="quadrature")
ax.legend()
show(ax.figure, "02_history")

# %% [markdown]
# ![The estimate after each round](pictures/02_history.png)
#
# `fit` adds work in rounds until it meets `tol`. Later estimates should mostly stay within the
# earlier bands. An easy target can take a single round.
#
# ## Is the sampler healthy?
#
# By default, particles start from a distribution fitted to the coarse posterior. Here that fit is
# so close that they need no tempering. To see the sampler at work, we start from the prior and ask
# for random-walk moves, on data with 25 times less noise. Pinning `z2` keeps this short.

# %%
pinned = {"z1": 3, "z2": 3} if QUICK else {"z2": 3}
tempered = mismc.fit(
    mismc.at_level(elliptic_2d.model, **pinned),
    elliptic_2d.SHARP_Y,
    elliptic_2d.SHARP_NOISE,
    method=mismc.RMISMC(reference="prior"),
    kernel="rwm",
    tol=0.2,
    draws=0,
)
axes = mismc.plot_tempering(tempered)
show(axes[0].figure, "02_tempering")

# %% [markdown]
# ![Temperatures, effective sample shares and acceptance rates](pictures/02_tempering.png)
#
# The temperature climbs to 1, which is the posterior. An effective share near 0 means that a few
# particles carry all the weight. An acceptance near 0 means that the kernel is stuck: lower its
# step, as in `kernel=mismc.RWM(step_size=0.5)`, or try another.
#
# The numbers behind these plots are in `result["increments"]` and `result["history"]`.
#
# Next: [an unknown that is a whole field](03_pines_field.py).
