"""Decide which black boxes get processes of their own, where a crash costs only one solve.

A solver may not survive the journey, it may rest on what this process has set up, or it may keep
records here that the user will read. So one point is solved there and then here, and the solver
moves only if nothing differs.
"""

import inspect
from collections.abc import Hashable
from contextlib import suppress

import numpy as np

from ..model.audit import audit_points
from ..model.problem import Problem
from ..solvers.calls import Box, Call, running
from ..solvers.exits import guarding_exits
from ..solvers.isolation import CannotTravel
from ..solvers.pickling import pickled
from ..solvers.processes import REAPER, Died, is_halted
from ..solvers.store import Solve
from .runner import Runner, Task

ROUNDING = 1e-9  # relative; the other process may sum on another number of threads


def _state(box: Box) -> bytes | None:
    """Of the solver and the variables that it names; None if they cannot be pickled."""
    function = getattr(box.function, "func", box.function)  # under a functools.partial
    with suppress(Exception):
        named = inspect.getclosurevars(function)[:2] if inspect.isfunction(function) else ()
        return pickled([box.function, named])
    return None


def _can_travel(box: Box) -> bool:
    if box.may_crash and box.on_error == "reject" and not box.timeout and _state(box):
        with suppress(CannotTravel), box.workers.one(box.concurrent):
            return True
    return False


def _is_the_same_here(problem: Problem, call: Call, there: list[Solve]) -> bool:
    """If the solver keeps records, those lack the solves `there`, and so does the fit's count."""
    before, ledger = _state(call.box), problem.model.ledger
    ledger.isolated.discard(call.box.key)
    with ledger.memory.afresh(), running([call], problem.stopped):
        here = call.forward(there[-1].inputs)[0]
    if _state(call.box) != before:
        ledger.counts[(), False] -= len(there)
        return False
    return np.allclose(here, there[-1].outputs, ROUNDING, 0.0, equal_nan=True)


def _those_that_move(problem: Problem) -> set[Hashable]:
    """A box is tried at the next point for as long as it fails, or dies, at each."""
    calls, ledger = problem.at(problem.start).program.calls, problem.model.ledger
    token = is_halted.set(problem.stopped.is_set)  # a solver may take long to import
    try:
        untried = set(filter(_can_travel, {call.box for call in calls}))
    finally:
        is_halted.reset(token)
    ledger.isolated = {box.key for box in untried}
    for z in audit_points(problem):
        if not untried:
            break
        with ledger.memory.afresh() as solved:
            earlier = len(solved)
            problem.outputs(problem.start, z[None])
            made = solved[earlier:]
        latest = {source.solver: source for source, _ in made}  # the last call of each solver
        for call in (own for own in calls if own.source in latest.values() and own.box in untried):
            there = [solve for source, solve in made if source.solver == call.source.solver]
            if there[-1].failure.startswith(Died.__name__):
                continue
            if same := _is_the_same_here(problem, call, there):
                ledger.isolated.add(call.box.key)
            else:
                call.box.workers.close()
            if not (same and there[-1].failure):
                untried = {box for box in untried if box.key != call.box.key}
    return ledger.isolated


def isolate(runner: Runner) -> None:
    """The trial runs where the solves will. Those that stay in the fit's process are watched."""
    problem, ledger = runner.problem, runner.problem.model.ledger
    boxes = {call.box for call in problem.at(problem.start).program.calls}
    if not (boxes := {box for box in boxes if box.may_crash and not box.timeout}):
        return
    if runner.local:
        ledger.enter(guarding_exits())
    (ledger.isolated,) = runner.gather([Task(_those_that_move, ())])
    runner.crew.shared.clear()  # the workers' copies know nothing of this
    if runner.local and (
        names := sorted(box.name for box in boxes if box.key not in ledger.isolated)
    ):
        REAPER.say_if_killed(
            f"mismc: the fit's process has died. The black boxes {names} ran inside it, and one "
            "may have crashed. With a `timeout` it runs apart. Any `store` or `checkpoint` has "
            "kept the solves.\n"
        )
