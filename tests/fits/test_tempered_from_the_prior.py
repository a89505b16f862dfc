"""The paper's sampler: every island is tempered from the prior, under a named kernel."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import numpyro_mismc as mismc
from models.support.catalogue import problem
from models.support.truths import FIELD_TRUTHS
from numpyro_mismc.execution.session import running
from numpyro_mismc.smc.effort import Effort
from numpyro_mismc.smc.islands import Batch, run_batch, run_islands
from numpyro_mismc.smc.schedules import tuned_schedule
from numpyro_mismc.smc.target import CoupledTarget, increment, single, unscaled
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


def test_twins_cancel_most_of_a_tempered_increment_and_keep_its_mean(rng):
    def model():
        xi = numpyro.sample("xi", dist.Normal().expand([1 + mismc.level("z", finest=1)]))
        numpyro.sample("y", dist.Normal(xi @ np.array([1.0, 0.05])[: len(xi)], 1.0), obs=3.0)

    with running(model, (), None, None, False) as runner:
        target = CoupledTarget(
            runner.problem, unscaled(runner.problem, (0,)), increment((1,), (0,))
        )
        schedule = tuned_schedule(mismc.PCN(), target, rng)[0]
        paired, alone = (
            run_batch(target, schedule._replace(antithetic=twins), Batch(0, 256), 0)
            for twins in (True, False)
        )
    errors = [np.linalg.norm(stats.deviations()[:, 0]) for stats in (paired, alone)]
    exact = np.diff(norm.pdf(3, 0, np.sqrt([2, 2.0025])))[0]
    assert abs(paired.mean[0] - exact) < 4 * errors[0] < exact / 4
    assert errors[0] < errors[1] / 4


def test_a_kernels_trial_move_is_not_one_of_those_that_are_counted(rng):
    class Timid(mismc.PCN):
        """Its trial forgets the start at once, and its later moves take dozens to do so."""

        def retuned(self, stage, tried):
            tried(stage._replace(step_size=1.0))
            return stage

    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 2.0), obs=0.0)

    with running(model, (), None, None, False) as runner:
        target = CoupledTarget(runner.problem, unscaled(runner.problem, ()), single(()))
        (stage,) = tuned_schedule(Timid(step_size=0.3), target, rng)[0].stages
    assert stage.moves > 10


def test_the_evidence_across_a_change_of_phase():
    """Until it is nearly cold, the posterior takes the signal for noise."""
    rng, places, modes = np.random.default_rng(3), np.linspace(0, 1, 40), np.arange(1, 13)

    def blurred(width, xp):
        return np.cos(np.pi * np.outer(places, modes)) * xp.exp(-((width * modes) ** 2)) / modes

    y = blurred(0.12, np) @ rng.normal(size=12) + 0.02 * rng.normal(size=40)

    def model():
        width, noise = (numpyro.sample(own, dist.LogNormal(-2, 1)) for own in ("width", "noise"))
        signal = blurred(width, jnp) @ numpyro.sample("xi", dist.Normal().expand([12]))
        numpyro.sample("y", dist.Normal(signal, noise), obs=y)

    widths, noises, logs = np.linspace(-7, 0, 351), np.linspace(-5, -2, 151), []
    for width in widths:
        values, axes = np.linalg.eigh(blurred(np.exp(width), np) @ blurred(np.exp(width), np).T)
        sds = np.sqrt(values.clip(0) + np.exp(2 * noises)[:, None])
        priors = norm.logpdf(width, -2) + norm.logpdf(noises, -2)
        logs.append(norm.logpdf(axes.T @ y, 0, sds).sum(axis=1) + priors)
    truth = {"log_evidence": logsumexp(logs) + 2 * np.log(0.02)}
    result = fit(model, tol=0.1, kernel="nuts", method=FROM_THE_PRIOR)
    assert_matches(result, truth, unlike={"log_evidence": truth["log_evidence"] - 0.22})
