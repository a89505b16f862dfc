"""A black box with two inputs and levels, whose truths come from a grid."""

from collections import Counter

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import numpyro_mismc as mismc
from models.support.exact import on_grid
from tests.fits.decay_solver import decay

READINGS, NOISE = np.array([1.07, 0.83, 0.51, 0.42, 0.27, 0.2]), 0.04


def decay_model(solve, level=None):
    x = numpyro.sample("x", dist.Normal().expand([2]))
    predicted = solve(x, mismc.level("time", cost_rate=1) if level is None else level)
    numpyro.deterministic("last", predicted[-1])
    numpyro.sample("y", dist.Normal(predicted, NOISE), obs=READINGS)


def truth_of(solver, readings=READINGS, noise=NOISE):
    def given(a, b):
        predicted = solver(np.stack([a, b], axis=-1))
        logs = np.nan_to_num(stats.norm.logpdf(readings, predicted, noise).sum(-1), nan=-np.inf)
        return logs, {"x[0]": a, "x[1]": b}

    return on_grid(given)


def decay_truth(level=np.inf):
    return truth_of(lambda x: decay(x, level))


def means(truth):
    return {name: value for name, (value, _) in truth.items()}


def counted(solver, shape, **options):
    calls = Counter()

    def solve(x, level):
        calls[level] += 1
        return solver(x, level)

    return mismc.black_box(solve, shape, **options), calls


def solves_of(result):
    assert result["solves"].attrs["emulator"] == "used"
    return int(result["solves"]["solves"].sum())
