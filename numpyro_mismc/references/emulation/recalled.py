"""The solves of earlier fits, from the black boxes' stores, as examples to learn from.

They may have had another prior or other data, so they have inputs and outputs but no latents.
"""

import numpy as np

from ...arrays import Array, Level
from ...emulator.box import Solved
from ...emulator.scales import InputScale, spanned
from ...execution.runner import Runner
from ...execution.stores import confirm_stores
from .emulated import Layer

MOST_RECALLED, MOST_BYTES = 20_000, 2**28  # of one call at one level: the newest
Examples = dict[bytes, Array]  # outputs by inputs


class Recalled:
    """`prior` holds the inputs of all calls, at draws of the prior."""

    def __init__(self, runner: Runner, scales: list[InputScale], prior: Array) -> None:
        self._runner, self._scales, self._prior = runner, scales, prior
        self._loaded: dict[tuple[int, Level], Examples] = {}

    def _load(self, call: int, level: Level) -> Examples:
        ledger = self._runner.problem.model.ledger
        port = self._runner.problem.at(level).opened.ports[call]
        if not port.call.box.store:
            return {}
        confirm_stores(self._runner, level)
        source = port.call.source
        if len(port.input_shape) > 1 or not ledger.memory.believes(source):  # the first is a vmap
            return {}
        assert source.store
        width = 8 * (port.input_shape[0] + port.output_shape[0])
        most = min(MOST_RECALLED, MOST_BYTES // width)
        inputs, outputs, seconds = ledger.memory.store(source.store).worked(source.kind, most)
        port.call.timed(*seconds[np.isfinite(seconds)][::-1])
        usable = spanned(self._scales[call], self._prior[:, port.inputs], inputs)
        usable &= np.isfinite(outputs).all(axis=1)
        return {x.tobytes(): y for x, y in zip(inputs[usable], outputs[usable], strict=True)}

    def _at(self, call: int, level: Level) -> Examples:
        if (call, level) not in self._loaded:
            self._loaded[call, level] = self._load(call, level)
        return self._loaded[call, level]

    def _shared(self, call: int, layer: Layer) -> list[bytes]:
        top, *others = (self._at(call, level) for level in reversed(layer))
        shared = (key for key in top if all(key in own for own in others))
        return sorted(shared)  # as their order in the store depends on which worker was quicker

    def count(self, layer: Layer) -> int:
        """Of the points that every call has at all of these."""
        return min(len(self._shared(call, layer)) for call in range(len(self._scales)))

    def added_to(self, solved: Solved, call: int, layer: Layer) -> Solved:
        """A point that this fit has asked for again comes once."""
        own = {row.tobytes() for row in solved.inputs}
        if not (keys := [key for key in self._shared(call, layer) if key not in own]):
            return solved
        outputs = [[self._at(call, level)[key] for key in keys] for level in layer]
        return Solved(
            np.vstack([*map(np.frombuffer, keys), solved.inputs]),
            np.concatenate([outputs, solved.outputs], axis=1),
            np.append(np.zeros(len(keys)), solved.touching),
        )
