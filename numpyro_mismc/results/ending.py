"""What follows the last round, as far as the time allows: the guards, and the posterior draws."""

import time
from collections.abc import Collection
from concurrent.futures import CancelledError
from typing import NamedTuple

import xarray as xr

from ..estimators.draws import Draws, draws_in_time, posterior_draws
from ..estimators.rounds import Run
from ..estimators.timing import AFTER_INTERRUPT, TimeLimit
from ..execution.runner import OutOfTime
from ..references.sampler import IslandSampler
from .guards import Guards, as_planned, run_guards
from .labels import Labels
from .samples import sample_groups


class Ending(NamedTuple):
    guards: Guards
    draws: Draws | None
    groups: dict[str, xr.Dataset]
    notes: list[str]  # warnings of what the result lacks


def finish(
    run: Run,
    sampler: IslandSampler,
    limit: TimeLimit,
    labels: Labels,
    draws: int,
    spot_check: int | None,
    extras: Collection[str],
) -> Ending:
    """The estimate stands already, so the deadline or Ctrl-C only leaves things out."""
    runner, seed = sampler.runner, run.design.seed
    interrupted = run.cut_short == "interrupt"
    runner.deadline = time.monotonic() + AFTER_INTERRUPT if interrupted else limit.hard
    guards, sample, groups = None, None, {}
    try:
        if not interrupted:
            runner.progress.phase("checking")
            elapsed = min(runner.progress.elapsed, limit.seconds)
            guards = run_guards(runner, run, spot_check, elapsed)
        count = draws
        if run.problem.is_black_box:  # a compiled model's speed so far is mostly its compilation's
            left = runner.deadline - time.monotonic()
            count = draws_in_time(run.study, draws, left, runner.progress.speed)
        if count:
            runner.progress.phase("drawing")
            sample = posterior_draws(sampler, run, count)
            groups = sample_groups(runner, sample, labels, (), seed)  # kept if time runs out
            groups = sample_groups(runner, sample, labels, extras, seed) if extras else groups
        complete = count == draws
    except (OutOfTime, KeyboardInterrupt, CancelledError):  # the last, after a second Ctrl-C
        complete = False
    notes = []
    missing = [name for name in extras if name not in groups]
    if not complete:
        made = 0 if sample is None or not groups else sample.z.shape[0] * sample.z.shape[1]
        lacks = [f"{draws - made:,} of its {draws:,} draws"] * (made < draws) + missing
        lacks += ["its spot check"] * (guards is None and run.plan.checked is None)
        notes += [f"The fit was cut short, and the result lacks {', '.join(lacks)}."] * bool(lacks)
    elif missing:
        notes.append(
            f"The result has no {' or '.join(missing)}: the model has no site with `obs`. A "
            "numpyro.factor has no separate observations to predict or to leave out."
        )
    return Ending(guards or as_planned(run), sample, groups, notes)
