"""After the fit: do `predict`'s intervals cover, and are `misfit`'s p-values fair?"""

import argparse
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import numpyro_mismc as mismc

from .study import Row, resumable

TIMES, NOISE, THRESHOLD = np.linspace(0, 1, 40), 0.5, 2.0
DESIGN = np.column_stack([np.ones(len(TIMES)), TIMES])
LOADS = np.array([0.5, 1.5])  # of the line's coefficients, in the log of the forecast
QUIET: Any = {"progress_bar": False}


def _gain() -> float:
    """That of a solver of second order."""
    return 1 + 0.3 * 4.0 ** -mismc.level("step")


def line(y: np.ndarray) -> None:
    x = numpyro.sample("x", dist.Normal().expand([2]))
    numpyro.sample("y", dist.Normal(_gain() * DESIGN @ x, NOISE), obs=y)


def scenario() -> None:
    x, weather = numpyro.sample("x", dist.Normal().expand([2])), numpyro.sample("w", dist.Normal())
    numpyro.deterministic("peak", jnp.exp(_gain() * LOADS @ x + 0.1 * weather))


def forecast(seed: int) -> Row:
    """Errors over stated errors, of a log-normal's mean, a tail of about 5%, and a quantile."""
    y = 0.2 * TIMES
    covariance = np.linalg.inv(np.eye(2) + DESIGN.T @ DESIGN / NOISE**2)
    middle, variance = LOADS @ covariance @ DESIGN.T @ y / NOISE**2, LOADS @ covariance @ LOADS
    law = stats.lognorm(np.sqrt(variance + 0.1**2), scale=np.exp(middle))
    asked: Any = {"exceedance": {"peak": THRESHOLD}, "quantiles": {"peak": 0.9}, "rng_key": seed}
    found = mismc.predict(mismc.fit(line, y, rng_key=seed, **QUIET), scenario, **asked, **QUIET)
    table = mismc.summary(found, "peak")
    errors = table["mean"] - [law.mean(), law.ppf(0.9), law.sf(THRESHOLD)]
    return (errors / np.hypot(table["mcse"], table["bias"])).to_dict()


def checked(seed: int) -> Row:
    """Data from the model itself: normal readings of unknown noise, or counts."""

    def model(y: np.ndarray) -> None:
        mean = DESIGN @ numpyro.sample("x", dist.Normal().expand([2]))
        noise = numpyro.sample("noise", dist.LogNormal(0, 0.5))
        law = dist.Poisson(jnp.exp(1 + mean)) if seed % 2 else dist.Normal(mean, noise)
        numpyro.sample("y", law, obs=y)

    rng = np.random.default_rng(seed)
    mean, noise = DESIGN @ rng.standard_normal(2), rng.lognormal(0, 0.5)
    y = rng.poisson(np.exp(1 + mean)) if seed % 2 else rng.normal(mean, noise)
    result = mismc.fit(model, y, tol=0.1, draws=200, rng_key=seed, **QUIET)
    return mismc.misfit(result).loc["y"]["p_value"].to_dict()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["predict", "misfit"])
    if parser.parse_args().study == "predict":
        scores = resumable("predict", [(k,) for k in range(100)], forecast).drop(columns="case")
        print(pd.DataFrame({"covered": (scores.abs() < 1.96).mean(), "worst": scores.abs().max()}))
    else:
        values = resumable("misfit", [(k,) for k in range(200)], checked).drop(columns="case")
        print(pd.DataFrame({f"under {limit}": (values < limit).mean() for limit in (0.01, 0.05)}))
