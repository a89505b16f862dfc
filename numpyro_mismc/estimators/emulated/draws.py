"""Posterior draws: the emulator's own if its measured bias allows, and else weighted by solves."""

from contextlib import suppress

import numpy as np

from ...arrays import Array, finite, stream
from ...errors import OutOfSolves
from ...model.given import given
from ...planning.emulation.needs import needs_of
from ...smc.priority import chosen, pool_of
from ..draws import BIAS_SHARE, Draws, chain_count, posterior_draws
from .correction import POOL_PER_SOLVE, compared, drawn, pools
from .state import EmulatedRun

SURE = 2.0  # standard errors that are added to the emulator's measured bias
SOLVES_PER_DRAW = 2  # that the limits must leave, for draws to be weighted by solves
MOST_SOLVES = 16  # for each of those draws


def emulator_bias(run: EmulatedRun) -> float:
    """The most that the correction moved a site's mean or its sd, in posterior sds."""
    base, true, sd = run.base, run.latest.estimate, run.base.study.sd[1:]
    changes = true.mean - base.estimate.mean, np.append(0.0, true.sd - base.estimate.sd)
    error = np.sqrt((run.latest.variances / run.counts[:, None]).sum(axis=0))
    moved = np.maximum(*map(base.by_group, changes)) + SURE * error
    return float(np.nan_to_num(moved[1:] / np.where(sd > 0, sd, np.inf)).max(initial=0.0))


def _weighted_by_solves(run: EmulatedRun, count: int) -> tuple[Array, Array]:
    """Points and their outputs, by priority sampling. Only the coarsest level is solved."""
    emulated, rng = run.emulated, stream(run.settings.seed, "draws")
    each = pools(run.sampler.runner, emulated, run.warm, rng)

    def more(wanted: int) -> Array:
        chances = needs_of(emulated, pool := next(each), run.tolerances, rng).chances[0]
        rows = drawn(chances, len(chances) // POOL_PER_SOLVE, rng)
        run.solves.budget.expect_to_correct({emulated.depths[0]: SOLVES_PER_DRAW * wanted})
        (batch,) = run.solves.solve([(pool.points.z[rows], emulated.needs(0))])
        points, fine, coarse, outputs = compared(emulated, 0, pool.points.take(rows), batch)
        logs = finite(fine.log_likelihood - coarse.log_likelihood)
        logs = np.where(fine.failed, -np.inf, logs + np.log(pool.weights[rows] / chances[rows]))
        return pool_of(np.hstack([points.z, outputs]), logs, rng)

    size = run.pool.points.z.shape[1]
    rows = chosen(more, more(count), count, MOST_SOLVES)
    rows = rows[np.resize(rng.permutation(len(rows)), count)]
    return rows[:, 2 : 2 + size], rows[:, 2 + size :]


def emulated_draws(run: EmulatedRun, count: int) -> Draws:
    problem, ladder, depths = run.emulated.problem, run.solves.ladder, run.emulated.depths
    shape = (chains := chain_count(count), count // chains)
    affordable, solved = run.solves.budget.share({depths[0]: SOLVES_PER_DRAW * count}) < 1, None
    if run.terms and emulator_bias(run) >= BIAS_SHARE and affordable and not run.cut_short:
        with suppress(OutOfSolves):
            solved = _weighted_by_solves(run, count)
    if solved is None:
        own = posterior_draws(run.sampler, run.base, count)
        assert own is not None  # every state of a chain is alive
        _, z, sites, *_, density = own
        outputs = run.emulated.at(z.reshape(count, -1)).outputs
    else:
        (z, outputs), density = solved, None
        flat = given(problem, z, outputs).quantities.reshape(*shape, -1)
        types = problem.at(problem.start).structure.sites
        names = problem.quantities.shapes
        sites = {
            name: problem.quantities.site(flat, name).astype(types[name].dtype) for name in names
        }
    source = "emulator" if solved is None else "solves"
    top, start = ladder.level(depths[-1]), ladder.level(depths[0])
    return Draws(top, z.reshape(*shape, -1), sites, source, outputs, start, density)
