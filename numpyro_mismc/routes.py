"""The two ways to an answer: solves alone, or an emulator that a few solves correct."""

from contextlib import ExitStack
from typing import NamedTuple

import xarray as xr

from .arrays import digest
from .estimators.designs import design_for
from .estimators.draws import draw_cost
from .estimators.emulated.rounds import run_emulated
from .estimators.rounds import Run, run_rounds
from .estimators.timing import TimeLimit
from .execution.checkpoint import Checkpoint
from .execution.runner import Runner
from .goal import Settings
from .model.opened import CannotEmulate
from .model.problem import Problem
from .options import RMISMC
from .planning.emulation.ladder import Ladder
from .planning.emulation.learning import OVER_THE_PRIOR
from .planning.emulation.solves import Solves
from .planning.timed_costs import with_timed_rates
from .results import checks, emulated, tables
from .results.ending import Ending, Wanted, finish, last_steps
from .storage.resume import began_unemulated, journalled, kept_solves, plan_label, planned


class Answer(NamedTuple):
    groups: dict[str, xr.Dataset]
    ending: Ending
    findings: dict[str, str]
    kernel: str
    searched: int  # draws of the prior that were weighed


def by_solves(
    runner: Runner, store: Checkpoint, settings: Settings, limit: TimeLimit, wanted: Wanted
) -> Answer:
    runner = with_timed_rates(runner, store, began_unemulated(store))
    with journalled(runner, store):
        runner, plan = planned(runner, store, settings, limit.soft, wanted.spot_check)
        runner.progress.phase("sampling")
        run = Run(runner.problem, plan, design_for(settings))
        seed = int(digest(settings.seed, "run"), 16)
        sampler = plan.sampler(runner, seed, store, plan_label(plan))
        run_rounds(run, sampler, limit, draw_cost(run.study, wanted.draws))
        steps = last_steps(run, sampler, wanted.spot_check)
        ending = finish(runner, steps, limit, wanted, settings.seed)
    found = checks.findings(run, settings.method, ending.draws, ending.guards)
    return Answer(
        tables.of_run(run, wanted.labels),
        ending,
        found,
        plan.base.kernel.name,
        plan.doubts.search.draws,
    )


def _check_that_it_applies(problem: Problem, store: Checkpoint, settings: Settings) -> None:
    method, kernel, goal, _ = settings
    usual = isinstance(method, RMISMC) and method.truncate_slow and not method.draws_indices
    if not (usual and method.allows_chains) or kernel or goal.num_particles:
        raise CannotEmulate("the call asks for a method, a kernel or a number of particles")
    if began_unemulated(store):
        raise CannotEmulate("the checkpoint holds a fit without it")
    if problem.at(problem.start).opened.depends_on_outputs("prior"):
        raise CannotEmulate("a prior's density depends on a black box")
    Ladder(problem).check(1)


def by_emulator(
    runner: Runner, store: Checkpoint, settings: Settings, limit: TimeLimit, wanted: Wanted
) -> Answer:
    """Raises `CannotEmulate` if the emulator does not apply, or does not learn."""
    _check_that_it_applies(runner.problem, store, settings)
    with ExitStack() as stack:
        journal = stack.enter_context(kept_solves(runner, store))
        solves = Solves(runner, store, journal, digest(settings.goal.tol))
        run = run_emulated(solves, stack.enter_context(runner.beside()), settings, limit)
        steps = emulated.last_steps(run, wanted.spot_check)
        ending = finish(runner, steps, limit, wanted, settings.seed)
        groups, found = emulated.groups_of(run, wanted.labels), emulated.findings(run, ending)
    return Answer(groups, ending, found, run.base.plan.base.kernel.name, OVER_THE_PRIOR)
