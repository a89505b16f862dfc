"""The groups that describe the estimator: estimates, evidence, increments and history."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Level
from ..estimators import distribution
from ..estimators.fixed_levels import fixed_levels
from ..estimators.rounds import Run
from ..execution.stores import unused_stores
from ..model.layout import Layout
from ..model.problem import Problem
from ..planning.study import ConvergenceStudy
from ..smc.island_stats import IslandStats
from ..smc.islands import Schedule
from ..smc.target import Term, increment
from .labels import Labels, element_names, stored_name

STATS = ["mean", "sd", "mcse", "bias"]
ERRORS = ["mean", "mcse", "bias"]
RATES = ("mean_rate", "mean_rate_se", "variance_rate", "variance_rate_se", "cost_rate")
MAX_HISTORY = 64  # numbers in a site whose running estimate is kept


def of_run(run: Run, labels: Labels) -> dict[str, xr.Dataset]:
    groups = {
        "estimates": estimates(run, labels),
        "evidence": evidence(run),
        "history": history(run, labels),
    }
    groups |= distribution_tables(run) | {"increments": run_increments(run)}
    if run.problem.directions and not run.plan.doubts.uncorrected:
        groups["levels"] = levels(run.study, labels)
    if found := run.plan.reference.report(list(run.term_stats)):
        groups["emulator"] = xr.Dataset({"level": groups["increments"]["level"], **found})
    return groups


def estimates(run: Run, labels: Labels) -> xr.Dataset:
    layout, estimate = run.problem.quantities, run.estimate
    own = slice(1, 1 + layout.size)
    table = np.array([estimate.mean[own], estimate.sd, estimate.mcse[own], estimate.bias[own]])
    return labels.dataset(
        {name: layout.site(table, name) for name in layout.shapes}, {"stat": STATS}
    )


def evidence(run: Run) -> xr.Dataset:
    """The evidence is a constant, so its posterior `sd` is 0."""
    estimate = run.estimate
    values = [estimate.mean[0], 0.0, estimate.mcse[0], estimate.bias[0]]
    return xr.Dataset({"log_evidence": ("stat", values)}, {"stat": STATS})


def distribution_tables(run: Run) -> dict[str, xr.Dataset]:
    goal, tables = run.design.goal, {}
    for kind, axis, compute in (
        ("quantiles", "probability", distribution.quantiles),
        ("exceedance", "threshold", distribution.exceedance),
    ):
        variables = {
            stored_name(name): xr.DataArray(
                compute(run.study, run.estimate, name, points),
                {"stat": ERRORS, f"{stored_name(name)}_{axis}": points},
            )
            for name, points in getattr(goal, kind).items()
        }
        if variables:
            tables[kind] = xr.Dataset(variables)
    return tables


def _small_elements(layout: Layout, labels: Labels) -> tuple[dict[str, Any], list[int]]:
    """The coordinates and columns of the evidence and of each element of the small sites.

    `element` names one by its position, and `label` by the user's `coords`.
    """
    names, labelled, columns = ["log_evidence"], ["log_evidence"], [0]
    for name, part in layout.slices.items():
        if part.stop - part.start <= MAX_HISTORY:
            shape = layout.shapes[name]
            names += element_names(stored_name(name), [range(n) for n in shape])
            labelled += element_names(stored_name(name), labels.along(name, shape))
            columns += range(1 + part.start, 1 + part.stop)
    return {"element": names, "label": ("element", labelled)}, columns


def indices(problem: Problem, rows: int) -> dict[str, Any]:
    directions = np.array([direction.name for direction in problem.directions], str)
    return {"index": np.arange(rows), "direction": directions}


def levels(study: ConvergenceStudy, labels: Labels) -> xr.Dataset:
    """The estimate that each fixed level would have given."""
    names, columns = _small_elements((problem := study.problem).quantities, labels)
    found = fixed_levels(study, np.array(columns))
    level = (("index", "direction"), np.array([row.level for row in found], int))
    estimate = (("index", "stat", "element"), np.array([row[1:] for row in found]))
    coords = {"stat": ["mean", "mcse", "error", "error_mcse"], **names}
    return xr.Dataset({"level": level, "estimate": estimate}, indices(problem, len(found)) | coords)


def solves(run: Run) -> xr.Dataset:
    """Every call of a black box that this fit made, and whether it used an emulator."""
    problem, used = run.problem, "uncorrected" if run.plan.doubts.uncorrected else "used"
    emulator = f"not used: {run.plan.unemulated}" if run.plan.unemulated else used
    calls, counts = problem.at(problem.start).program.calls, Counter[tuple[Level, bool, int]]()
    boxes = list(dict.fromkeys(call.box for call in calls))
    for (named, adjoint, position), count in problem.model.ledger.counts.items():
        level = tuple((problem.named(problem.start) | dict(named)).values())
        counts[level, adjoint, boxes.index(calls[min(position, len(calls) - 1)].box)] += count
    rows, names = sorted({level for level, *_ in counts}), [box.name for box in boxes]
    names = [f"{name} {k + 1}" if names.count(name) > 1 else name for k, name in enumerate(names)]
    shape = len(rows), 2, len(boxes)
    each = np.reshape([counts[rows[k], bool(a), b] for k, a, b in np.ndindex(shape)], shape)
    table = {
        "level": (("index", "direction"), np.reshape(rows, (len(rows), len(problem.start)))),
        "solves": ("index", each[:, 0].sum(axis=1)),
        "adjoints": ("index", each[:, 1].sum(axis=1)),
        "by_box": (("index", "box"), each[:, 0]),
    }
    coords = indices(problem, len(rows)) | {"box": names}
    attrs = {"emulator": emulator, "stores": " ".join(unused_stores(problem, run.plan.unemulated))}
    counted = xr.Dataset(table, coords, attrs).astype(int)
    return counted.assign(seconds=("index", [problem.seconds(level) or np.nan for level in rows]))


def history(run: Run, labels: Labels) -> xr.Dataset:
    """The estimate after each round."""
    names, columns = _small_elements(run.problem.quantities, labels)
    table = np.array([[e.mean, e.mcse, e.bias] for _, e in run.history])[..., columns]
    cost, rounds = ("round", [cost for cost, _ in run.history]), np.arange(len(run.history))
    coords = {"round": rounds, "stat": ERRORS, **names}
    return xr.Dataset({"estimate": (("round", "stat", "element"), table), "cost": cost}, coords)


def _increments(
    study: ConvergenceStudy,
    term_stats: dict[Term, IslandStats],
    schedules: list[Schedule],
    costs: Any,
) -> xr.Dataset:
    """One row for each term. Means and variances are relative to the evidence."""
    problem, groups, rows = study.problem, study.groups, list(term_stats.values())
    points = [study.scales.measure(*pair) for pair in zip(rows, schedules, strict=True)]
    sizes = np.array([schedule.size for schedule in schedules])
    islands = np.array([stats.islands for stats in rows])
    means = np.array([groups.mean(point.columns) for point in points])
    magnitudes = np.array([np.sqrt(groups.mean_square(point.columns)) for point in points])
    longest = max(len(schedule.stages) for schedule in schedules)
    temperatures = np.full((len(rows), max(longest, 1)), np.nan)
    for row, schedule in zip(temperatures, schedules, strict=True):
        row[: len(schedule.stages) or 1] = [stage.temperature for stage in schedule.stages] or 1.0
    efforts = [stats.effort for stats in rows]
    per_index = {
        "islands": islands,
        "particles": islands * sizes,
        "cost": np.array(costs) / sizes,
        "stages": [len(schedule.stages) or 1 for schedule in schedules],
        "moves": [sum(stage.moves for stage in schedule.stages) for schedule in schedules],
        "quasi_random": [int(schedule.quasi_random) for schedule in schedules],
        "ess": [stats.effective_share for stats in rows],
        "acceptance": [own.accepted / own.moves if own.moves else np.nan for own in efforts],
        "divergences": [int(own.divergences) for own in efforts],
        "failures": [own.failures.total() for own in efforts],
    }
    per_quantity = {
        "mean": np.where(groups.sizes == 1, means, magnitudes),
        "mcse": [np.sqrt(groups.mean(point.noise)) for point in points],
        "variance": np.array([point.variance for point in points]) * sizes[:, None],
        "mean_square": [point.second_moment for point in points],
    }
    plan = study.plan
    factors = plan.extrapolation.factors if plan.extrapolation else [0.0] * len(study.rates)
    per_direction = {
        "start": np.array(study.lattice.start, int),
        **{name: np.array([getattr(r, name) for r in study.rates], float) for name in RATES},
        "extrapolation": np.array(factors, float),
        "canonical": np.array([rates.canonical for rates in study.rates], int),
    }
    levels = np.array([term.top for term in term_stats], int).reshape(len(rows), -1)
    return xr.Dataset(
        {
            "level": (("index", "direction"), levels),
            "temperature": (("index", "stage"), temperatures),
            **{name: ("index", values) for name, values in per_index.items()},
            **{name: (("index", "quantity"), np.array(v)) for name, v in per_quantity.items()},
            **{name: ("direction", values) for name, values in per_direction.items()},
        },
        indices(problem, len(rows)) | {"quantity": [stored_name(name) for name in groups.names]},
        {"kernel": plan.base.kernel.name, "reference": plan.reference.name, "reason": plan.reason},
    )


def probed_increments(study: ConvergenceStudy) -> xr.Dataset:
    plan = study.plan
    probes = {increment(index, plan.config.start): stats for index, stats in plan.probes.items()}
    costs = list(plan.probe_costs(study.problem).values())
    return _increments(study, probes, list(map(plan.schedule, plan.probes)), costs)


def run_increments(run: Run) -> xr.Dataset:
    allocation = run.allocation
    assert allocation is not None
    schedules = [run.design.schedule(run.plan, allocation, term) for term in allocation.terms]
    table = _increments(
        run.study, run.term_stats, schedules, [*map(run.costs.get, allocation.terms)]
    )
    table["probability"] = "index", allocation.probability
    table["weight"] = "index", allocation.weights
    if run.moves:
        table["r_hat"] = "quantity", np.append(np.nan, run.r_hat[1:])
    return table
