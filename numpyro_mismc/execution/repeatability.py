"""Make sure that workers see the same model as the driver, and black boxes repeat their answers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpyro import handlers

from ..arrays import Array, Level
from ..errors import MISMCError, OptionError
from ..model import jaxprs
from ..model.audit import audit_points
from ..model.problem import Problem
from ..solvers.calls import Box
from ..solvers.memory import Source
from ..solvers.store import Solve
from .runner import Runner, Task

TRIAL_SOLVES = 16  # at once at most, to see whether a black box can take it
TRIAL_SHARE = 0.05  # of `max_solves`, at most
REPEATED_SOLVES = 2  # enough to catch a solver that is always random
# A change in log L from which a solver is plainly random. An iterative one that starts from its
# last answer differs by far less, even at prior draws, where log L is large.
GROSS, RELATIVE = 1e-2, 1e-4


def refuse_outer_handlers(problem: Problem) -> None:
    """NumPyro's handlers around `fit` reach its threads, but no other process."""

    def fingerprint(problem: Problem) -> tuple[object, ...]:
        solver = problem.at(problem.start)
        closed, factors = solver.program.closed, solver.structure.factors
        return solver.layout, factors, jaxprs.length(closed), jaxprs.numbers(closed)

    try:
        with handlers.block():
            alone = fingerprint(Problem(problem.model))
    except MISMCError:
        alone = None
    if alone != fingerprint(problem):
        raise OptionError(
            "A NumPyro handler around fit changes the model, and worker processes would not see "
            "it. Wrap the model instead, as in fit(handlers.condition(model, data), ...). The same "
            "error follows if the model changes from one call to the next."
        )


def afresh(problem: Problem, function: Callable[..., Any], *arguments: Any) -> Any:
    """A task whose points are solved, even if their answers are known."""
    with problem.model.ledger.memory.afresh(task=True):
        return function(problem, *arguments)


def solved_apart(runner: Runner, level: Level, z: Array) -> Array:
    """log L and the quantities, each row a task of its own."""
    tasks = [Task(afresh, (Problem.outputs, level, row[None])) for row in z]
    return np.concatenate(runner.gather(tasks))


def solved_in_turn(runner: Runner, level: Level, z: Array) -> Array:
    """The same, one after another and in the opposite order."""
    return runner.gather([Task(afresh, (Problem.outputs, level, z[::-1]))])[0][::-1]


def _grossly_different(one: Array, other: Array) -> bool:
    gap = np.abs(one - other)
    failed_once = np.isnan(one) != np.isnan(other)
    return bool((failed_once | (gap > GROSS + RELATIVE * np.abs(one))).any())


def _boxes(problem: Problem) -> set[Box]:
    return {call.box for call in problem.at(problem.start).program.calls}


def allow_concurrency(problem: Problem, own_executor: bool) -> None:
    """To give `fit` an executor is to ask for parallel solves."""
    for box in _boxes(problem):
        box.concurrent = bool(box.parallel) or (box.parallel is None and own_executor)


def _refuse_random(problem: Problem, names: str) -> None:
    """A simulator that ignores its seed is still right, but its stored solves cannot be checked."""
    if not problem.model.stochastic:
        raise MISMCError(
            f"Black box {names} gave different answers to the same input. If it is a random "
            "simulator, declare it with stochastic=True. If not, make it keep nothing from one "
            "solve to the next."
        )
    if problem.model.ledger.memory.checkpoint or any(box.store for box in _boxes(problem)):
        raise MISMCError(
            f"Black box {names} gave different answers to the same input and `seed`. Draw all its "
            "random numbers from that seed, or leave out `store` and `checkpoint`."
        )


def _repeats(runner: Runner) -> bool:
    """Whether two passes agree. If they do not, find out why, and raise or mend it."""
    problem, level, boxes = runner.problem, runner.problem.start, _boxes(runner.problem)
    names = " or ".join(sorted(repr(box.name) for box in boxes))
    if not runner.local and any(box.parallel is False for box in boxes):
        raise OptionError(f"Black box {names} has parallel=False. Leave `executor` out.")
    together = not runner.local or any(box.concurrent for box in boxes)
    most = min(TRIAL_SOLVES, TRIAL_SHARE * problem.model.ledger.most / 2)
    z = audit_points(problem, int(max(min(2 * runner.at_once, most), REPEATED_SOLVES)))
    # A solver that shares its workspace gives a solve its neighbour's answer, so the order changes.
    first, second = solved_apart(runner, level, z), solved_apart(runner, level, z[::-1])[::-1]
    if not _grossly_different(first, second) and not (together and np.isnan(first).any()):
        return True
    in_turn = solved_in_turn(runner, level, z)
    if not (_grossly_different(in_turn, first) or _grossly_different(in_turn, second)):
        return True
    again = solved_in_turn(runner, level, z)
    if (np.isnan(in_turn) != np.isnan(again)).any():
        return False  # a solver that fails now and then, which the fit counts and warns of
    if _grossly_different(in_turn, again):
        _refuse_random(problem, names)
        return False
    if together and (not runner.local or any(box.parallel for box in boxes)):
        raise MISMCError(
            f"Black box {names} gives wrong answers when several solves run at once."
            f"{problem.at(level).last_failures()} Give each solve its own workspace and files, or "
            "set parallel=False and leave out `executor`."
        )
    for box in boxes:
        box.concurrent = False
    return False


def check_repeats(runner: Runner, checked_once: bool) -> list[tuple[Source, Solve]]:
    """Refuse a black box that is random. One that fails only in parallel is called in turn.

    Returns the solves that it made, if they are fit to be kept. A fit that resumes has passed this
    before, and needs it only to check its stored solves, or to learn again what may run at once.
    """
    memory, boxes = runner.problem.model.ledger.memory, _boxes(runner.problem)
    undecided = runner.local and any(box.concurrent and not box.parallel for box in boxes)
    with memory.afresh() as solved:
        if undecided or not memory.replay_marks():
            return solved if _repeats(runner) else []
        if not checked_once:
            solved_apart(runner, runner.problem.start, audit_points(runner.problem, 1))
        return solved
