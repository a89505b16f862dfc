"""What the pilot settles, seen in its model of the increments."""

import numpyro_mismc as mismc
from models.catalogue import problem
from numpyro_mismc.execution.session import running
from numpyro_mismc.limits import MAX_SOLVE_BYTES
from numpyro_mismc.planning.goal import Goal
from numpyro_mismc.planning.pilot import Pilot

from .support import Y, linear


def surface_of(model, data, method, kernel=None):
    with running(model, data, None, None, False) as runner:
        pilot = Pilot(runner, method, kernel, Goal(), 0)
        pilot.finish()
        return pilot.surface()


def test_a_frozen_law_of_indices_rests_on_deeper_probes():
    methods = [mismc.RMISMC(), mismc.RMISMC(allocation="multinomial"), mismc.UMIMC()]
    assert [surface_of(linear, (Y,), method).rates[0].depth for method in methods] == [2, 4, 4]


def test_an_island_too_large_for_memory_is_out_of_reach_though_its_solves_fit():
    (model,) = problem("noisy_field")
    surface = surface_of(model, (), mismc.RMISMC(), mismc.PCN())
    first = int(surface.allowed.argmin())
    assert first > 10
    assert surface.level_bytes[first] < MAX_SOLVE_BYTES
