"""Say what a fit is doing, from its first second: on a terminal, in a notebook, or in a log."""

import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm  # not tqdm.auto, which warns in a notebook without ipywidgets

from ..errors import MISMCWarning

LIVE_INTERVAL = 0.25  # seconds between updates of a bar
FILE_INTERVAL = 10.0  # and between lines, when the output is not a terminal
SETTLING = 1.5  # seconds of a stage that are mostly compilation, and would predict too long a wait
LONG_RUN = 6 * 3600.0  # seconds, from which a prediction is also a warning
FADE = 4  # factor by which earlier timings count less in each round


def duration(seconds: float) -> str:
    for unit, length in (("years", 365 * 86400), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"


class Speed:
    """How fast counted cost turns into seconds."""

    def __init__(self) -> None:
        self._cost, self._seconds, self._mark = 0.0, 0.0, time.monotonic()

    def seconds(self, cost: float) -> float | None:
        return cost * self._seconds / self._cost if self._cost else None

    def add(self, cost: float, computed: bool) -> None:
        now = time.monotonic()
        if computed:
            self._cost, self._seconds = self._cost + cost, self._seconds + now - self._mark
        self._mark = now

    def fade(self) -> None:
        """Let what has been timed so far count for less, as it included compilation."""
        self._cost, self._seconds = self._cost / FADE, self._seconds / FADE
        self._mark = time.monotonic()


class Progress:
    """What a fit has done and has still to do, in counted cost."""

    def __init__(self) -> None:
        self.done, self.total, self.next_answer, self.solves, self.level = 0.0, 0.0, 0.0, 0, ""
        self.stage, self.speed, self.time_limit = "tracing", Speed(), float("inf")
        self._began = self._stage_began = time.monotonic()
        self.shows_solves, self.note = False, ""
        self._may_warn: bool | None = False  # None once it has

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def left(self) -> float | None:
        """Seconds that the work expected so far should still take, once that can be told."""
        if time.monotonic() - self._stage_began < SETTLING or self.done >= self.total:
            return None
        return self.speed.seconds(self.total - self.done)

    @property
    def solves_left(self) -> float:
        return self.solves * (self.total / self.done - 1) if self.done else 0.0

    def phase(self, name: str) -> None:
        self.stage, self._stage_began = name, time.monotonic()
        self.total, self.level = self.done, ""

    def expect(self, remaining: float, firm: bool, to_answer: float) -> None:
        """Begin a round, or a part of the pilot, with this much cost still to come, of which
        `to_answer` comes before the next estimate.

        A prediction is `firm` enough to warn by if compilation is little of what has been timed.
        """
        self.total, self.next_answer = self.done + remaining, self.done + to_answer
        self._may_warn = None if self._may_warn is None else firm
        self.speed.fade()

    def advance(self, cost: float, computed: bool = True) -> None:
        self.done += cost
        self.speed.add(cost, computed)
        long = min(left := self.left or 0.0, self.time_limit) > LONG_RUN
        if long and self._may_warn:
            self._may_warn, advice = None, "Loosen `tol`, or set `max_time` or `checkpoint`."
            message = f"This fit is predicted to take about {duration(left)}. {advice}"
            warnings.warn(message, MISMCWarning, stacklevel=2)

    def count(self, solves: int, level: str) -> None:
        self.solves, self.level = self.solves + solves, level

    @property
    def share(self) -> float:
        """That is done."""
        return self.done / self.total if self.total > self.done else 0.0

    def text(self) -> str:
        where = f" at {self.level}" if self.level else ""
        solves = f"{self.solves:,} solves{self.note}"
        text = f"mismc: {self.stage}{where}, {solves}, {duration(self.elapsed)}"
        if (left := self.left) is None:
            return text
        if self.stage == "pilot":
            text += f", at least {duration(left)} left"
        else:
            text += f", {self.share:.0%} done, about {duration(left)} left"
        if self.shows_solves:
            text += f" ({float(f'{self.solves_left:.2g}'):,.0f} solves)"
        allowed = max(self.time_limit - self.elapsed, 0)
        return f"{text}, but {duration(allowed)} of max_time" if left > allowed else text


@contextmanager
def shown(progress: Progress) -> Iterator[None]:
    """A thread of its own shows it, so that no solve or compilation can keep it silent."""
    live, closed = sys.stderr.isatty() or "ipykernel" in sys.modules, threading.Event()
    bar = tqdm(total=1.0, bar_format="{bar:20} {desc}", disable=not live)
    told, printed = set[tuple[str, bool]](), 0.0

    def show() -> None:
        nonlocal printed
        news = (
            progress.stage + progress.note,
            progress.left is not None,
        )  # a log gets a first prediction at once
        if live:
            bar.n = 1.0 if progress.stage == "done" else progress.share
            bar.set_description_str(progress.text())
        elif news not in told or progress.elapsed - printed >= FILE_INTERVAL:
            printed = progress.elapsed
            print(progress.text(), file=sys.stderr, flush=True)
        told.add(news)

    def tick() -> None:
        while not closed.wait(LIVE_INTERVAL):
            show()

    show()
    (ticker := threading.Thread(target=tick, name="mismc-progress", daemon=True)).start()
    try:
        yield
    finally:
        closed.set()
        ticker.join()
        show()
        bar.close()
