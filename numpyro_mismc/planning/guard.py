"""Ask a finer level about the points that fell behind, in case the stand-in suppresses a mode.

No weight from the stand-in's posterior could show such a region: a time step may be past its limit
of stability for part of the prior.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import HUGE, Level, shifted
from ..model.solver import COMPARED
from ..references.context import Context
from ..references.population import OUTLYING, Population, StandIn, plain, temper
from .limits import StartLimits
from .moving import REVIVAL, resumed, suppressed, with_next_temperatures

DEPTH = 2  # levels above the stand-in's
# Tempering on a level of this cost takes minutes. So it must then gain many times more, as it does
# over a coarse level that is unstable, and does not over one that is merely inaccurate.
DEAR_JUDGE, DEAR_MARGIN = 1e6, 10.0
BEHIND = 1 / 4  # of each stage's points, the lowest, that are asked about
SOLVES = 512  # at the stand-in's level, that this may cost for each stage and direction


def _judges(stand_in: StandIn, limits: StartLimits) -> Iterator[Level]:
    """In each direction, the level that is asked."""
    level, start, _ = stand_in
    for axis in limits.steps(level):
        deeper = (shifted(level, axis, depth) for depth in range(DEPTH, 0, -1))
        yield next(filter(limits.allows, (tuple(map(max, v, start)) for v in deeper)), start)


def _revives_some(context: Context, population: Population, fine: Level) -> bool:
    """Whether points that were falling behind would have kept up on a finer level."""
    level, cost = population.stand_in.level, context.problem.cost
    stages = with_next_temperatures(population.trail)
    affordable = max(int(SOLVES * cost(level) / cost(fine)), 2)
    lowest = (np.argsort(own.log_likelihood)[: int(BEHIND * len(own.z))] for own, _ in stages)
    rows = [own[:: -(-len(own) // affordable)] for own in lowest]
    z = np.concatenate([stage.z[own] for (stage, _), own in zip(stages, rows, strict=True)])
    finer = (
        plain(fine).lift(context.runner, z, level, context.stream("guard"), COMPARED).log_likelihood
    )
    asked = zip(stages, rows, np.split(finer, np.cumsum(list(map(len, rows)))[:-1]), strict=True)
    margin = DEAR_MARGIN if cost(fine) > DEAR_JUDGE and not context.problem.is_black_box else 1.0
    return any(suppressed(stage, own, logs, after, margin) for (stage, after), own, logs in asked)


def _loses_some(context: Context, stand_in: StandIn, finer: Population) -> bool:
    """Whether the stand-in gives part of a finer posterior far less weight than the rest."""
    last, at = finer.trail[-1], context.problem.at
    shared = at(finer.stand_in.level).layout.positions(at(stand_in.level).layout)
    coarse = stand_in.target(context.runner, COMPARED).evaluate(last.z[:, shared]).log_likelihood
    gain = np.nan_to_num(last.log_likelihood - coarse, nan=np.inf)
    low, middle = np.quantile(np.minimum(gain, HUGE), [0.16, 0.5])  # one sd apart
    return bool(gain.max() > min(middle + OUTLYING * (middle - low), 2 * REVIVAL) + REVIVAL)


def guard(context: Context, population: Population, limits: StartLimits) -> Population | None:
    """The population on a finer level, if its posterior has a part that the stand-in's lacks."""
    judges = list(_judges(population.stand_in, limits)) if context.problem.has_data else []
    context.runner.prepare(dict.fromkeys(judges, COMPARED))
    for fine in judges:
        if _revives_some(context, population, fine):
            finer = temper(context, resumed(context, population, plain(fine), limits))
            if _loses_some(context, population.stand_in, finer):
                return finer
    return None
