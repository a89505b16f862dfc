"""Small islands on a frozen schedule average to the mixed difference found by quadrature."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from numpyro_mismc.execution.worker import numerics
from numpyro_mismc.model.data import bind
from numpyro_mismc.model.gaussian import along_axes, standard
from numpyro_mismc.model.problem import Problem
from numpyro_mismc.smc.islands import Batch, Schedule, run_batch
from numpyro_mismc.smc.kernels import KERNELS
from numpyro_mismc.smc.kernels.base import Stage
from numpyro_mismc.smc.mixture import PRIOR, with_prior
from numpyro_mismc.smc.target import CoupledTarget, TargetConfig, increment

INTERIOR, EDGE = (1, 1), (2, 0)
METRIC = along_axes(np.array([0.3]), np.eye(1), np.array([0.6]))
# Off-centre on purpose: unbiasedness must not rest on a good fit.
FITTED = with_prior([METRIC, METRIC._replace(mean=np.array([-0.5]))], np.array([0.8, 0.2]))


def forward(x, a, b):
    return x * (1 + 2.0**-a) * (1 + 0.5 * 2.0**-b) + x**2 * 2.0 ** (-a - b)


def model():
    a, b = mismc.level("a"), mismc.level("b")
    x = numpyro.sample("x", dist.Uniform(-1, 1))
    numpyro.deterministic("phi", x**2 + 2.0**-a)
    numpyro.sample("y", dist.Normal(forward(x, a, b), 0.4), obs=1.0)


def integrals(a, b):
    """f(1), f(x) and f(phi) at one level."""
    x, weights = np.polynomial.legendre.leggauss(200)
    density = weights / 2 * stats.norm.pdf(1.0, forward(x, a, b), 0.4)
    return np.array([density.sum(), density @ x, density @ (x**2 + 2.0**-a)])


EXACT = {
    INTERIOR: integrals(1, 1) - integrals(0, 1) - integrals(1, 0) + integrals(0, 0),
    EDGE: integrals(2, 0) - integrals(1, 0),
}


@pytest.fixture(scope="module")
def problem():
    with numerics():
        return Problem(bind(model, (), None))


def check(problem, reference, index, schedule, batch):
    with numerics():
        target = CoupledTarget(
            problem, TargetConfig((0, 0), reference, np.zeros(2), 0.0), increment(index, (0, 0))
        )
        tally = run_batch(target, schedule, batch, seed=0)
    slack = 4 * np.sqrt((tally.deviations() ** 2).sum(axis=0))[:3]
    assert (np.abs(tally.mean[:3] - EXACT[index]) < slack).all()
    assert (slack < 0.2 * np.abs(EXACT[index])).any()  # the coarse answer, no increment, would fail
    return tally


@pytest.mark.parametrize("index", [INTERIOR, EDGE], ids=["interior", "edge"])
@pytest.mark.parametrize("reference", [PRIOR, FITTED], ids=["prior", "fitted"])
@pytest.mark.parametrize(
    "kernel",
    [
        pytest.param(kind(), id=name, marks=[pytest.mark.slow] * (name == "nuts"))
        for name, kind in KERNELS.items()
    ],
)
def test_tempered_islands(problem, kernel, reference, index):
    stages = tuple(Stage(t, METRIC, 0.8, 2) for t in (0.3, 1.0))
    for recycle in (False, True):
        tally = check(
            problem, reference, index, Schedule(kernel, stages, 4, recycle), Batch(0, 6000)
        )
        assert 0.3 < tally.effort.accepted / tally.effort.moves < 1


@pytest.mark.parametrize("index", [INTERIOR, EDGE], ids=["interior", "edge"])
@pytest.mark.parametrize("reference", [PRIOR, FITTED], ids=["prior", "fitted"])
@pytest.mark.parametrize("batch", [Batch(0, 65536), Batch(0, 512, (0, 32)), Batch(64, 64, (0, 63))])
def test_one_step_islands(problem, reference, index, batch):
    check(problem, reference, index, Schedule(mismc.PCN()), batch)


@pytest.mark.parametrize("index", [INTERIOR, EDGE], ids=["interior", "edge"])
def test_pcn_with_steps_of_two_lengths(problem, index):
    stages = tuple(Stage(t, standard(1), 1.0, 2) for t in (0.3, 1.0))
    check(problem, PRIOR, index, Schedule(mismc.PCN(), stages, 4), Batch(0, 6000))
