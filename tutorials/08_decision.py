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
# # From real data to a decision
#
# How high would this stream run in a wetter winter, and what should we measure to know better? We
# calibrate a rainfall-runoff model, find that its noise model is wrong, mend it, forecast a flood,
# and choose the next measurement.

# %%
import sys

sys.path.append("..")  # the repository root, for a notebook opened in tutorials/

# %%
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import models
import numpyro_mismc as mismc
from tutorials.support import QUICK, show

# %% [markdown]
# ## The catchment
#
# We have daily rain, evaporation and flow, all in mm, for a small catchment. The autumn of 2012
# fills the model's stores, and the flows up to August 2013 calibrate it. The rest is our future.

# %%
OFFSET = 0.1  # mm a day, added before any log so that the lowest flows do not decide the fit
record = pd.read_csv(Path(models.__file__).parent / "data" / "catchment.csv", parse_dates=["date"])
past = record[record["date"] < ("2013-04-01" if QUICK else "2013-09-01")]
gauged = past["flow_mm"].notna().to_numpy()
log_flow = np.log(OFFSET + past["flow_mm"][gauged].to_numpy())
settings = {"tol": 0.1, "draws": 400} if QUICK else {"tol": 0.05}
labels = {"coords": {"date": past["date"][gauged]}, "dims": {"y": ["date"]}}

# %% [markdown]
# Rain wets a soil store, and runs off the more readily the fuller that is. The runoff drains
# through a quick store and a slow one. The equations are continuous in time, and `mismc.level` sets
# how many steps make a day.


# %%
def catchment(rain, evaporation):
    """Samples the parameters, and gives each day's mean flow and its soil's final wetness."""
    capacity = numpyro.sample("capacity", dist.LogNormal(np.log(150), 0.5))  # mm
    power = numpyro.sample("power", dist.LogNormal(np.log(3), 0.5))
    share = numpyro.sample("quick_share", dist.Uniform(0, 1))
    quick = numpyro.sample("quick_rate", dist.Uniform(0.05, 1))  # a day
    slow = numpyro.sample("slow_rate", dist.Uniform(0, 0.05))
    steps, rates = 2 ** mismc.level("time"), jnp.array([quick, slow])

    def slopes(state, rain, evaporation):
        wetness, stores = state[0], state[1:3]
        runoff = rain * jnp.minimum(jnp.abs(wetness), 2.0) ** power  # so that no step overflows
        filling = runoff * jnp.array([share, 1 - share]) - rates * stores
        wetting = (rain - runoff - evaporation * wetness) / capacity
        return jnp.hstack([wetting, filling, rates @ stores])

    def day(state, weather):
        def midpoint(state, _):
            half = state + slopes(state, *weather) / (2 * steps)
            return state + slopes(half, *weather) / steps, None

        state = jax.lax.scan(midpoint, state.at[3].set(0.0), length=steps)[0]
        return state, (state[3], state[0])

    return jax.lax.scan(day, jnp.array([0.4, 0.0, 5.0, 0.0]), (rain, evaporation))[1]


def weather(table):
    return table["rain_mm"].to_numpy(), table["evaporation_mm"].to_numpy()


# %% [markdown]
# ## A first calibration
#
# The usual first guess is independent normal noise on the log of the flow.


# %%
def independent(y):
    predicted = jnp.log(OFFSET + catchment(*weather(past))[0][gauged])
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    numpyro.sample("y", dist.Normal(predicted, noise), obs=y)


first = mismc.fit(independent, log_flow, **settings, **labels)
mismc.diagnose(first)
print(mismc.misfit(first).to_string())
show(mismc.plot_fit(first)[0, 0].figure, "08_first")

# %% [markdown]
# The computation is sound, and the model is not. The residuals stay on one side for weeks, so these
# readings hold far less information than as many independent ones would. This posterior
# is too narrow, and so would any forecast from it be.
#
# ## Mend the noise
#
# Let each day inherit most of the last day's error, and some of its trend. What is new each day is
# small in dry weather, and larger on and after days of rain, since one rain gauge does not tell
# what fell on the whole catchment. Student's t allows for the odd storm that it misses.


# %%
def persistent(y):
    predicted = jnp.log(OFFSET + catchment(*weather(past))[0][gauged])
    memory = numpyro.sample("memory", dist.Uniform(0, 1))
    noise = numpyro.sample("noise", dist.LogNormal(-3.5, 1.0))
    storms = numpyro.sample("storms", dist.LogNormal(-3.0, 1.0))
    tails = numpyro.sample("tails", dist.LogNormal(np.log(5), 0.5))
    momentum = numpyro.sample("momentum", dist.Normal(0, 0.3))
    last = jnp.append(0.0, (y - predicted)[:-1])
    inherited = memory * last + momentum * jnp.diff(last, prepend=0.0)
    wet = past["rain_mm"].rolling(2).sum().to_numpy()[gauged]
    scale = (noise + storms * np.sqrt(wet)).at[0].set(1.0)  # the first day inherits nothing
    numpyro.sample("y", dist.StudentT(tails, predicted + inherited, scale), obs=y)


idata = mismc.fit(persistent, log_flow, **settings, **labels)
mismc.diagnose(idata)
print(mismc.misfit(idata).to_string())
print(mismc.compare({"independent": first, "persistent": idata})["log_bayes_factor"])
print(mismc.summary(idata, prior=True))
show(mismc.plot_fit(idata)[0, 0].figure, "08_mended")

# %% [markdown]
# The evidence prefers this noise model by hundreds of nats. `prior_sd` shows which parameters the
# data have informed.
#
# ## Forecast a flood
#
# A scenario is a model with no data. It samples the catchment's parameters under the same names, so
# they come from the posterior. It adds a latent of its own: how much wetter the winter will be.

# %%
winter = (record["date"] >= "2013-12-01").to_numpy()


def wetter():
    rain, evaporation = weather(record)
    more = numpyro.sample("more_rain", dist.Normal(0.3, 0.03))
    flow, wetness = catchment(rain * (1 + more * winter), evaporation)
    numpyro.deterministic("peak", flow[winter].max())  # mm a day, with no noise added
    # What could be measured first, if the autumn's weather is as it was recorded.
    numpyro.deterministic("log_flow", jnp.log(flow[~winter][-90:]))
    numpyro.deterministic("wetness", wetness[~winter][-90:])


asked = {"exceedance": {"peak": 2.2}, "quantiles": {"peak": [0.05, 0.95]}}
forecast = mismc.predict(idata, wetter, **asked, **settings)
print(mismc.summary(forecast, "peak"))

# %% [markdown]
# ## Choose the next measurement
#
# Suppose that we can afford one visit in the autumn. We could gauge the flow accurately, to 5%, or
# measure the soil's wetness, to 0.02. `data_worth` tells how much of the peak's sd each would
# remove on each day. It needs only the forecast's draws.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
mismc.plot_marginal(forecast, "peak", ax=left)
days = record["date"][~winter][-90:]
for candidates, noise in (("log_flow", 0.05), ("wetness", 0.02)):
    worth = mismc.data_worth(forecast, "peak", candidates, noise=noise)
    right.plot(days, 100 * worth["reduction"], label=candidates)
    best = worth["sd"].argmin()
    print(f"{candidates}: best on {days.iloc[best]:%d %B}, leaving an sd of", end=" ")
    print("{sd:.3f} +- {mcse:.3f}".format(**worth.iloc[best]))
right.set(title="The worth of one reading", ylabel="% of the peak's sd that it removes")
right.tick_params(axis="x", rotation=30)
right.legend()
show(figure, "08_decision")
