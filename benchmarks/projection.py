"""Stop a fit whose own forecast runs past the patience of a study, and keep that forecast."""

import _thread
import contextlib
import re
import signal
from collections.abc import Iterator

SECONDS = {"s": 1, "min": 60, "h": 3600, "days": 86400}
LINE = re.compile(r"sampling.*, (\d+) (s|min), (\d+)% done, about ([\d,]+) (s|min|h|days) left")
AGREEING = 2  # lines of progress in a row, ten seconds apart, that must all run past it


class Forecast:
    """Stands for standard error, and reads the progress that a fit writes there."""

    def __init__(self, patience: float) -> None:
        self.patience, self.beyond, self.seconds = patience, 0, 0.0

    def write(self, text: str) -> None:
        if not (line := LINE.search(text)) or self.seconds:
            return
        total = int(line[1]) * SECONDS[line[2]] + int(line[4].replace(",", "")) * SECONDS[line[5]]
        self.beyond = self.beyond + 1 if total > self.patience else 0
        if self.beyond == AGREEING:
            self.seconds = total
            _thread.interrupt_main()  # the fit then returns what it has

    def flush(self) -> None:
        pass

    def isatty(self) -> bool:
        return False


@contextlib.contextmanager
def stopping_past(patience: float) -> Iterator[Forecast]:
    """Its `seconds` is the projected time if the fit inside was stopped, and otherwise 0."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # which a background job lacks
    with contextlib.redirect_stderr(forecast := Forecast(patience)):  # type: ignore[type-var]
        try:
            yield forecast
        except KeyboardInterrupt:  # before there was any answer
            if not forecast.seconds:
                raise
