"""What the tests share: a cheap model with a closed-form answer, and the assertions."""

import warnings
from pathlib import Path

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from hypothesis import settings
from numpyro import handlers
from scipy import stats

import numpyro_mismc as mismc
from numpyro_mismc.model.levels import recording

STORED = Path(__file__).parent / "stored"
Y = np.array([1.0, 2.0, 1.0])


def gain(level):
    """A 'solver' of second order, whose continuum value is 1."""
    return 1 + 0.3 * 4.0**-level


def linear(y):
    factor = gain(mismc.level("z"))
    x = numpyro.sample("x", dist.Normal(0, 1))
    numpyro.sample("y", dist.Normal(factor * x, 1.0), obs=y)


def linear_truth(y=Y, factor=1.0):
    covariance = np.eye(len(y)) + factor**2
    return {
        "x": factor * np.sum(y) / (1 + len(y) * factor**2),
        "log_evidence": stats.multivariate_normal.logpdf(y, cov=covariance),
    }


LINEAR, LINEAR_COARSE = linear_truth(), linear_truth(factor=gain(0))


def fit(model, *data, **options):
    """A warning from the library fails the test, unless the test expects it."""
    return mismc.fit(model, *data, **{"progress_bar": False, "draws": 0, **options})


def fit_quietly(model, *data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mismc.MISMCWarning)
        return fit(model, *data, **options)


def start_level_answer(model, data, tol):
    with recording({}) as declared:
        jax.eval_shape(lambda: handlers.seed(model, 0)(*data))
    pinned = mismc.at_level(model, **{name: d.start for name, d in declared.items()})
    return mismc.summary(fit_quietly(pinned, *data, tol=tol))["mean"].to_dict()


def failed_checks(result):
    table = result["diagnostics"]
    return set(table["check"].values[table["passed"].values == 0])


def assert_matches(result, truth, unlike=None):
    """Within four standard errors, plus the truth's own error and the reported bias.

    `unlike` is a wrong answer, such as the start level's, that the same tolerance must reject.
    """
    table, rejected = mismc.summary(result), False
    for name, value in truth.items():
        value, own_error = value if isinstance(value, tuple) else (value, 1e-12)
        row = table.loc[name]
        slack = 4 * row["mcse"] + own_error + row["bias"]
        assert abs(row["mean"] - value) <= slack, f"{name}: {row.to_dict()} against {value}"
        rejected |= unlike is not None and name in unlike and abs(unlike[name] - value) > slack
    assert unlike is None or rejected, f"the tolerance would also pass {unlike}:\n{table}"


def quadrature(grid, density, **quantities):
    """Posterior means and log evidence from an unnormalised density on a uniform grid."""
    means = {name: np.sum(values * density) / density.sum() for name, values in quantities.items()}
    return {**means, "log_evidence": np.log(density.sum() * (grid[1] - grid[0]))}


def reloaded(result, folder):
    result.to_netcdf(str(folder / "result.nc"))
    return az.from_netcdf(str(folder / "result.nc"))


def assert_same(found, expected):
    for name in ("estimates", "evidence", "increments", "history"):
        assert found[name].equals(expected[name]), name


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)
