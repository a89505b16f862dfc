"""One progress bar, measured in predicted cost."""

import sys
import time

from tqdm import tqdm  # not tqdm.auto, which warns in a notebook without ipywidgets

FILE_INTERVAL = 10.0  # seconds between lines when the output is not a terminal


def duration(seconds: float) -> str:
    for unit, length in (("years", 365 * 86400), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"


class Progress:
    """Also the fit's clock: it knows how fast counted cost turns into seconds."""

    def __init__(self, show: bool) -> None:
        self.done, self.total = 0.0, 0.0
        self._timed_cost, self._timed_seconds, self._mark = 0.0, 0.0, time.monotonic()
        self._began, self._phase = self._mark, ""
        self._steady, self._sampling_since = False, self._mark
        self._printed = -FILE_INTERVAL
        live = show and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._lines = show and not live
        self._bar = tqdm(total=1.0, bar_format="{bar:20} {desc}") if live else None

    def seconds(self, cost: float) -> float | None:
        """How long this much work should take, once there is something to go by."""
        return cost * self._timed_seconds / self._timed_cost if self._timed_cost else None

    def phase(self, name: str) -> None:
        self._phase, self._sampling_since = name, time.monotonic()
        self._show(True)

    def expect(self, remaining: float) -> None:
        """Begin a round. Earlier rounds fade from the speed, as they included compilation."""
        self.total, self._mark = self.done + remaining, time.monotonic()
        self._timed_cost /= 4
        self._timed_seconds /= 4
        self._show(False)

    def advance(self, cost: float, computed: bool = True) -> None:
        now = time.monotonic()
        self.done += cost
        if computed:
            self._timed_cost += cost
            self._timed_seconds += now - self._mark
        self._mark = now
        # The first batches are mostly compilation, and would predict far too long a wait.
        first = not self._steady and now - self._sampling_since > 1.5 and self._phase == "sampling"
        self._steady |= first
        self._show(first)

    def _show(self, force: bool) -> None:
        elapsed = time.monotonic() - self._began
        if not force and elapsed - self._printed < (FILE_INTERVAL if self._lines else 0.1):
            return
        share = min(self.done / self.total, 1.0) if self.total else 0.0
        text = f"mismc: {self._phase}, {duration(elapsed)}"
        if self._phase == "sampling":
            left = self.seconds(max(self.total - self.done, 0.0))
            if left is not None and self._steady:
                text += f", {share:.0%} done, about {duration(left)} left"
        self._printed = elapsed
        if self._bar is not None:
            self._bar.n = 1.0 if self._phase == "done" else share
            self._bar.set_description_str(text)
        elif self._lines:
            print(text, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
