"""What the planner takes from a term with control variates."""

from dataclasses import replace

import numpy as np
import pytest

from numpyro_mismc.convergence.measurement import Scales
from numpyro_mismc.model.layout import Layout
from numpyro_mismc.smc.control_sums import ControlSums, islands_needed
from numpyro_mismc.smc.island_stats import SLOTS, Groups, summarise_islands
from numpyro_mismc.smc.islands import Schedule
from numpyro_mismc.smc.kernels.hmc import HMC

UNSEEN = 30.0


def test_the_islands_needed_are_those_of_the_hardest_group():
    assert islands_needed(np.array([8.0, 3.0, np.nan]), np.array([0.0, 70.0, 0.0])) == 10


def test_the_allowance_for_unseen_refusals_falls_as_one_over_the_count():
    """These control variates are all but exact, so the error of n islands is UNSEEN / n alone."""
    x, groups = np.random.default_rng(0).standard_normal(4 * SLOTS), Groups(Layout({"x": ()}))
    psi, slots = np.column_stack([x**0, x, x**2]), np.arange(len(x)) % SLOTS
    stats = summarise_islands(groups, slots, x**0, psi, groups.mean_square(psi))
    sums = stats.sums[:, 1:2].round(4)
    stats = replace(stats, control=ControlSums(sums, np.array([UNSEEN])))
    scales, tol = Scales(groups, 1.0, np.zeros(1), np.ones(2), np.zeros(2)), 0.01
    planned = scales.measure(stats, Schedule(HMC()), np.array([0.05, tol])).variance[1] / tol**2
    assert planned == pytest.approx(UNSEEN / tol, rel=0.03)
