"""How `max_time` is shared out between the first answer, the rounds and the draws."""

import math
import time
from typing import NamedTuple

# A call may be back 3 s or 15% late, whichever is more. Most of that goes to a first answer or to
# the draws if they need it, and the rest is for the solve under way and for building the result.
GRACE_SECONDS, GRACE_SHARE = 2.0, 0.1
DRAWS_SHARE = 0.15  # of the limit, at most
ROUND_SHARE = 0.6  # of the time left, as a round that overruns is lost whole
LAST_SHARE = 0.02  # of the limit; with less left, no round is begun
EMULATOR_SHARE = 0.3  # of the time left
EMULATOR_SECONDS = 120.0  # that are enough to sample one roughly
AFTER_INTERRUPT = 1.0  # seconds for the draws


class TimeLimit(NamedTuple):
    began: float
    seconds: float = math.inf

    @property
    def soft(self) -> float:
        """Past this, nothing is done that an answer can do without."""
        return self.began + self.seconds

    @property
    def hard(self) -> float:
        return self.soft + max(GRACE_SECONDS, GRACE_SHARE * self.seconds)

    @property
    def for_learning(self) -> float:
        """When an emulator must stop learning, for there to be time to sample it."""
        return self.soft - min(EMULATOR_SHARE * self.seconds, EMULATOR_SECONDS)

    def for_emulator(self) -> "TimeLimit":
        """For the run on an emulator, which must leave time to correct it."""
        now = time.monotonic()
        return TimeLimit(now, EMULATOR_SHARE * max(self.soft - now, 0.0))

    def for_rounds(self, draws: float) -> float:
        """When the rounds must end, if the draws are predicted to take this long."""
        return self.soft - min(draws, DRAWS_SHARE * self.seconds)

    def next_round(self, draws: float) -> float:
        """The seconds that the next round should aim at; 0 if there should be none."""
        left = self.for_rounds(draws) - time.monotonic()
        return ROUND_SHARE * left if left > LAST_SHARE * self.seconds else 0.0
