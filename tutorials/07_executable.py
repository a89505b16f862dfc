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
# # From an executable to a posterior
#
# Most simulators are programs: they read an input file, and write an output file. Here we fit one
# under a budget of runs, keep those runs, and then change our mind about the noise for few more.

# %%
import sys

sys.path.append("..")  # the repository root, for a notebook opened in tutorials/

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc
from tutorials.support import QUICK, show

# %% [markdown]
# ## The program
#
# Ours stands for yours, so that there is nothing to install. It runs a drug through the gut and the
# blood by Heun's method. It reads `dose.in`, and writes the concentration every hour to `dose.out`.
# Its folder is the *template*: every solve gets a copy of its own.

# %%
work = tempfile.TemporaryDirectory()  # for real work, choose a folder that lasts
template = Path(work.name, "template")
template.mkdir()
(template / "dose.py").write_text("""
absorption, capacity, steps = map(float, open("dose.in").read().split())
gut, blood, h = 10.0, 0.0, 1 / steps

def slopes(gut, blood):
    return -absorption * gut, absorption * gut - capacity * blood / (4 + abs(blood))

with open("dose.out", "w") as file:
    for hour in range(1, 9):
        for _ in range(int(steps)):
            a, b = slopes(gut, blood)
            c, d = slopes(gut + h * a, blood + h * b)
            gut, blood = gut + h * (a + c) / 2, blood + h * (b + d) / 2
        print(hour, blood, file=file)
""")
Y = np.array([4.71, 5.83, 5.79, 4.70, 3.86, 3.05, 2.12, 1.59])  # mg/l

# %% [markdown]
# ## Wrap it
#
# `write` and `read` get the solve's folder, and the level. Write every digit of the inputs: a
# solver that rounds them looks rough, and takes more runs to learn.
#
# `outputs` names the files that `read` reads. They are deleted before each run, so that one left in
# the template can never pass for an answer. A run that passes `timeout` or crashes is tried once
# more. If it fails again, its folder is kept, and a warning names it. `store` keeps every solve.


# %%
def write(folder, rates, level):
    (folder / "dose.in").write_text(f"{rates['absorption']} {rates['capacity']} {2**level}")


def read(folder, level):
    return np.loadtxt(folder / "dose.out")[:, 1]


solve = mismc.external_program(
    [sys.executable, "-S", "dose.py"],
    shape=len(Y),
    template=template,
    write=write,
    read=read,
    outputs="dose.out",
    timeout=60,
    store=Path(work.name, "solves.db"),
)

# %% [markdown]
# ## Fit it
#
# The solver gets a dict of the latents that it needs. It never sees the noise, which so costs no
# runs. The runs go side by side, one on each core. `max_solves` is a hard cap on them.


# %%
def model(y, noise_law):
    level = mismc.level("steps", start=1, finest=1 if QUICK else None)  # None is the continuum
    rates = {
        "absorption": numpyro.sample("absorption", dist.LogNormal(0.0, 0.4)),
        "capacity": numpyro.sample("capacity", dist.LogNormal(1.0, 0.4)),
    }
    noise = numpyro.sample("noise", dist.LogNormal(-2.0, 0.5))
    numpyro.sample("y", noise_law(solve(rates, level), noise), obs=y)


normal = mismc.fit(model, Y, dist.Normal, max_solves=500)
print(mismc.summary(normal))

# %% [markdown]
# Had the cap been too low for `tol`, `fit` would have said so. Had it been too low to check the
# emulator at all, the answer would be marked as uncorrected, with an infinite `bias`.
#
# ## Change your mind
#
# Another prior, likelihood or data set learns from the store. Fresh runs are needed only to search
# for other modes, and to correct the answer. This problem is so small that those are much of the
# first fit too. With more inputs, the second fit takes a far smaller share.

# %%
if not QUICK:
    laplace = mismc.fit(model, Y, dist.Laplace, max_solves=500)
    print([int(result["solves"]["solves"].sum()) for result in (normal, laplace)], "solves")
    print(mismc.compare({"normal": normal, "Laplace": laplace}))

# %% [markdown]
# ## Look at the runs

# %%
runs = mismc.read_solves(Path(work.name, "solves.db"))
figure, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
for level, own in runs.groupby("levels"):
    points = np.array([[x["absorption"], x["capacity"]] for x in own["inputs"]])
    ax.loglog(*points.T, ".", label=f"level {level}: {len(own)} runs")
ax.set(xlabel="Absorption, 1/h", ylabel="Capacity, mg/l/h")
ax.legend()
show(figure, "07_runs")
work.cleanup()

# %% [markdown]
# ![Where the program was run](pictures/07_runs.png)
#
# The coarsest level explores the prior, and the finer ones run only where the posterior is.
# [The recipe](../docs/recipes/simulator.md) has the details, and `models/wells.py` does the same
# with MODFLOW 6.
