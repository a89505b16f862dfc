"""Stop a fit that has used up the patience of a study, and keep its own forecast of the rest."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

from numpyro_mismc.execution.progress import Progress

NEARLY_DONE = 0.3  # of its time so far; a fit with less than this to go may finish


@dataclass
class Forecast:
    seconds: float = 0.0  # of the whole fit, if it was stopped
    firm: bool = False  # whether a round has measured the variances that it rests on


@contextlib.contextmanager
def stopping_past(patience: float) -> Iterator[Forecast]:
    """The fit inside is interrupted, and so returns the answer of its last whole round."""
    forecast, expect, advance = Forecast(), Progress.expect, Progress.advance

    def expecting(progress: Progress, remaining: float, firm: bool, to_answer: float) -> None:
        forecast.firm = firm and progress.stage == "sampling" and not forecast.seconds
        expect(progress, remaining, firm, to_answer)

    def advancing(progress: Progress, *args: Any) -> None:
        advance(progress, *args)
        elapsed, left = progress.elapsed, progress.left or 0.0
        if forecast.firm and elapsed > patience and left > NEARLY_DONE * elapsed:
            forecast.seconds, forecast.firm = elapsed + left, False
            raise KeyboardInterrupt

    with patch.multiple(Progress, expect=expecting, advance=advancing):
        yield forecast
