"""Gather all that an emulator has to learn from, and fit its regressions to that."""

import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Level, Rng
from ...emulator.box import FEWEST_POINTS, Solved, errors_compared, learn_box
from ...emulator.design import most_telling
from ...emulator.linear import learn_wide_box, most_solves
from ...emulator.regression import correlation
from ...emulator.scales import MOST_INPUTS, input_scale, without_sentinels
from ...model.extrapolation import Extrapolation
from ...model.given import CHUNK, Given, inputs_of, outputs_read, sensitivity
from .emulated import Emulated, Layer
from .recalled import Recalled
from .responses import Responses
from .solves import Solves
from .tangents import Tangents

# A kernel takes about this many solves for each input. With fewer allowed, a call that has more
# than FEW_INPUTS is learned as a linear function.
PER_INPUT, FEW_INPUTS = 20, 32
WIDE_SIZE = 24  # the inputs that such a call counts as, in the size of a batch
BATCH_STEP = 8  # batches are multiples of this, whatever the executor, to fill its workers
MOST_CLOUDS = 4  # rows of a call that each point adds to its cloud, on average
LARGEST_BATCH = 256  # after which a regression is worth fitting again


def batch_size(wanted: float) -> int:
    return min(BATCH_STEP * math.ceil(wanted / BATCH_STEP), LARGEST_BATCH)


class Trainer:
    """For emulators of the levels that are `alike` to `base`."""

    def __init__(self, solves: Solves, base: Level, rng: Rng) -> None:
        self.solves, self.base, self.rng, self.problem = solves, base, rng, solves.problem
        self._ports = self.problem.at(base).opened.ports
        self.responses = Responses(solves)
        self.prior = self.problem.prior_draws(base, 2 * MOST_INPUTS, rng)
        # The outputs that the likelihood reads, of which alone a wild value marks a failure.
        self._read = np.zeros(self._ports[-1].outputs.stop, bool)
        self.set_scales(np.ones((1, self._ports[-1].outputs.stop)))

    def set_scales(self, outputs: Array) -> None:
        """Those of the inputs, from the prior. A box that feeds on another gets these outputs."""
        outputs = np.resize(outputs, (len(self.prior), outputs.shape[1]))
        inputs = inputs_of(self.problem, self.base, self.prior, outputs, CHUNK)
        usable = np.isfinite(inputs).all(axis=1)
        self.prior_inputs = inputs[usable] if usable.sum() > 1 else np.nan_to_num(inputs)
        most = int(np.clip(self.problem.model.ledger.most / PER_INPUT, FEW_INPUTS, MOST_INPUTS))
        self._scales = [
            input_scale(port.inputs_in(self.prior_inputs), port.shares, most)
            for port in self._ports
        ]
        ranks = [WIDE_SIZE if own.wide else own.basis.shape[1] for own in self._scales]
        self.size, self.wide = max(ranks), any(own.wide for own in self._scales)
        self.tangents = Tangents(self.solves, self.base, ranks, self.wide)
        self._recalled = Recalled(self.solves.runner, self._scales, self.prior_inputs)

    def spread_out(self, z: Array, count: int) -> Array:
        """Some of these points, which cover them more evenly than chance would."""
        outputs = np.ones((len(z), self._ports[-1].outputs.stop))
        inputs = inputs_of(self.problem, self.base, z, outputs, CHUNK)
        parts = zip(self._scales, self._ports, strict=True)
        scaled = [scale(port.inputs_in(inputs)).reshape(len(z), -1) for scale, port in parts]
        points = np.nan_to_num(np.hstack(scaled))
        points /= 2 * math.sqrt(points.shape[1])  # a kernel as long as the prior is wide
        return z[most_telling(correlation(points, points), np.ones(len(z)), count)]

    @property
    def most_linear(self) -> int:
        """The solves that a layer can learn from, if it is linear."""
        return most_solves(max(len(own.centre) for own in self._scales))

    def own(self, layer: Layer) -> int:
        """The points that this fit has solved for a layer."""
        return self.solves.count(layer)

    def inherited(self, layer: Layer) -> int:
        """Those that earlier fits have, by the checkpoint and the stores."""
        return self._recalled.count(layer)

    def can_learn(self, layer: Layer) -> bool:
        """Whether enough of its solves have worked."""
        worked = np.isfinite(self.solves.examples(layer)[1]).all(axis=(0, 2)).sum()
        return worked + self._recalled.count(layer) >= FEWEST_POINTS

    def _solved(self, layer: Layer) -> list[Solved]:
        """By call."""
        found, tables = [], {}
        for read in {port.read for port in self._ports}:
            z, outputs = self.solves.examples(layer, forecasts=not read)
            tables[read] = inputs_of(self.problem, self.base, z, outputs[0]), outputs
        for call, port in enumerate(self._ports):
            inputs, outputs = port.inputs_in(tables[port.read][0]), tables[port.read][1]
            own = Solved(inputs, np.array([*map(port.outputs_in, outputs)]), np.zeros(len(inputs)))
            own = self._recalled.added_to(own, call, layer)
            cleaned = np.array([*map(without_sentinels, own.outputs)])
            own = own._replace(
                outputs=np.where(port.outputs_in(self._read).any(axis=0), cleaned, own.outputs)
            )
            found.append(own if len(layer) > 1 else self.tangents.added_to(own, call))
        return found

    def trained(
        self,
        layers: Sequence[Layer],
        cloud: Array,
        typical: tuple[Array, Given],
        precision: Array,
        old: Emulated | None,
    ) -> Emulated:
        """Accurate around `cloud`, which holds the calls' inputs.

        Some `typical` points and their values show which outputs matter. `precision` is 1 over each
        quantity's scale.
        """
        z, values = typical
        self._read |= outputs_read(self.problem, self.base, z, values)
        solved = {layer: self._solved(layer) for layer in layers}
        factors = precision * self.rng.standard_normal((len(z), len(precision)))
        slopes, boxes = sensitivity(self.problem, self.base, z, values.outputs, factors), []
        for call, port in enumerate(self._ports):
            own = {layer: by_call[call] for layer, by_call in solved.items()}
            effects = port.outputs_in(values.outputs), port.outputs_in(slopes)
            around = self.rng.permutation(port.inputs_in(cloud))[: MOST_CLOUDS * len(cloud)]
            arguments = self._scales[call], around, own, effects
            if self._scales[call].wide:
                points = self.solves.examples(layers[0], forecasts=not port.read)[0]
                responses = self.responses.of(call, port.rows, points, len(own[layers[0]].inputs))
                derived = self.tangents.latest[call], responses, self.responses.signal
                boxes.append(learn_wide_box(self._scales[call], own, effects, *derived))
            else:
                boxes.append(learn_box(*arguments, old and old.boxes[call], self.rng))
        rule = old.rule if old else Extrapolation(self.base, (0.0,) * len(self.base), ())
        return Emulated(self.problem, tuple(boxes), rule)

    def errors_compared(self, emulated: Emulated, layer: Layer) -> Array:
        """See `emulator.box.errors_compared`."""
        pairs = zip(emulated.boxes, self._solved(layer), strict=True)
        return np.linalg.norm([errors_compared(box, layer, own) for box, own in pairs], axis=0)
