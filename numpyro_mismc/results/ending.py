"""What follows the last round, as far as the time allows: the guards, and the posterior draws."""

import time
from collections.abc import Collection
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import NamedTuple

import xarray as xr

from ..arrays import stream
from ..errors import OutOfSolves
from ..estimators.draws import Draws, draws_in_time, posterior_draws
from ..estimators.rounds import Run
from ..execution.budget import TimeLimit
from ..execution.runner import STOPS, Runner
from ..references.sampler import IslandSampler
from .guards import Guards, as_planned, run_guards
from .labels import Labels
from .residuals import prior_group, residual_groups
from .samples import sample_groups

AFTER_INTERRUPT = 1.0  # seconds for the draws


class Wanted(NamedTuple):
    """What the user asked for, besides the estimates."""

    labels: Labels
    draws: int
    extras: Collection[str]
    spot_check: int | None


class Ending(NamedTuple):
    guards: Guards
    draws: Draws | None
    groups: dict[str, xr.Dataset]
    notes: list[str]  # warnings of what the result lacks


def _drawn(run: Run, sampler: IslandSampler, count: int) -> Draws | None:
    runner = sampler.runner
    if run.problem.is_black_box:  # a compiled model's speed so far is mostly its compilation's
        left = runner.crew.deadline - time.monotonic()
        count = draws_in_time(run.study, count, left, runner.progress.speed)
    return posterior_draws(sampler, run, count) if count else None


def _to_judge_the_model(
    runner: Runner, draws: Draws, labels: Labels, seed: int, groups: dict[str, xr.Dataset]
) -> list[str]:
    """Add those groups. They ask more of a likelihood than a fit does, and must not cost it."""
    try:
        groups |= prior_group(runner.problem, draws, labels, stream(seed, "prior"))
        groups |= residual_groups(runner, draws, labels, stream(seed, "residuals"))
    except (*STOPS, CancelledError):
        raise
    except Exception as error:
        return [f"The result has no residuals, so `misfit` cannot judge the model: {error}"]
    return []


def finish(run: Run, sampler: IslandSampler, limit: TimeLimit, wanted: Wanted) -> Ending:
    """The estimate stands already, so the deadline or Ctrl-C only leaves things out."""
    (labels, draws, extras, depth), runner, seed = wanted, sampler.runner, run.design.seed
    interrupted = run.cut_short == "interrupt"
    runner.crew.deadline = time.monotonic() + AFTER_INTERRUPT if interrupted else limit.hard
    guards, sample, groups, finished, notes = None, None, {}, True, []
    try:
        if not (interrupted or run.plan.doubts.uncorrected):
            runner.progress.phase("checking")
            with suppress(OutOfSolves):  # the draws may need none
                guards = run_guards(runner, run, depth, min(runner.progress.elapsed, limit.seconds))
        if draws:
            runner.progress.phase("drawing")
            sample = _drawn(run, sampler, draws)
        if sample:
            groups = sample_groups(runner, sample, labels, (), seed)  # kept if time runs out
            groups = sample_groups(runner, sample, labels, extras, seed) if extras else groups
        if sample and run.problem.has_data:
            notes += _to_judge_the_model(runner, sample, labels, seed, groups)
    except (*STOPS, CancelledError):  # the last, after a second Ctrl-C
        finished = False
    missing = [name for name in extras if name not in groups]
    made = 0 if sample is None or not groups else len(sample.z)
    if made < draws or not finished:
        lacks = [f"{draws - made:,} of its {draws:,} draws"] * (made < draws) + missing
        lacks += ["its spot check"] * (
            guards is None and not (run.plan.checked or run.plan.doubts.uncorrected)
        )
        notes += [f"The fit was cut short, and the result lacks {', '.join(lacks)}."] * bool(lacks)
    elif missing:
        notes.append(
            f"The result has no {' or '.join(missing)}: the model has no site with `obs`. A "
            "numpyro.factor has no separate observations to predict or to leave out."
        )
    return Ending(guards or as_planned(run), sample, groups, notes)
