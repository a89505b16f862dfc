"""Forecasts: the quantities that rest on outputs which the likelihood never reads.

The data keep the other outputs in bounds, but a narrow feature of any height may lie between the
solves of these. So they take about a hundred fresh solves, and their error allows for one feature
that none of those has met. A call that the likelihood never reads takes those solves on its own.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...arrays import TINY, Array
from ...model.given import given, outputs_read
from ...smc.target import TargetConfig, single
from .correcting import States, emulated_term, true_values
from .emulated import Emulated
from .errors import Posterior, or_zero
from .solves import Solves

# The height of that feature in posterior sds, at the width of one solve's share of the posterior.
# A wider one is soon met, and with this height the default `tol` takes about a hundred solves.
UNSEEN_FEATURE = 1.4


class Forecasts(NamedTuple):
    sites: Array  # by group, whether it is one
    points: int = 1  # at which the unread calls are solved, for each fresh point of the others
    apart: bool = False  # they all come from unread calls
    most: float = 0.0  # points in all, that `max_solves` leaves them


def forecast_sites(emulated: Emulated, sample: Posterior) -> tuple[Array, bool]:
    """By group, whether it is a forecast; and whether any comes from a call that is read too."""
    problem, base, (z, *_, values) = emulated.problem, emulated.base, sample.points
    ports = [port for _, port in emulated.calls]
    read = np.concatenate([np.full(port.rows * port.shape[-1], port.read) for port in ports])

    def moved_by(columns: Array) -> Array:
        outputs = values.outputs + columns * or_zero(values.outputs).std(axis=0)
        change = or_zero(given(problem, base, z, outputs).quantities) - or_zero(values.quantities)
        return sample.groups.mean(np.append(0.0, change.any(axis=0))) > 0

    unread = ~read | ~outputs_read(problem, base, z, values)
    return moved_by(unread), bool(moved_by(unread & read).any())


def forecast_errors(
    solves: Solves, emulated: Emulated, config: TargetConfig, at: States
) -> tuple[Array, Array]:
    """By point, its weight, and the change in the start's weighted psi if forecasts are solved."""
    true = true_values(solves, emulated, config.start, at.z, forecasts=True)[0].quantities
    term = single(config.start)
    weights, own = emulated_term(emulated, config, term, emulated.at(at.z), at.log_divisor)
    centred = true - config.centre
    psi = np.column_stack([np.ones(len(true)), centred, centred**2, config.events(true)])
    return weights, np.where(weights[:, None] > 0, weights[:, None] * (psi - own), 0.0)


def nearest(emulated: Emulated, z: Array, solved: Array) -> Array:
    """For each point, the solved one whose inputs are most like its own."""
    here, there = (emulated.flat_inputs(emulated.at(own)) for own in (z, solved))
    return cdist(here, there, "seuclidean", V=here.var(axis=0) + TINY).argmin(axis=1)
