"""An emulator's own answer, where no weights can correct it: measure its bias, and judge it."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..arrays import Array, Level, shifted
from ..emulator.box import FEWEST_POINTS
from ..errors import OutOfSolves
from ..execution.runner import OutOfTime
from ..references.emulation.bias import measured
from ..references.emulation.draws import DrawingSampler
from ..references.emulation.errors import solves_needed
from .learning import Learner
from .many_inputs import growing_axes, true_steps, worst_layers

# A linear emulator's answer is first tried after this many solves for each effective draw that is
# wanted. The fields in benchmarks/ then have an error of about 0.1 at the loosest `tol`.
LINEAR_SOLVES = 2.0
MEASURING = 24  # fresh solves, which give the bias to about 15%


class OwnAnswer:
    def __init__(self, draws: float) -> None:
        self.enough = LINEAR_SOLVES * draws  # solves to learn from; infinite once it is final
        self.steps = dict[int, Array]()  # of the outputs, in the directions that it cannot learn

    def large_steps(self, learner: Learner) -> Iterator[Level]:
        """Measure the step in each such direction, and give the levels that matter."""
        for axis in set(growing_axes(learner)) - set(self.steps):
            self.steps[axis], large = true_steps(learner, finer := shifted(learner.top, axis))
            if large:
                yield finer

    def measure(self, learner: Learner, sampler: DrawingSampler) -> None:
        """The bias stays infinite unless every direction's step is known, and solves are left."""
        count, top = int(min(MEASURING, learner.points_left)), learner.top
        unlearned = [k for k in learner.problem.refinements(top) if top[k] == learner.base[k]]
        if count >= FEWEST_POINTS and set(unlearned) <= set(self.steps):
            with suppress(OutOfTime, OutOfSolves):
                sampler.measured = measured(sampler, count, (self.steps[k] for k in unlearned))

    def wants_more(self, learner: Learner, sampler: DrawingSampler) -> bool:
        """Whether its bias is over the tolerance, and more solves could lower that."""
        bias = np.asarray(sampler.measured.bias)
        if not (np.isfinite(bias).all() and self.enough < math.inf and worst_layers(learner)):
            return False
        squares = sampler.groups.mean_square(bias)[1:]
        if (excess := solves_needed(squares, sampler.emulation.tolerances[1:])) > 1:
            self.enough *= max(excess, 2)
        return excess > 1
