"""Count and time the calls of black boxes, whichever process makes them, and hold them to a cap.

A worker's copy of the ledger starts empty. Each task brings it a part of the cap, and takes back a
report of what was done and what is left.
"""

import math
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from statistics import median
from typing import Any, NamedTuple

from ..errors import OutOfSolves
from .memory import Memory, Source
from .processes import REAPER
from .store import Solve

Named = tuple[tuple[str, int], ...]  # the levels of the model's directions
Counted = tuple[Named, bool, int]  # calls' level, whether they are adjoints, and their position
TIMED = 32  # the latest solves of a box at a level, whose median time stands for all


class Report(NamedTuple):
    counts: Counter[Counted]
    times: dict[tuple[Named, str], list[float]]  # by level and box
    solves: list[tuple[Source, Solve]]  # for the stores
    unused: float


class Ledger:
    def __init__(
        self, most: float = math.inf, memory: Memory | None = None, isolated: Any = ()
    ) -> None:
        self.most = self.left = most
        self.kept_back = 0.0  # of those that are left, for a later stage
        self.isolated: set[Hashable] = set(isolated)  # the boxes that get processes of their own
        self._closed = False
        self.counts, self.memory = Counter[Counted](), memory or Memory()
        self._times: dict[tuple[Named, str], list[float]] = defaultdict(list)
        self._lock, self._granted, self._closers = threading.RLock(), 0.0, ExitStack()
        self._closers.callback(REAPER.rest)
        self._closers.callback(self.memory.close)

    def __reduce__(self) -> tuple[Any, ...]:
        return Ledger, (0 if self.capped else math.inf, self.memory, self.isolated)

    @property
    def capped(self) -> bool:
        return self.most < math.inf

    def charge(self, calls: Counted, count: int) -> None:
        """Before the calls are made."""
        with self._lock:
            if count > self.left - self.kept_back:
                raise OutOfSolves("`max_solves` ran out.")
            self.left -= count
            self.counts[calls] += count

    def timed(self, levels: Named, box: str, *seconds: float) -> None:
        with self._lock:
            self._times[levels, box] = [*self._times[levels, box], *seconds][-TIMED:]

    def seconds(self, levels: dict[str, int], start: dict[str, int]) -> float:
        """Of one solve of every box, or 0 if none has been timed there."""
        with self._lock:
            timed = self._times.items()
            return sum(median(own) for (at, _), own in timed if own and start | dict(at) == levels)

    def reserve(self, tasks: int) -> float:
        """A fair part of what is left, for one of this many tasks in other processes."""
        with self._lock:
            part = math.ceil((self.left - self.kept_back) / tasks) if self.capped else 0
            self.left -= part
        return part

    @contextmanager
    def granted(self, part: float) -> Iterator[list[Report]]:
        """On a worker, around a task. The list gets the report. Other tasks keep their parts."""
        with self._lock:
            self.left, self._granted = self.left + part, self._granted + part
        yield (reports := list[Report]())
        with self._lock:
            self._granted -= part
            unused = max(self.left - self._granted, 0) if self.capped else 0
            reports.append(Report(self.counts, dict(self._times), self.memory.unsent(), unused))
            self.left, self.counts, self._times = self.left - unused, Counter(), defaultdict(list)

    def add(self, report: Report) -> None:
        """It may come after the fit has stopped, and its solves are kept all the same."""
        with self._lock:
            self.left, self.counts = self.left + report.unused, self.counts + report.counts
        for key, seconds in report.times.items():
            self.timed(*key, *seconds)
        while report.solves:  # what an interrupt leaves of them is added by a second call
            source, solve = report.solves[0]
            self.memory.add(source, [solve])
            del report.solves[0]
        if self._closed:
            self.memory.close()

    def at_close(self, function: Callable[[], None]) -> None:
        with self._lock:
            self._closers.callback(function)

    def enter(self, context: AbstractContextManager[None]) -> None:
        """For as long as the fit lasts."""
        self._closers.enter_context(context)

    def close(self) -> None:
        """End the solvers' processes, and close their stores."""
        self._closed = True
        self._closers.close()
