"""Make sure that workers see the same model as the driver, and black boxes repeat their answers."""

import numpy as np
from numpyro import handlers

from ..arrays import Array, Level, stream
from ..errors import MISMCError, OptionError
from ..model import jaxprs
from ..model.problem import Problem
from ..solvers.black_box import BlackBox
from .runner import Runner, Task

TRIAL_SOLVES = 16  # at once, to see whether a black box can take it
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


def solved_apart(runner: Runner, level: Level, z: Array) -> Array:
    """log L and the quantities, each row a task of its own."""
    return np.concatenate(runner.gather([Task(Problem.outputs, (level, row[None])) for row in z]))


def solved_in_turn(runner: Runner, level: Level, z: Array) -> Array:
    """The same, one after another and in the opposite order."""
    return runner.gather([Task(Problem.outputs, (level, z[::-1]))])[0][::-1]


def _grossly_different(one: Array, other: Array) -> bool:
    gap = np.abs(one - other)
    failed_once = np.isnan(one) != np.isnan(other)
    return bool((failed_once | (gap > GROSS + RELATIVE * np.abs(one))).any())


def _boxes(problem: Problem) -> set[BlackBox]:
    return {call.box for call in problem.at(problem.start).program.calls}


def allow_concurrency(problem: Problem, own_executor: bool) -> None:
    """To give `fit` an executor is to ask for parallel solves."""
    for box in _boxes(problem):
        box.concurrent = bool(box.parallel) or (box.parallel is None and own_executor)


def check_repeats(runner: Runner) -> None:
    """Refuse a black box that is random. One that fails only in parallel is called in turn."""
    problem, level, boxes = runner.problem, runner.problem.start, _boxes(runner.problem)
    names = " or ".join(sorted(repr(box.name) for box in boxes))
    together = not runner.local or any(box.concurrent for box in boxes)
    if not runner.local and any(box.parallel is False for box in boxes):
        raise OptionError(f"Black box {names} has parallel=False. Leave `executor` out.")
    count = TRIAL_SOLVES if together and runner.workers > 1 else REPEATED_SOLVES
    z = stream(0, "repeats").standard_normal((count, problem.at(level).layout.size)) / 2
    in_turn = solved_in_turn(runner, level, z)
    apart = solved_apart(runner, level, z)
    apart = apart if together else np.where(np.isnan(apart), in_turn, apart)
    if not _grossly_different(in_turn, apart):
        return
    again = solved_in_turn(runner, level, z)
    if (np.isnan(in_turn) != np.isnan(again)).any():
        return  # a solver that fails now and then, which the fit counts and warns of
    if not together or _grossly_different(in_turn, again):
        raise MISMCError(
            f"Black box {names} gave different answers to the same input. Seed or remove its "
            "randomness, and make it keep nothing from one solve to the next."
        )
    if not runner.local or any(box.parallel for box in boxes):
        raise MISMCError(
            f"Black box {names} gives wrong answers when several solves run at once. Give each "
            "solve its own workspace and files, or leave out `executor` and `parallel`."
        )
    for box in boxes:
        box.concurrent = False
