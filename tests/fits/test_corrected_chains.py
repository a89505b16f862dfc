"""Chains on a corrected coarse level."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.optimize import brentq

import numpyro_mismc as mismc
from numpyro_mismc.execution import runner
from numpyro_mismc.execution.session import running
from numpyro_mismc.planning import guard, stand_ins
from numpyro_mismc.planning.probing import Prober
from numpyro_mismc.references.chains.moves import advance
from numpyro_mismc.references.chains.reference import MarkovChains
from tests.fits.test_chains import READINGS, by_chains
from tests.support import assert_matches, assert_same, fit

pytestmark = pytest.mark.usefixtures("no_integration")

ERROR = np.linspace(0.4, 1.2, 8)  # of the predictions at level 0


def offset():
    """A curved ridge, seen through a solver whose error is the same for all the latents."""
    error = ERROR * 4.0 ** -mismc.level("z", cost_rate=3)
    scale = numpyro.sample("scale", dist.HalfNormal(20))
    effects = numpyro.sample("effects", dist.Normal().expand([8]))
    numpyro.deterministic("last", scale * effects[-1])
    numpyro.sample("y", dist.Normal(scale * effects + error, 1.0), obs=READINGS)


def offset_truth(level=np.inf):
    scale, step = np.linspace(0, 200, 40_001, retstep=True)
    y, variance = READINGS - ERROR * 4.0**-level, scale**2 + 1
    density = stats.norm.pdf(y, 0, np.sqrt(variance)[:, None]).prod(axis=1)
    density *= stats.halfnorm.pdf(scale, scale=20)
    means = {"scale": scale, "last": scale**2 / variance * y[-1]}
    means = {name: np.average(values, weights=density) for name, values in means.items()}
    return means | {"log_evidence": np.log(density.sum() * step)}


@pytest.fixture
def plans(no_mixture, monkeypatch):
    """Every solver counts as dear. Collects the plans that are made.

    The guard is off. It may pass over the level that is to be corrected, and whether it does turns
    on the seed and on the processor's rounding.
    """
    monkeypatch.setattr(guard, "_judges", lambda *_: ())
    monkeypatch.setattr(stand_ins, "CHEAP_SOLVE", 0.0)
    made, finish = [], Prober.finish
    monkeypatch.setattr(Prober, "finish", lambda *args: made.append(finish(*args)) or made[-1])
    return made


def spoil(monkeypatch, change):
    """The chains get a changed correction, and time to forget the right one."""
    ready = MarkovChains._from_warm

    def spoiled(context, stand_in, warmup):
        wrong = stand_in._replace(correction=change(stand_in.correction))
        target, rng = wrong.target(context.runner), np.random.default_rng(0)
        chains, segment = advance(warmup.chains, target, 24, rng)
        later = segment.states.take(np.arange(-len(warmup.labels), 0))
        return ready(context, wrong, warmup._replace(chains=chains, states=later))

    monkeypatch.setattr(MarkovChains, "_from_warm", staticmethod(spoiled))


def test_the_chains_run_below_the_start_and_every_level_is_still_the_true_one(plans):
    result = by_chains(offset, draws=2000)
    (plan,) = plans
    assert plan.reference.chains.correction.level < plan.config.start
    assert_matches(result, offset_truth(), unlike=offset_truth(plan.config.start[0]))
    for (name, level), row in mismc.by_level(result, ["last", "log_evidence"]).iterrows():
        assert abs(row["mean"] - offset_truth(level)[name]) < 4 * row["mcse"]
    drawn = offset_truth(result["diagnostics"]["draws_level"].item())["last"]
    assert abs(result["posterior"]["last"].mean() - drawn) < 4 * (2 / 2000) ** 0.5
    # The bridge's error, about 1 a state, is no part of any increment's.
    assert not any(
        np.any(tally.bridge) for k, tally in plan.probes.items() if k != plan.config.start
    )


def test_a_wrong_correction_costs_time_and_no_accuracy(plans, monkeypatch):
    right = by_chains(offset, tol={"last": 0.02})
    error = 0.9 * np.eye(8)[-1]
    spoil(monkeypatch, lambda own: own._replace(shifts={"y": own.shifts["y"] + error}))
    result = by_chains(offset, tol={"last": 0.02})
    assert_matches(result, offset_truth(), unlike=offset_truth(plans[-1].config.start[0]))
    assert result["history"]["cost"][-1] > 1.5 * right["history"]["cost"][-1]


def stretched():
    """The same ridge, through a solver whose error grows with what it predicts."""
    factor = 1 + ERROR / 3 * 4.0 ** -mismc.level("z", cost_rate=3)
    scale = numpyro.sample("scale", dist.HalfNormal(20))
    effects = numpyro.sample("effects", dist.Normal().expand([8]))
    numpyro.deterministic("last", scale * effects[-1])
    numpyro.sample("y", dist.Normal(scale * effects * factor), obs=READINGS)


def stretched_truth(level=np.inf):
    scale, step = np.linspace(0, 200, 40_001, retstep=True)
    factor = 1 + ERROR / 3 * 4.0**-level
    variance = np.outer(scale, factor) ** 2 + 1
    density = stats.norm.pdf(READINGS, 0, np.sqrt(variance)).prod(axis=1)
    density *= stats.halfnorm.pdf(scale, scale=20)
    means = {"scale": scale, "last": scale**2 * factor[-1] / variance[:, -1] * READINGS[-1]}
    means = {name: np.average(values, weights=density) for name, values in means.items()}
    return means | {"log_evidence": np.log(density.sum() * step)}


@pytest.mark.parametrize("wrong_by", [0.0, 0.4])
def test_chains_under_a_trend_give_the_true_answer_even_if_it_is_wrong(
    wrong_by, plans, monkeypatch
):
    def weakened(correction):
        trend = correction.trends["y"]
        return correction._replace(
            trends={"y": trend._replace(slopes=(1 - wrong_by) * trend.slopes)}
        )

    spoil(monkeypatch, weakened)
    result, (plan,) = by_chains(stretched, tol={"last": 0.01}), plans
    assert plan.reference.chains.correction.level < plan.config.start
    assert plan.reference.chains.correction.trends["y"].slopes.any()
    assert_matches(result, stretched_truth(), unlike=stretched_truth(plan.config.start[0]))


def test_the_same_numbers_on_processes_and_from_a_checkpoint(plans, monkeypatch, tmp_path):
    monkeypatch.setattr(runner, "REMOTE_PIECE_COST", 0)  # so that even these solves travel
    expected = by_chains(offset, tol=0.05, checkpoint=tmp_path)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert_same(fit(offset, tol=0.05, executor=pool), expected)
    max(tmp_path.glob("stretch-*")).unlink()
    assert_same(fit(offset, tol=0.05, checkpoint=tmp_path), expected)
    assert [plan.reference.chains.correction.shifts["y"].all() for plan in plans] == [True, True]


def test_quantiles_are_found_where_the_corrected_level_has_other_quantities(plans):
    def model():
        error = 30.0 * (1 - mismc.level("z", finest=1, cost_rate=3))
        scale = numpyro.sample("scale", dist.HalfNormal(20))
        predicted = scale * numpyro.sample("effects", dist.Normal().expand([8])) + error
        numpyro.deterministic("last", predicted[-1] + error)
        numpyro.sample("y", dist.Normal(predicted, 1.0), obs=READINGS)

    def exact_median(error):
        scale, y = np.linspace(0.01, 200, 4000), READINGS - error
        variance = scale**2 + 1
        mass = stats.norm.pdf(y, 0, np.sqrt(variance)[:, None]).prod(axis=1)
        mass *= stats.halfnorm.pdf(scale, scale=20)
        given = stats.norm(2 * error + scale**2 / variance * y[-1], scale / np.sqrt(variance))
        return brentq(lambda x: np.average(given.cdf(x), weights=mass) - 0.5, -100, 100)

    result = by_chains(model, quantiles={"last": [0.5]}, tol=0.02)
    assert plans[0].reference.chains.correction.level == (0,)
    median, mcse = (result["quantiles"]["last"].sel(stat=stat).item() for stat in ("mean", "mcse"))
    assert abs(median - READINGS[-1]) < 0.3  # its sd is 1, and the prior shrinks it by 0.1
    assert abs(median - exact_median(0.0)) < 4 * mcse < abs(median - exact_median(30.0))


def test_corrected_chains_keep_a_deadline_that_is_set_later(plans):
    by_chains(offset, tol=0.05)
    with running(offset, (), None, None, False) as own:
        sampler = plans[0].sampler(own, 0)
        own.crew.deadline = 0.0
        with pytest.raises(runner.OutOfTime):
            sampler.candidates(plans[0].config.start, plans[0].base, 64, np.random.default_rng(0))
