"""What every stage of the pilot is given."""

from collections import Counter

from ..arrays import Rng, stream
from ..execution.runner import Runner
from ..goal import Settings
from ..model.extrapolation import Extrapolation


class Context:
    def __init__(self, runner: Runner, settings: Settings) -> None:
        self.runner, self.problem, self.settings = runner, runner.problem, settings
        self._asked = Counter[str]()

    def extrapolate(self, extrapolation: Extrapolation) -> None:
        """From now on, the levels above its floor are the extrapolated ones."""
        self.problem = self.problem.extrapolated(extrapolation)
        self.runner = self.runner.on(self.problem)

    def stream(self, stage: str) -> Rng:
        """A new one each time that a stage runs, so that no stage reshuffles another's numbers."""
        self._asked[stage] += 1
        return stream(self.settings.seed, stage, self._asked[stage])
