"""Everything that is set up for one fit, and undone however it ends."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from ..model.audit import audited
from ..model.data import bind
from ..model.problem import Problem
from .backends import backend_for
from .progress import Progress
from .repeatability import allow_concurrency, check_repeats, refuse_outer_handlers
from .runner import Runner
from .worker import numerics, single_threaded_blas


@contextmanager
def running(
    model: Callable[..., Any], data: tuple[Any, ...], model_kwargs: Any, executor: Any, show: bool
) -> Iterator[tuple[Runner, Progress]]:
    with ExitStack() as stack:
        backend = stack.enter_context(closing(backend_for(executor)))
        stack.enter_context(numerics())
        stack.enter_context(single_threaded_blas())
        problem = Problem(bind(model, data, model_kwargs))
        stack.callback(problem.stopped.set)
        progress = stack.enter_context(closing(Progress(show)))
        if not backend.local:
            refuse_outer_handlers(problem)
        if problem.is_black_box:  # before the workers are sent their copies
            allow_concurrency(problem, own_executor=executor is not None)
        runner = Runner(problem, backend)
        runner.prepare({problem.start: math.inf})
        if problem.is_black_box:
            check_repeats(runner)
        if (checked := audited(problem)) is not problem:
            runner = runner.on(checked)
        yield runner, progress
