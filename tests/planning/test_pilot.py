"""What the pilot settles: its route, and its model of the increments."""

import re
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_mismc as mismc
from models.support.catalogue import problem
from numpyro_mismc.execution.session import running
from numpyro_mismc.goal import Settings
from numpyro_mismc.limits import MAX_SOLVE_BYTES
from numpyro_mismc.model.gaussian import principal
from numpyro_mismc.planning.pilot import Options, pilot
from numpyro_mismc.planning.study import study_of
from numpyro_mismc.references import REFERENCES
from numpyro_mismc.references.base import Reference, weighted_draws
from numpyro_mismc.references.context import Context
from numpyro_mismc.references.population import Population, StandIn, prior_population, temper
from numpyro_mismc.references.prior import Prior
from numpyro_mismc.smc.mixture import with_prior
from numpyro_mismc.storage import records
from tests.fits.test_chains import hierarchy
from tests.support import LINEAR, LINEAR_COARSE, Y, assert_matches, assert_same, fit, linear

pytestmark = pytest.mark.usefixtures("no_integration")


def study(model, data, method, kernel=None):
    with running(model, data, None, None, False) as runner:
        plan = pilot(Context(runner, settings := Settings(method, kernel)), Options(spot_check=0))
        return study_of(runner.problem, plan, {}, settings.goal)


def test_a_frozen_law_of_indices_rests_on_deeper_probes():
    methods = [mismc.RMISMC(), mismc.RMISMC(allocation="multinomial"), mismc.UMIMC()]
    assert [study(linear, (Y,), method).rates[0].depth for method in methods] == [2, 4, 4]


def test_an_island_too_large_for_memory_is_out_of_reach_though_its_solves_fit():
    (model,) = problem("noisy_field")
    costs = study(model, (), mismc.RMISMC(), mismc.PCN()).costs
    first = int(costs.allowed.argmin())
    assert first > 10
    assert costs.bytes[first] < MAX_SOLVE_BYTES


def gaussian(size, noise=0.1):
    x = numpyro.sample("x", dist.Normal().expand([size]))
    numpyro.sample("y", dist.Normal(x, noise), obs=np.ones(size))


def lopsided(size):
    """Each latent is bounded on one side only, which no Gaussian matches."""
    numpyro.factor("y", -jnp.exp(20 * numpyro.sample("x", dist.Normal().expand([size]))).sum())


ROUTES = {
    "easy": (gaussian, 2, {}, "mixture", "^mixture: .* share of [89].%"),
    "many latents": (gaussian, 40, {}, "mixture", "^mixture: "),
    "no Gaussian fits": (lopsided, 20, {}, "chains", "^not mixture: .* share of .*; chains: "),
    "a ridge": (hierarchy, 0, {}, "chains", "^not mixture: .*; chains: "),
    "asked for": (gaussian, 2, {"reference": "prior"}, "prior", "^prior: "),
}


@pytest.mark.parametrize("route", ROUTES)
def test_the_reference_is_recorded_with_its_reason(route):
    model, data, options, name, reason = ROUTES[route]
    plan = study(model, (data,), mismc.RMISMC(**options)).plan
    assert plan.reference.name == name
    assert re.search(reason, plan.reason)


@pytest.mark.parametrize(
    ("size", "noise", "chains"), [(2, 0.1, False), (8, 1e-6, True), (17, 9, True)]
)
def test_particles_turn_into_chains_only_if_they_are_slow_or_the_latents_many(size, noise, chains):
    with running(gaussian, (size, noise), None, None, False) as runner:
        context = Context(runner, Settings(mismc.RMISMC()))
        assert bool(temper(context, prior_population(context, StandIn())).kernel) == chains


def test_no_stage_draws_on_anothers_random_numbers():
    with running(linear, (Y,), None, None, False) as runner:
        busy, idle = (Context(runner, Settings(mismc.RMISMC())) for _ in range(2))
    first = busy.stream("moving").random(100)
    assert busy.stream("guard").random() == idle.stream("guard").random()
    assert busy.stream("moving").random() not in first


@dataclass(frozen=True, eq=False, kw_only=True)
class Wide(Reference):
    """A new kind of reference: the population's own Gaussian, widened."""

    name = "wide"
    factor: float

    @classmethod
    def fit(cls, context, population):
        gaussian, level = principal(population.geometry.metric), population.stand_in.start
        mixture = with_prior([gaussian._replace(scale=1.5 * gaussian.scale)])
        draws = weighted_draws(context, level, mixture)
        return cls(mixture=mixture, factor=1.5).ready(context, level, draws, "it always suits")


def test_a_listed_reference_runs_gives_draws_and_is_stored(tmp_path, request):
    REFERENCES.insert(0, Wide)
    request.addfinalizer(lambda: REFERENCES.remove(Wide))
    result = fit(linear, Y, tol={"x": 2e-3}, draws=40, checkpoint=tmp_path)
    assert result["increments"].attrs["reason"] == "wide: it always suits."
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)
    assert records.read(tmp_path / "plan.npz")[1].reference.factor == 1.5
    assert_same(fit(linear, Y, tol={"x": 2e-3}, checkpoint=tmp_path), result)


def test_the_prior_still_suits_if_only_the_population_has_met_a_positive_likelihood():
    def model():
        numpyro.factor("tail", jnp.where(numpyro.sample("x", dist.Normal()) > 6, 0.0, -jnp.inf))

    with running(model, (), None, None, False) as runner:
        context = Context(runner, Settings(mismc.RMISMC(reference="prior"), mismc.RWM()))
        lucky = Population(StandIn(), [], StandIn().target(runner).evaluate(np.full((8, 1), 6.1)))
        assert Prior.fit(context, lucky).sample.moments[0] == pytest.approx([6.1])
