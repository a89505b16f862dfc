"""Decide which black boxes get processes of their own, where a crash costs only one solve.

A solver may not survive the journey, it may rest on what this process has set up, or it may keep
records here that the user will read. So one point is solved there and then here. The solver moves
only if its answers agree, its modules' variables agree, and its solve here has changed none.
"""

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
from ..solvers.user_side import module_state
from .runner import Runner, Task

ROUNDING = 1e-9  # relative; the other process may sum on another number of threads


def _can_travel(problem: Problem, box: Box) -> bool:
    token = is_halted.set(problem.stopped.is_set)  # a solver may take long to import
    try:
        with suppress(CannotTravel), box.workers.one(box.concurrent):
            return True
    finally:
        is_halted.reset(token)
    return False


def _is_the_same_here(problem: Problem, call: Call, there: list[Solve]) -> bool:
    """If the solver keeps records, those lack the solves `there`, and so does the fit's count."""
    box, ledger = call.box, problem.model.ledger
    with box.workers.one(box.concurrent) as worker:
        theirs = worker.ask("modules")
    names = sorted({name for name, _ in theirs})

    def state() -> object:
        with suppress(Exception):  # it may have come to hold what cannot be pickled
            return pickled(box.function), module_state(names)
        return None

    before = state()
    ledger.isolated.discard(box.key)
    with ledger.memory.afresh(), running([call], problem.stopped):
        here = call.forward(there[-1].inputs)[0]
    if state() != before:
        ledger.counts[(), False, call.position] -= len(there)
        return False
    agree = np.allclose(here, there[-1].outputs, ROUNDING, 0.0, equal_nan=True)
    return agree and module_state(names) == theirs


def _those_that_move(problem: Problem) -> set[Hashable]:
    """A box is tried at the next point for as long as it fails, or dies, at each.

    Boxes that have one key move together or not at all.
    """
    calls, ledger = problem.at(problem.start).program.calls, problem.model.ledger
    untried = {call.box for call in calls if call.box.may_move}
    staying = {box.key for box in untried if not _can_travel(problem, box)}
    keys: set[Hashable] = {box.key for box in untried}
    for z in audit_points(problem):
        if not (untried := {box for box in untried if box.key not in staying}):
            break
        ledger.isolated = keys - staying
        with ledger.memory.afresh() as solved:
            earlier = len(solved)
            problem.outputs(problem.start, z[None])
            made = solved[earlier:]
        latest = {source.solver: source for source, _ in made}  # the last call of each solver
        for call in [own for own in calls if own.source in latest.values() and own.box in untried]:
            there = [solve for source, solve in made if source.solver == call.source.solver]
            if there[-1].failure.startswith(Died.__name__):
                continue
            if not _is_the_same_here(problem, call, there):
                staying.add(call.box.key)
                ledger.memory.withdraw(there)
            elif not there[-1].failure:
                untried.discard(call.box)
    for box in {call.box for call in calls if call.box.key in staying and not call.box.timeout}:
        box.workers.close()
    ledger.isolated = keys - staying
    return ledger.isolated


def isolate(runner: Runner) -> None:
    """The trial runs where the solves will. Those that stay in the fit's process are watched."""
    problem, ledger = runner.problem, runner.problem.model.ledger
    calls = problem.at(problem.start).program.calls
    if not (calls := tuple(own for own in calls if own.box.may_crash and not own.box.timeout)):
        return
    if runner.local:
        ledger.enter(guarding_exits())
    (ledger.isolated,) = runner.gather([Task(_those_that_move, ())])
    runner.crew.shared.clear()  # the workers' copies know nothing of this
    if runner.local and (names := sorted({own.box.name for own in calls if not own.isolated})):
        REAPER.say_if_killed(
            f"mismc: the fit's process has died. The black boxes {names} ran inside it, and one "
            "may have crashed. With a `timeout` it runs apart. Any `store` or `checkpoint` has "
            "kept the solves.\n"
        )
