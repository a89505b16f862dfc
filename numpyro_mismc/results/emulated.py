"""The parts of a result that differ when an emulator has stood in for the black boxes."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from ..arrays import TINY, finite
from ..convergence.rates import cost_growth
from ..convergence.spot_check import (
    BLACK_BOX_POINTS,
    LEAPS,
    STEEPEST_GROWTH,
    WORK_SHARE,
    Budget,
    Expectation,
    SpotCheck,
)
from ..estimators.draws import BIAS_SHARE
from ..estimators.emulated import fixed_levels
from ..estimators.emulated.draws import emulated_draws, emulator_bias
from ..estimators.emulated.state import EmulatedRun
from ..execution.repeatability import LAST_REPEATS, afresh
from ..execution.runner import Task
from ..model.given import given, solve_boxes
from ..planning.deepening import matters, spot_checks
from ..planning.emulation.learning import converges, plausible_failures
from ..solvers.external_program import ExternalProgram
from . import checks, tables
from .ending import Ending, LastSteps
from .guards import LEAST_SECONDS, Guards
from .labels import Labels, stored_name

SHOWN_POINTS, SHOWN_OUTPUTS = 64, 256  # whose emulated and solved outputs the result keeps
# The quantiles of log L that are spot checked. At its peak, a shift of the outputs hardly moves it.
OFF_CENTRE = np.linspace(0.15, 0.3, BLACK_BOX_POINTS)


def _unchecked(run: EmulatedRun) -> Guards:
    top = run.solves.ladder.level(run.emulated.depths[-1])
    return Guards([SpotCheck(value, value) for value in top])


def _deep_checks(run: EmulatedRun, depth: int | None, elapsed: float) -> list[SpotCheck]:
    emulated, pool, solves = run.emulated, run.pool, run.solves
    top, seconds = emulated.depths[-1], max(WORK_SHARE * elapsed, LEAST_SECONDS)
    # After a resume the solver's speed may be unknown, and the check then measures it.
    leap = (
        emulated.problem.seconds(solves.ladder.level(top))
        * STEEPEST_GROWTH
        * BLACK_BOX_POINTS
        * LEAPS
    )
    if (depth is None and leap > seconds) or not converges(emulated):
        return _unchecked(run).spot_checks
    own, plain = pool.points.values, fixed_levels.at_level(run, len(emulated.depths) - 1)
    others = plain, emulated.shifted(pool.points, emulated.remainder)
    squares = [pool.groups.mean_square(finite(other.table - own.table)) for other in others]
    change = np.sqrt(pool.weights @ np.array(squares)).sum(axis=0)
    sd, reached = run.base.study.sd, solves.ladder.level(top)
    least = np.where(sd > 0, matters(run.tolerances, sd), np.inf)
    expected = [Expectation(axis, reached, change, least) for axis in range(len(reached))]
    order = np.argsort(pool.points.log_likelihood)
    z = pool.points.z[order[np.searchsorted(np.cumsum(pool.weights[order]), OFF_CENTRE)]]
    return spot_checks(solves.runner, reached, z, expected, Budget(depth, 0, seconds))


def _repeat_gap(run: EmulatedRun) -> float:
    """Solve again a few points of the correction."""
    emulated, sides, count = run.emulated, run.held_out[0][0], LAST_REPEATS
    points, depth = sides.points.take(np.arange(count)), emulated.depths[0]
    tasks = [Task(afresh, (solve_boxes, run.solves.ladder.level(depth), z[None])) for z in points.z]
    solved = np.concatenate([outputs for _, outputs, _ in run.solves.runner.gather(tasks)])
    outputs = emulated.corrected(0, points, {depth: solved})
    change = given(emulated.problem, points.z, outputs).table - sides.fine.table[:count]
    gap, sd = run.base.by_group(np.nan_to_num(change, posinf=0, neginf=0)), run.base.study.sd
    return float(np.max(gap / np.where(sd > 0, sd, np.inf)))


def last_steps(run: EmulatedRun, depth: int | None) -> LastSteps:
    def check(elapsed: float) -> Guards:
        if not run.terms:
            return unchecked
        gap = _repeat_gap(run)  # first, as `max_solves` has kept its solves for it
        return Guards(_deep_checks(run, depth, elapsed), gap)

    unchecked, interrupted = _unchecked(run), run.cut_short == "interrupt"
    return LastSteps(check, partial(emulated_draws, run), unchecked, not run.terms, interrupted)


def _variance_decay(run: EmulatedRun) -> Iterator[str]:
    if not converges(run.emulated):
        names = ", ".join(repr(own.name) for own in run.emulated.problem.directions)
        yield (
            f"The variance does not decay along level {names}: a black box's outputs differ as "
            "much between the last levels as between the first. So `bias` is only a rough bound. "
            "Check the solver's convergence, or set `finest`."
        )


def _failed_solves(run: EmulatedRun) -> Iterator[str]:
    """Those far from the posterior, as the first solves often are, do not matter, unless they
    have left their folders.
    """
    solves, ladder = run.solves, run.solves.ladder
    met = any(sides.fine.failed.any() for own in run.held_out.values() for sides in own)
    near = plausible_failures(run.emulated, run.batches, run.warm.log_likelihood)
    folders = any(isinstance(port.call.box.function, ExternalProgram) for port in ladder.ports)
    if met or len(near) or (folders and solves.failures.total()):
        worst = [depth for depth, count in solves.failures.most_common(3) if count]
        shares = {ladder.level(k): solves.failures[k] / solves.attempts[k] for k in worst}
        raised = solves.raised.get(worst[0], "") if worst else ""
        yield checks.some_failed(run.emulated.problem, shares, raised)


def _uncorrected(run: EmulatedRun) -> Iterator[str]:
    if not run.terms:
        yield (
            "This answer is UNCORRECTED: the fit stopped before fresh solves could check its "
            "emulator. It may be wrong by any amount, so `bias` is infinite, and `mcse` is only "
            "the error of sampling the emulator. With a `store` or `checkpoint`, a later call "
            "learns from this one's solves."
        )


def _unweighted_draws(run: EmulatedRun, ending: Ending) -> Iterator[str]:
    free = run.terms and ending.draws and ending.draws.source == "emulator"
    if free and (bias := emulator_bias(run)) >= BIAS_SHARE:
        yield (
            f"The draws are the emulator's, and may be off by {bias:.2g} posterior sds: the fit "
            "had no solves or time left to weight them. Trust `estimates`."
        )


def _unsearched(run: EmulatedRun) -> Iterator[str]:
    if run.search_cut_short:
        yield (
            "`max_solves` or `max_time` cut short the search for other modes, so one may be "
            "missing from the means and the evidence."
        )


def findings(run: EmulatedRun, ending: Ending) -> dict[str, str]:
    """The checks of the run on the emulator, with those that the true solves decide."""
    guards, problem = ending.guards, run.emulated.problem
    found = checks.findings(
        run.as_a_run(), run.settings.method, ending.draws, Guards([], guards[1])
    )
    found["deep_levels"] = " ".join(checks.deep_levels(problem, guards))
    found["missed_mode"] = found["missed_mode"] or " ".join(_unsearched(run))
    found["draws_disagree"] = found["draws_disagree"] or " ".join(_unweighted_draws(run, ending))
    own_checks = _variance_decay, _failed_solves, _uncorrected
    return found | {own.__name__[1:]: " ".join(own(run)) for own in own_checks}


def _increments(run: EmulatedRun) -> xr.Dataset:
    """One row for each level's term. The first has the emulator's own part too."""
    problem, depths, ladder = run.emulated.problem, run.emulated.depths, run.solves.ladder
    groups, counts, latest, own = run.base.study.groups, run.counts, run.latest, run.base.term_stats
    means = np.where(groups.sizes == 1, groups.mean(latest.means), run.base.by_group(latest.means))
    errors, effort = latest.variances / counts[:, None], next(iter(own.values())).effort
    means[0, 0], errors[0] = 1 - means[1:, 0].sum(), errors[0] + latest.emulator_variance
    per_index = {
        **dict.fromkeys(("islands", "particles"), counts),
        **dict.fromkeys(("stages", "weight"), 1),
        **dict.fromkeys(("moves", "quasi_random", "divergences"), 0),
        "cost": run.costs,
        "probability": counts / counts.sum(),
        "ess": [stats.effective_share for stats in run.terms] or np.nan,
        "acceptance": effort.accepted / effort.moves if effort.moves else np.nan,
        "failures": [run.solves.failures[depth] for depth in depths],
    }
    per_quantity = {"mean": means, "mcse": np.sqrt(errors), "variance": latest.variances}
    per_quantity["mean_square"] = latest.variances + means**2
    decays = [box.extrapolation.decays[-1] for box in run.emulated.boxes if len(depths) > 2]
    rate = -np.log2(max(decays) + TINY) if decays else np.nan
    gamma = cost_growth(np.array([run.solves.budget.cost([depth]) for depth in depths]))
    rates = dict(zip(tables.RATES, (rate, np.nan, 2 * rate, np.nan, gamma), strict=True))
    per_direction = {"start": ladder.level(depths[0]), **rates, "canonical": int(2 * rate > gamma)}
    axes, rows = len(problem.start), len(depths)
    levels = np.array([ladder.level(depth) for depth in depths], int).reshape(rows, axes)
    return xr.Dataset(
        {
            "level": (("index", "direction"), levels),
            "temperature": (("index", "stage"), np.ones((rows, 1))),
            **{name: ("index", np.full(rows, v)) for name, v in per_index.items()},
            **{name: (("index", "quantity"), v) for name, v in per_quantity.items()},
            **{name: ("direction", np.full(axes, v)) for name, v in per_direction.items()},
        },
        tables.indices(problem, rows) | {"quantity": [stored_name(name) for name in groups.names]},
        {"kernel": run.base.plan.base.kernel.name, "reference": "emulator"},
    )


def _quality(run: EmulatedRun, levels: xr.DataArray) -> xr.Dataset:
    """How good the emulator was, on the correction's points, which it had not learned from."""
    held_out = [(level, sides) for level, own in run.held_out.items() for sides in own]
    index = np.concatenate([np.full(len(sides.outputs), level) for level, sides in held_out])
    solved, emulated = np.hstack(
        [[s.fine.log_likelihood, s.coarse.log_likelihood] for _, s in held_out]
    )
    first = run.held_out[0][0]
    shown = np.s_[:SHOWN_POINTS, :: 1 + (first.outputs.shape[1] - 1) // SHOWN_OUTPUTS]
    variables = {
        "level": levels,
        "learned_from": ("index", run.learned),
        "corrected_by": ("index", run.counts),
        "weight_sd": ("index", np.sqrt(run.latest.variances[:, 0])),
        "bias": emulator_bias(run),
        "point_index": ("point", index),
        "solved_log_likelihood": ("point", solved),
        "emulated_log_likelihood": ("point", emulated),
        "solved_outputs": (("output_point", "output"), first.outputs[shown]),
        "emulated_outputs": (("output_point", "output"), first.points.outputs[shown]),
    }
    return xr.Dataset(variables)


def groups_of(run: EmulatedRun, labels: Labels) -> dict[str, xr.Dataset]:
    problem, increments = run.emulated.problem, _increments(run)
    groups = tables.of_estimates(run.as_a_run(), labels) | {"increments": increments}
    if not run.terms:
        return groups
    if problem.directions:
        groups["levels"] = tables.levels(problem, partial(fixed_levels.fixed_levels, run))
    return groups | {"emulator": _quality(run, increments["level"])}
