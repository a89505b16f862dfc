"""What the pilot settles, seen in its model of the increments."""

import numpyro_mismc as mismc
from models.support.catalogue import problem
from numpyro_mismc.execution.session import running
from numpyro_mismc.goal import Settings
from numpyro_mismc.limits import MAX_SOLVE_BYTES
from numpyro_mismc.planning.pilot import Options, pilot
from numpyro_mismc.planning.study import study_of
from numpyro_mismc.references.context import Context
from tests.support import Y, linear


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
