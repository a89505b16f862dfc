"""Black boxes of one standard normal input, whose truths come from a fine grid."""

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import numpyro_mismc as mismc
from tests.support import quadrature

GRID = (np.arange(400_000) + 0.5) * 3.5e-5 - 7


def problem(solver, y, noise, forecast=None, **options):
    """The model and its truth. `forecast` is a second box, or the position of an unread output."""
    y, outputs = np.atleast_1d(y), np.ma.filled(solver(GRID), np.nan)
    box = mismc.black_box(solver, len(outputs), **options)
    later = mismc.black_box(forecast, ()) if callable(forecast) else None

    def model():
        predicted = box(x := numpyro.sample("x", dist.Normal()))
        numpyro.sample("y", dist.Normal(predicted[: len(y)], noise), obs=y)
        if forecast is not None:
            numpyro.deterministic("forecast", later(x) if later else predicted[forecast])

    logs = stats.norm.logpdf(y[:, None], outputs[: len(y)], noise).sum(axis=0)
    density, sites = np.nan_to_num(stats.norm.pdf(GRID) * np.exp(logs)), {"x": GRID}
    if forecast is not None:
        sites["forecast"] = forecast(GRID) if later else outputs[forecast]
    return model, quadrature(GRID, density, **sites)


def resonance(apart=False):
    """A forecast with a narrow dip, which holds 3% of the posterior."""

    def response(x):
        return np.tanh(x) - 3 * np.exp(-0.5 * ((x + 0.35) / 0.008) ** 2)

    if apart:
        return problem(lambda x: np.array([np.sinh(x)]), -0.2, 0.25, response)
    return problem(lambda x: np.array([np.sinh(x), response(x)]), -0.2, 0.25, 1)


def aliased():
    """A frequency from a few readings, with several lighter modes."""
    times = np.array([0.5, 1.7, 3.1, 6.4, 8.3])
    readings = np.cos(2.3 * times)
    return problem(lambda x: np.cos(np.multiply.outer(times, 3 + x)), readings, 0.4)


def dry_well(mark):
    """The solver gives `mark` wherever the water table falls below the well."""

    def heads(x):
        own = np.array([12 + 3 * np.tanh(x), 10 + 2 * x])
        return np.where(own > 9, own, mark)

    return problem(heads, [13.1, 10.7], 0.2)
