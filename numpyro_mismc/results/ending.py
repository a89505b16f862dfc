"""What follows the last round, as far as the time allows: the guards, and the posterior draws."""

import time
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import xarray as xr

from ..errors import OutOfSolves
from ..estimators.draws import Draws, draws_in_time, posterior_draws
from ..estimators.rounds import Run
from ..estimators.timing import AFTER_INTERRUPT, TimeLimit
from ..execution.runner import STOPS, Runner
from ..references.sampler import IslandSampler
from .guards import Guards, as_planned, run_guards
from .labels import Labels
from .samples import sample_groups


class LastSteps(NamedTuple):
    check: Callable[[float], Guards]  # given the seconds that the fit has taken
    draw: Callable[[int], Draws | None]  # up to this many
    unchecked: Guards  # what is known without `check`
    checked_before: bool  # the pilot has made a spot check
    interrupted: bool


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


def last_steps(run: Run, sampler: IslandSampler, depth: int | None) -> LastSteps:
    runner = sampler.runner

    def draw(count: int) -> Draws | None:
        if run.problem.is_black_box:  # a compiled model's speed so far is mostly its compilation's
            left = runner.crew.deadline - time.monotonic()
            count = draws_in_time(run.study, count, left, runner.progress.speed)
        return posterior_draws(sampler, run, count) if count else None

    check, checked = partial(run_guards, runner, run, depth), run.plan.checked is not None
    return LastSteps(check, draw, as_planned(run), checked, run.cut_short == "interrupt")


def finish(runner: Runner, steps: LastSteps, limit: TimeLimit, wanted: Wanted, seed: int) -> Ending:
    """The estimate stands already, so the deadline or Ctrl-C only leaves things out."""
    labels, draws, extras, _ = wanted
    runner.crew.deadline = time.monotonic() + AFTER_INTERRUPT if steps.interrupted else limit.hard
    guards, sample, groups, finished = None, None, {}, True
    try:
        if not steps.interrupted:
            runner.progress.phase("checking")
            with suppress(OutOfSolves):  # the draws may need none
                guards = steps.check(min(runner.progress.elapsed, limit.seconds))
        if draws:
            runner.progress.phase("drawing")
            sample = steps.draw(draws)
        if sample:
            groups = sample_groups(runner, sample, labels, (), seed)  # kept if time runs out
            groups = sample_groups(runner, sample, labels, extras, seed) if extras else groups
    except (*STOPS, CancelledError):  # the last, after a second Ctrl-C
        finished = False
    notes = []
    missing = [name for name in extras if name not in groups]
    made = 0 if sample is None or not groups else sample.z.shape[0] * sample.z.shape[1]
    if made < draws or not finished:
        lacks = [f"{draws - made:,} of its {draws:,} draws"] * (made < draws) + missing
        lacks += ["its spot check"] * (guards is None and not steps.checked_before)
        notes += [f"The fit was cut short, and the result lacks {', '.join(lacks)}."] * bool(lacks)
    elif missing:
        notes.append(
            f"The result has no {' or '.join(missing)}: the model has no site with `obs`. A "
            "numpyro.factor has no separate observations to predict or to leave out."
        )
    return Ending(guards or steps.unchecked, sample, groups, notes)
