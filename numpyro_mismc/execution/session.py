"""Everything that is set up for one fit, and undone however it ends."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from ..model.data import bind
from ..model.problem import Problem
from .backends import backend_for
from .progress import Progress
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
        yield Runner(problem, backend), stack.enter_context(closing(Progress(show)))
