"""Adapters from one way of submitting a task to threads, process pools and Dask."""

import sys
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from ..errors import MISMCError, OptionError
from ..model.programs import CORES
from ..solvers.pickling import pickled
from .worker import Parcel, run_here, run_remotely

DASK_BACKLOG = 4096  # dear tasks that its scheduler is given at once: more than any batch has


def _pack(value: Any) -> Parcel:
    try:
        return Parcel(uuid.uuid4().hex, pickled(value))
    except Exception as error:
        raise MISMCError(
            f"The model or its data cannot be sent to worker processes: {error}. Open files, locks "
            "and connections inside the solver, or use threads."
        ) from error


class Terms(NamedTuple):
    """How a task goes to another process."""

    place: float | None = None  # in the whole load, from 0 to 1; None for any worker
    in_full: bool = False  # whether its parcels' content goes with it
    allowance: float = 0  # its part of `max_solves`


class Threads:
    """Shared memory: objects are passed as they are."""

    local = True

    def __init__(self, executor: Executor | None = None) -> None:
        self._owned = executor is None
        self.executor: Any = executor or ThreadPoolExecutor(CORES, thread_name_prefix="mismc")

    def workers(self) -> int:
        """A first guess. The runner raises it as it hears from more workers."""
        return getattr(self.executor, "_max_workers", None) or 1

    def at_once(self, workers: int, dear: bool) -> int:
        """Tasks to have under way. Those beyond the workers wait in one queue, ready for any."""
        return 2 * workers + 2

    def share(self, value: Any) -> Any:
        return value

    def submit(self, function: Callable[..., Any], args: tuple[Any, ...], terms: Terms) -> Any:
        return self.executor.submit(run_here, function, *args)

    def cancel(self, futures: list[Any]) -> list[Any]:
        """Returns those that have begun."""
        return [future for future in futures if not future.cancel()]

    def close(self) -> None:
        if self._owned:
            self.executor.shutdown(wait=False, cancel_futures=True)


class Processes(Threads):
    """Any other executor. A parcel's content travels only after a worker has asked for it."""

    local = False

    def share(self, value: Any) -> Any:
        return _pack(value)

    def submit(self, function: Callable[..., Any], args: tuple[Any, ...], terms: Terms) -> Any:
        if not terms.in_full:
            args = tuple(Parcel(arg.token) if isinstance(arg, Parcel) else arg for arg in args)
        return self.executor.submit(
            partial(run_remotely, allowance=terms.allowance), function, *args
        )


class Dask(Threads):
    """Parcels are task results, which Dask moves once and rebuilds if a worker dies."""

    local = False

    def __init__(self, client: Any) -> None:
        super().__init__(client)
        self._addresses: list[str] = []

    def workers(self) -> int:
        threads = self.executor.nthreads()
        self._addresses = sorted(threads)
        return max(sum(threads.values()), 1)

    def at_once(self, workers: int, dear: bool) -> int:
        """An adaptive cluster grows only as far as it sees work waiting."""
        return max(DASK_BACKLOG * dear, super().at_once(workers, dear))

    def cancel(self, futures: list[Any]) -> list[Any]:
        """Dask would discard the results of those that are running or done."""
        running = {key for tasks in self.executor.call_stack().values() for key in tasks}
        begun = [future for future in futures if future.key in running or future.done()]
        self.executor.cancel([future for future in futures if future not in begun])
        return begun

    def share(self, value: Any) -> Any:
        return self.executor.submit(Parcel, *_pack(value), pure=False)

    def submit(self, function: Callable[..., Any], args: tuple[Any, ...], terms: Terms) -> Any:
        # Tasks arrive grouped by level, so equal runs of the load give each worker few levels to
        # compile. It is a preference only: Dask's scheduler still moves work to idle workers.
        count = len(self._addresses)
        home = [] if terms.place is None else self._addresses[int(terms.place * count) :][:1]
        placement = {"workers": home or None, "allow_other_workers": bool(home)}
        return self.executor.submit(
            run_remotely, function, *args, allowance=terms.allowance, pure=False, **placement
        )


@contextmanager
def reporting_deaths() -> Iterator[None]:
    """Each executor has its own exception for a worker that died."""
    distributed = sys.modules.get("distributed")
    try:
        yield
    except BrokenExecutor as error:
        raise MISMCError(
            f"A worker of the executor died ({error}). If a black box crashed, give it a "
            "`timeout`, so that it runs in processes which are replaced. Use `checkpoint` to keep "
            "finished work. In a script, call fit under `if __name__ == '__main__':`."
        ) from error
    except Exception as error:
        if distributed is None or not isinstance(error, distributed.KilledWorker):
            raise
        raise MISMCError(
            "One task killed every Dask worker that tried it, so the solver probably crashes or "
            "runs out of memory there. See the workers' logs, and set `finest` if only fine levels "
            "do this. With a `timeout`, a black box's crash fails that solve alone."
        ) from error


def backend_for(executor: Any) -> Threads:
    if executor is None or isinstance(executor, ThreadPoolExecutor):
        return Threads(executor)
    distributed = sys.modules.get("distributed")
    if distributed is not None and isinstance(executor, distributed.Client):
        return Dask(executor)
    if not isinstance(executor, Executor):
        raise OptionError(
            "`executor` must be None, a concurrent.futures executor or a dask.distributed.Client, "
            f"not {executor!r}."
        )
    # The start method has no public accessor.
    context = isinstance(executor, ProcessPoolExecutor) and getattr(executor, "_mp_context", None)
    if context and context.get_start_method() == "fork":
        raise OptionError(
            "This process pool forks, which can deadlock JAX. Create it with "
            "mp_context=multiprocessing.get_context('spawn')."
        )
    return Processes(executor)
