"""Each rule by which a stand-in is judged, mended and guarded, on a model that needs that rule."""

from contextlib import contextmanager

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_mismc as mismc
from numpyro_mismc.execution.session import running
from numpyro_mismc.goal import Settings
from numpyro_mismc.planning import stand_ins
from numpyro_mismc.planning.correcting import blank, points_to_regress
from numpyro_mismc.planning.guard import guard
from numpyro_mismc.planning.moving import move_to
from numpyro_mismc.planning.stand_ins import Mender, too_far
from numpyro_mismc.references.chains.reference import MarkovChains
from numpyro_mismc.references.context import Context
from numpyro_mismc.references.population import (
    StandIn,
    as_chains,
    plain,
    prior_population,
    temper,
)
from numpyro_mismc.smc.sample import unweighted

pytestmark = pytest.mark.usefixtures("no_integration")


def displaced(error, cost_rate=1, wiggle=0.0, finest=None):
    """One reading. At level 0 its prediction is off by `error` times its noise."""
    size = 0.1 * 4.0 ** -mismc.level("z", cost_rate=cost_rate, finest=finest)
    x = numpyro.sample("x", dist.Normal())
    numpyro.sample("y", dist.Normal(x + size * error, 0.1), obs=0.3)
    numpyro.factor("noise", 10 * size * wiggle * jnp.sin(1e3 * x))


@contextmanager
def tempered(model, *data, chains=False, level=(0,)):
    with running(model, data, None, None, False) as runner:
        context = Context(runner, Settings(mismc.RMISMC()))
        first = prior_population(context, plain(level))
        yield context, Mender(context), (as_chains if chains else temper)(context, first)


@pytest.fixture
def dear(monkeypatch):
    monkeypatch.setattr(stand_ins, "CHEAP_SOLVE", 0.0)


def test_a_level_that_drops_a_few_points_is_too_far_though_its_weights_vary_little():
    change = np.where(np.arange(256) < 3, -10.0, 0.0)
    assert too_far(change, 0.25)
    assert not too_far(change / 10, 0.25)


@pytest.mark.parametrize(("error", "start"), [(0.3, None), (1.2, (1,)), (200.0, (3,))])
def test_the_start_rises_as_far_as_the_weights_call_for(error, start):
    with tempered(displaced, error) as (_, mender, population):
        assert mender.mend(population) == (start and plain(start))


def test_a_dear_level_is_passed_over_only_if_it_is_hopeless(dear):
    for error, start in ((4.0, 1), (30.0, 2)):  # a cheap solver would rise one more
        with tempered(displaced, error) as (_, mender, population):
            assert mender.mend(population) == plain((start,))


def test_chains_stay_below_a_dear_start_and_learn_its_error(dear):
    with tempered(displaced, 1.5, 3, chains=True) as (_, mender, population):
        level, start, correction = mender.mend(population)
    assert (level, start) == ((0,), (1,))
    assert correction.shifts["y"] == pytest.approx(-0.1 * 1.5 * 0.75)


def test_an_error_that_cannot_be_learned_raises_the_level(dear):
    with tempered(displaced, 0.0, 3, 2.0, chains=True) as (_, mender, population):
        assert mender.mend(population)[:2] == ((1,), (1,))


def test_a_correction_that_keeps_missing_its_start_is_given_up(dear):
    with tempered(displaced, 1.5, 3, chains=True) as (context, mender, population):
        useless = population._replace(stand_in=StandIn((0,), (1,), blank(context.problem, (0,))))
        assert [mender.mend(useless).level for _ in range(3)] == [(0,), (0,), (1,)]


@pytest.mark.parametrize(("error", "last"), [(0.9, None), (2.2, (1,))])
def test_a_rough_correction_is_kept_where_rising_would_cost_more(error, last, dear, monkeypatch):
    """Both miss the usual limit, and so use up their corrections first."""
    monkeypatch.setattr(stand_ins, "MOVE_COST", 0.0)
    with tempered(displaced, error, 3, 0.0, 1, chains=True) as (context, mender, population):
        rough = population._replace(stand_in=StandIn((0,), (1,), blank(context.problem, (0,))))
        mends = [mender.mend(rough) for _ in range(3)]
    assert [better and better.level for better in mends] == [(0,), (0,), last]


def test_a_second_attempt_at_a_trend_is_a_regression_like_the_first(dear, monkeypatch):
    monkeypatch.setattr(stand_ins, "with_tangents", lambda *_: pytest.fail("It took tangents."))
    with tempered(displaced, 1.5, 3, chains=True) as (context, mender, population):
        form = blank(context.problem, (0,))
        first = points_to_regress(
            form, context.problem.at((0,)).layout.size
        ) * context.problem.cost((1,))
        monkeypatch.setattr(stand_ins, "STEP_COST", 1.5 * first)
        useless = population._replace(stand_in=StandIn((0,), (1,), form))
        assert [mender.mend(useless).level for _ in range(2)] == [(0,), (0,)]
    assert first > 0


@pytest.mark.parametrize(("error", "learns"), [(0.0, True), (10.0, False)])
def test_a_trend_is_learned_only_from_points_that_lie_where_the_chains_will_stay(
    error, learns, dear
):
    def model():
        x = numpyro.sample("x", dist.Normal().expand([4]))
        size = 1 - mismc.level("z", finest=1, cost_rate=3)
        predicted = jnp.sinh(x) + size * (0.1 * error + 0.8 * x)
        numpyro.sample("y", dist.Normal(predicted, 0.1), obs=np.zeros(4) + 0.1)

    with tempered(model, chains=True) as (_, mender, population):
        trends = mender.mend(population).correction.trends
    assert trends["y"].slopes.any() == learns


@pytest.mark.parametrize(("error", "better"), [(0.8, None), (2.0, plain((1,)))])
def test_once_a_reference_is_made_only_a_wide_gap_raises_the_start(error, better):
    with tempered(displaced, error) as (_, mender, population):
        assert mender.mend(population)
        assert mender.recheck(population.stand_in, unweighted(population.states)) == better


def test_a_population_resumes_from_the_last_stage_at_which_two_levels_agree():
    with tempered(displaced, 2.0) as (context, mender, population):
        trail = move_to(context, population, plain((1,)), mender.limits).trail
    assert 0 < trail[-1].temperature < 0.5


def test_levels_disagree_even_where_the_finer_one_only_lowers_the_likelihood():
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(x, 0.1 * 0.1 ** mismc.level("z")), obs=0.3)
        numpyro.factor("no gain", -3.0 * mismc.level("z"))

    with tempered(model) as (context, mender, population):
        assert move_to(context, population, plain((1,)), mender.limits).trail[-1].temperature < 0.1


def test_chains_go_straight_to_a_near_level_and_stay_warm():
    with tempered(displaced, 2.0, chains=True) as (context, mender, population):
        moved = move_to(context, population, plain((1,)), mender.limits)
        fit = MarkovChains.fit(context, population)
        kept = fit.reference.carried_over(context, fit, moved.stand_in)
    assert moved.geometry is population.geometry
    for z in (moved.states.z, kept.sample.particles.z):
        assert abs(z.mean() - 0.25 / 1.01) < 4 * 0.1 / 8  # level 0 has 0.1


def test_warm_chains_are_not_carried_over_to_a_far_level():
    with tempered(displaced, 20.0, chains=True) as (context, _, population):
        fit = MarkovChains.fit(context, population)
        assert fit.reference.carried_over(context, fit, plain((1,))) is None


@pytest.mark.parametrize(("edge", "better"), [(0.0, plain((2,))), (1.3, None)])
def test_the_guard_rises_only_if_the_suppressed_region_holds_a_mode(edge, better):
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(x**2, 0.02), obs=1.0)
        unstable = (x > edge) & (mismc.level("z") < 2)
        numpyro.factor("coarse", jnp.where(unstable, -jnp.inf, 0.0))

    with tempered(model) as (context, mender, population):
        assert mender.mend(population) is None
        finer = guard(context, population, mender.limits)
    assert (finer and finer.stand_in) == better


def test_a_start_is_too_coarse_if_the_next_level_drops_even_a_thin_ledge():
    change = np.zeros(1000)
    assert not too_far(change, 0.25, slack=3)
    change[:4] = -20.0
    assert too_far(change, 0.25, slack=3)
