"""All that an emulator has to learn from, and its regressions on that."""

import math

import numpy as np

from ...arrays import Array, Rng
from ...emulator.box import Solved, TooFewSolves, learn_box
from ...emulator.regression import correlation
from ...emulator.scales import input_scale
from ...errors import MISMCError, OutOfSolves
from ...model.given import given, sensitivity
from ...model.opened import CannotEmulate
from .emulated import Emulated, window
from .followers import prior_draws
from .needs import most_telling
from .recalled import Recalled
from .solves import Batch, Solves, at_depths, without_gaps
from .tangents import Tangents

MOST_INPUTS = 256  # independent ones of a call; a metric has their number squared
MOST_DEPTH = 24  # levels; a first-order solver has gained seven digits by then
PRIOR_DRAWS = 2 * MOST_INPUTS  # that show the inputs' scales and their rank
BATCH_STEP = 8  # batches are multiples of this, whatever the executor, to fill its workers
LARGEST_BATCH = 256
LATEST = 64  # solves that show which outputs matter


def batch_size(wanted: float) -> int:
    return min(BATCH_STEP * math.ceil(wanted / BATCH_STEP), LARGEST_BATCH)


class Trainer:
    """It begins with a batch of solves that is spread over the prior."""

    def __init__(self, solves: Solves, draws: float, rng: Rng) -> None:
        """`draws` is as in `Budget.expect_to_learn`."""
        self.solves, self.rng, self.problem = solves, rng, solves.runner.problem
        self._ports, z = solves.ladder.ports, prior_draws(self.problem, PRIOR_DRAWS, rng)
        inputs = self._prior_inputs(z, ones := np.ones((1, self._ports[-1].outputs.stop)))
        self.batches = [Batch(z[:0], inputs[:0], dict.fromkeys(range(MOST_DEPTH + 1), ones[:0]))]
        self._spared = self.batches[:]
        self.take_spare()
        solves.budget.expect_to_learn(self.size, draws, range(1))
        count = batch_size(max(2 * self.size, 2 * BATCH_STEP))
        if solves.budget.points_left < BATCH_STEP:
            raise OutOfSolves
        if self.inherited(range(1)) >= count:  # which this seed may have solved already
            rows = self._spread_out(inputs, count + BATCH_STEP)[count:]
        else:
            rows = self._spread_out(inputs, int(min(count, solves.budget.points_left)))
        self.keep(solves.solve([(z[rows], [0])]))
        outputs = at_depths(self.batches, [0])[2][0]
        inputs = self._prior_inputs(z, outputs[np.isfinite(outputs).all(axis=1)])
        usable = np.isfinite(inputs).all(axis=1)
        self.prior, self.prior_cloud = z[usable], inputs[usable]
        self.tangents = Tangents(solves, [scale.basis.shape[1] for scale in self._scales])

    def keep(self, batches: list[Batch]) -> list[Batch]:
        self.batches += (new := [without_gaps(self.problem, own) for own in batches])
        return new

    def take_spare(self) -> None:
        self._spared += self.keep(self.solves.spare())

    def _prior_inputs(self, z: Array, outputs: Array) -> Array:
        """Set the inputs' scales. Those of a box that feeds on another rest on these outputs."""
        inputs = given(self.problem, z, np.resize(outputs, (len(z), outputs.shape[1]))).inputs
        finite = inputs[np.isfinite(inputs).all(axis=1)]
        if not len(outputs) or len(finite) < 2:
            raise CannotEmulate("nearly every solve failed")
        self._scales = [input_scale(finite[:, port.inputs]) for port in self._ports]
        self.size = max(scale.basis.shape[1] for scale in self._scales)
        if self.size > MOST_INPUTS:
            raise CannotEmulate(f"a black box has more than {MOST_INPUTS} independent inputs")
        self._recalled = Recalled(self.solves, self._scales, finite)
        return inputs

    def _spread_out(self, inputs: Array, count: int) -> Array:
        """Rows that cover the prior more evenly than chance would."""
        parts = zip(self._scales, self._ports, strict=True)
        points = np.nan_to_num(np.hstack([scale(inputs[:, port.inputs]) for scale, port in parts]))
        points /= 2 * math.sqrt(points.shape[1])  # a kernel as long as the prior is wide
        return most_telling(correlation(points, points), np.ones(len(points)), count)

    def count(self, depths: range) -> int:
        """Of the points that this fit has solved at all of these."""
        return len(at_depths(self.batches, depths)[0]) - len(at_depths(self._spared, depths)[0])

    def inherited(self, depths: range) -> int:
        """Of those that earlier fits have, by the checkpoint and the stores."""
        return max(len(at_depths(self._spared, depths)[0]), self._recalled.count(depths))

    def latest(self, depth: int) -> tuple[Array, Array]:
        """Some points and their outputs."""
        z, _, outputs = at_depths(self.batches, [depth])
        return z[-LATEST:], outputs[0, -LATEST:]

    def trained(
        self,
        depths: range,
        cloud: Array,
        latest: tuple[Array, Array],
        precision: Array,
        old: Emulated | None,
    ) -> Emulated:
        """`cloud` holds the calls' inputs, and `precision` is 1 over each quantity's scale."""
        windows, (z, outputs) = [window(depths, k) for k in range(len(depths))], latest
        solved = [at_depths(self.batches, own) for own in windows]
        factors = precision * self.rng.standard_normal((len(z), len(precision)))
        slopes, boxes = sensitivity(self.problem, z, outputs, factors), []
        outlook = self.solves.ladder.outlook(depths)
        for call, port in enumerate(self._ports):
            own = [
                Solved(inputs[:, port.inputs], values[..., port.outputs], np.zeros(len(inputs)))
                for _, inputs, values in solved
            ]
            own = [self._recalled.added_to(s, call, w) for s, w in zip(own, windows, strict=True)]
            own[0] = self.tangents.added_to(own[0], call, depths[0])
            latest = outputs[:, port.outputs], slopes[:, port.outputs]
            arguments = self._scales[call], cloud[:, port.inputs], own, latest, outlook
            try:
                boxes.append(learn_box(*arguments, old and old.boxes[call], self.rng))
            except TooFewSolves as error:
                raise self._blame(depths, depths[error.args[0]]) from None
        return Emulated(self.problem, tuple(boxes), depths)

    def _blame(self, depths: range, depth: int) -> Exception:
        solves = self.solves
        if depth == depths[0] or solves.failures[depth] < solves.attempts[depth]:
            return CannotEmulate("nearly every solve failed")
        return MISMCError(
            f"Every solve failed at {self.problem.describe(solves.ladder.level(depth))}, where "
            f"other levels work.{solves.raised.get(depth, '')} If the solver cannot go this far, "
            "set `finest` in mismc.level."
        )
