"""What the pilot settles, seen in its model of the increments."""

import pytest

import numpyro_mismc as mismc
from models.support.catalogue import problem
from numpyro_mismc.execution.session import running
from numpyro_mismc.limits import MAX_SOLVE_BYTES
from numpyro_mismc.goal import Settings
from numpyro_mismc.planning.pilot import Pilot
from numpyro_mismc.planning.start.by_mixture import MixtureSearch
from numpyro_mismc.references.mixtures.fitting import ReferenceFitter
from numpyro_mismc.smc.adaptive import Stalled
from tests.support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit, linear


def study_of(model, data, method, kernel=None):
    with running(model, data, None, None, False) as runner:
        pilot = Pilot(runner, Settings(method, kernel))
        pilot.finish()
        return pilot.study()


def test_a_frozen_law_of_indices_rests_on_deeper_probes():
    methods = [mismc.RMISMC(), mismc.RMISMC(allocation="multinomial"), mismc.UMIMC()]
    assert [study_of(linear, (Y,), method).rates[0].depth for method in methods] == [2, 4, 4]


def test_an_island_too_large_for_memory_is_out_of_reach_though_its_solves_fit():
    (model,) = problem("noisy_field")
    study = study_of(model, (), mismc.RMISMC(), mismc.PCN())
    first = int(study.costs.allowed.argmin())
    assert first > 10
    assert study.costs.bytes[first] < MAX_SOLVE_BYTES


@pytest.mark.parametrize(("tol", "reference"), [(0.02, "chains"), (0.002, "mixture")])
def test_a_tight_goal_tries_a_mixture_again_after_an_unlucky_trial(tol, reference, monkeypatch):
    def stall(*_):
        raise Stalled

    trials = iter([stall, MixtureSearch.run])
    monkeypatch.setattr(MixtureSearch, "run", lambda self: next(trials)(self))
    monkeypatch.setattr(ReferenceFitter, "fitted_to", stall)
    result = fit(linear, Y, tol=tol)
    assert result["increments"].attrs["reference"] == reference
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)
