"""The paper's sampler: every island is tempered from the prior, under a named kernel."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_mismc as mismc
from models.support.catalogue import problem
from models.support.truths import FIELD_TRUTHS
from numpyro_mismc.execution.session import running
from numpyro_mismc.smc.effort import Effort
from numpyro_mismc.smc.islands import run_islands
from numpyro_mismc.smc.schedules import tuned_schedule
from numpyro_mismc.smc.target import CoupledTarget, single, unscaled
from tests.fits.test_chains import vague_regression
from tests.support import assert_matches, fit

FROM_THE_PRIOR = mismc.RMISMC(reference="prior")


def test_most_islands_get_through_a_funnel_with_about_the_right_evidence(rng):
    """Without the rescaling, or at a quick pace, most have a small fraction of it."""
    model, truth = vague_regression(6)
    with running(model, (), None, None, False) as runner:
        config = unscaled(runner.problem, ())._replace(offset=truth["log_evidence"])
        target = CoupledTarget(runner.problem, config, single(()))
        schedule = tuned_schedule(mismc.RWM(), target, rng)[0]
        evidence = run_islands(target, schedule._replace(size=32), 64, Effort(), rng)[1]
    assert abs(evidence.mean() - 1) < 4 * evidence.std() / 8 < 0.7
    assert np.median(evidence) > 0.5


def test_nuts_stops_a_doubling_short_of_its_u_turn(rng):
    def model():
        x = numpyro.sample("x", dist.Normal().expand([200]))
        numpyro.sample("y", dist.Normal(x[0], 1.0), obs=0.0)

    with running(model, (), None, None, False) as runner:
        target = CoupledTarget(runner.problem, unscaled(runner.problem, ()), single(()))
        schedule = tuned_schedule(mismc.NUTS(step_size=1.0), target, rng)[0]
        run_islands(target, schedule, 1, effort := Effort(), rng)
    assert effort.solves / effort.moves < 3 * 10  # gradients; a U-turn takes 15 steps of 0.27


@pytest.mark.parametrize("kernel", ["rwm", "nuts"])
def test_influenza(kernel):
    model, *data = problem("influenza")
    result = fit(model, *data, tol=0.1, kernel=kernel, method=FROM_THE_PRIOR, draws=200)
    assert_matches(result, FIELD_TRUTHS["influenza"](), unlike={"beta": 2.0})  # the prior's
    temperatures = result["increments"]["temperature"][0].dropna("stage")
    assert len(temperatures) == result["increments"]["stages"][0] > 4
    assert (np.diff(temperatures) > 0).all()
    assert len(np.unique(result["posterior"]["beta"])) > 190
