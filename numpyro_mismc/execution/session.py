"""Everything that is set up for one fit, and undone however it ends."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..errors import MISMCError, OptionError, OutOfSolves, TimeLimitError
from ..limits import MAX_INPUTS
from ..model.audit import audit_points, audited
from ..model.data import bind
from ..model.given import inputs_of, solve_call
from ..model.opened import obstacle
from ..model.problem import Problem
from ..model.solver import COMPARED
from ..solvers.calls import TraceAgain
from ..solvers.ledger import Ledger
from .backends import backend_for
from .blas import single_threaded_blas
from .isolating import isolate
from .progress import Progress, duration, shown
from .repeatability import allow_concurrency, check_repeats, refuse_outer_handlers
from .runner import Crew, OutOfTime, Runner, Task
from .stores import confirm_stores, refuse_shared_stores
from .worker import numerics

FEWEST_CALLS = 16  # for any answer: the checks of the solver, and an emulator's smallest batch


def _no_answer_yet(runner: Runner) -> str:
    progress = runner.progress
    done = f"{progress.solves:,} solves in {duration(progress.elapsed)}"
    if not progress.solves and not runner.local:
        return f"No worker has answered in {duration(progress.elapsed)}: check that there are any."
    left = progress.speed.seconds(max(progress.next_answer - progress.done, 0.0))
    # With nothing timed yet, it has all gone on tracing and compiling, and more of that is to come.
    total = max(progress.elapsed + (left or 0.0), 2 * progress.elapsed)
    return (
        f"There is no answer yet, after {done}. One would take roughly {duration(total)} in all. "
        "With `checkpoint`, a later call goes on from where this one stops."
    )


def _solve_unused_calls(runner: Runner, solved: set[str]) -> None:
    """A model that reads only an imaginary part has no use for a call that is traced as real."""
    problem, start = runner.problem, runner.problem.start
    program = problem.at(start).program
    for number, call in enumerate(program.calls):
        if not any(own.box is call.box and own.source.place in solved for own in program.calls):
            inputs = np.ones(call.inputs.size)
            if not obstacle(program):
                opened = problem.at(start).opened
                every = inputs_of(
                    problem, start, audit_points(problem, 1), np.ones((1, opened.output_size))
                )
                inputs = opened.ports[number].inputs_in(every)[0]
            runner.gather([Task(solve_call, (start, number, inputs))])


def _refuse_before_any_solve(problem: Problem) -> None:
    solver, ledger = problem.at(problem.start), problem.model.ledger
    program = solver.program
    if problem.model.stochastic and (
        obstacle(program)
        or any(port.rows > 1 and port.call.box.stochastic for port in solver.opened.ports)
    ):
        raise MISMCError(
            "Each solve of a stochastic black box needs a seed of its own, so it cannot be called "
            "under vmap, jit, scan or cond. Call it in a Python loop, or move the loop inside it."
        )
    widest = max(program.calls, key=lambda call: call.inputs.size)
    if min(widest.inputs.size, solver.layout.size) > MAX_INPUTS:
        raise MISMCError(
            f"Black box {widest.box.name!r} takes {widest.inputs.size:,} inputs, and the limit is "
            f"{MAX_INPUTS:,}. Give the field fewer cells, and refine it inside the solver."
        )
    stored = ledger.memory.checkpoint or any(call.box.store for call in program.calls)
    if ledger.most < FEWEST_CALLS and not stored:
        raise OutOfSolves


def _with_first_solves(runner: Runner, own_executor: bool) -> Runner:
    """They show where each black box can run, whether it repeats, and whether it is complex."""
    problem, memory = runner.problem, runner.problem.model.ledger.memory
    calls = problem.at(problem.start).program.calls
    allow_concurrency(problem, own_executor)  # before the workers are sent their copies
    refuse_shared_stores(runner)
    try:
        with memory.afresh() as trial:
            isolate(runner)
        trial += check_repeats(runner, checked_once=bool(trial))
        _solve_unused_calls(runner, {source.place for source, _ in trial})
    except TraceAgain as again:
        for call in calls:
            call.box.complex_parts = again.complex_parts.get(
                call.source.place, call.box.complex_parts
            )
        jax.clear_caches()
        problem = problem.with_model()
        if all(
            a.outputs == b.outputs
            for a, b in zip(calls, problem.at(problem.start).program.calls, strict=True)
        ):
            raise
        return _with_first_solves(runner.on(problem), own_executor)
    confirm_stores(runner, problem.start)  # before anything is written to them
    for source, solve in trial:
        memory.add(source, [solve])
    return runner


def checked(runner: Runner, own_executor: bool) -> Runner:
    """Make sure that the model is what it seems, here and on the workers."""
    problem = runner.problem
    if not runner.local:
        refuse_outer_handlers(problem)
    runner.prepare({problem.start: math.inf})
    runner.prepare_with(Problem.prepare_prior)
    runner.prepare(dict.fromkeys(problem.refinements(problem.start).values(), COMPARED))
    if problem.is_black_box:
        _refuse_before_any_solve(problem)
        runner = _with_first_solves(runner, own_executor)
    return runner.on(audited(runner.problem))


@contextmanager
def running(
    model: Callable[..., Any],
    data: tuple[Any, ...],
    model_kwargs: Any,
    executor: Any,
    show: bool,
    deadline: float = math.inf,
    max_solves: int | None = None,
) -> Iterator[Runner]:
    with ExitStack() as stack:
        ledger = stack.enter_context(closing(Ledger(max_solves or math.inf)))
        backend = stack.enter_context(closing(backend_for(executor)))
        stack.enter_context(numerics())
        stack.enter_context(single_threaded_blas())
        progress = Progress()
        stack.enter_context(shown(progress) if show else nullcontext())
        problem = Problem(replace(bind(model, data, model_kwargs), ledger=ledger))
        if max_solves and not problem.is_black_box:
            raise OptionError(
                "`max_solves` caps the calls of black boxes, and this model has none. Use "
                "`max_time` or `num_particles`."
            )
        progress.shows_solves = problem.is_black_box
        stack.callback(problem.stopped.set)
        runner = Runner(problem, Crew(backend, progress, deadline))
        try:
            yield runner
        except OutOfTime:
            raise TimeLimitError(f"`max_time` ran out. {_no_answer_yet(runner)}") from None
        except OutOfSolves:
            raise OutOfSolves(
                f"`max_solves` ran out: {max_solves:,} are too few for any answer. With "
                "`checkpoint` or a `store`, a later call does not repeat them."
            ) from None
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(_no_answer_yet(runner))
            raise
