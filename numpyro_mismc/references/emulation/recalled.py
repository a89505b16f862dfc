"""The solves of earlier fits, from the stores and the checkpoint, as examples to learn from.

They may have had another prior or other data, so they have inputs and outputs but no latents.
"""

from collections.abc import Hashable

import numpy as np

from ...arrays import Array, Level
from ...emulator.box import Solved
from ...emulator.scales import InputScale, spanned
from ...execution.runner import Runner
from ...execution.stores import confirm_stores
from ...model.opened import Port
from ...solvers.store import Kind, Store
from .emulated import Layer
from .solves import shared_keys

MOST_RECALLED, MOST_BYTES = 20_000, 2**28  # of one call at one level: the newest
Examples = dict[bytes, Array]  # outputs by inputs


class Recalled:
    """`prior` holds the inputs of all calls, at draws of the prior."""

    def __init__(self, runner: Runner, scales: list[InputScale], prior: Array) -> None:
        self._runner, self._scales, self._prior = runner, scales, prior
        self._loaded: dict[Hashable, Examples] = {}

    def _load(self, port: Port, level: Level, store: Store, kind: Kind) -> Examples:
        confirm_stores(self._runner, level)
        if (store, kind) not in self._runner.problem.model.ledger.memory.believed:
            return {}
        most = min(MOST_RECALLED, MOST_BYTES // (8 * (kind.inputs.size + kind.outputs.size)))
        inputs, outputs, seconds = store.worked(kind, most)
        port.call.timed(*seconds[np.isfinite(seconds)][::-1])
        scale = self._scales[self._runner.problem.at(level).opened.ports.index(port)]
        usable = spanned(scale, port.inputs_in(self._prior), inputs)[:, port.shares > 0].all(axis=1)
        usable &= np.isfinite(outputs).all(axis=1)
        store.taught |= bool(usable.any())
        return {x.tobytes(): y for x, y in zip(inputs[usable], outputs[usable], strict=True)}

    def _at(self, call: int, level: Level) -> Examples:
        problem, found = self._runner.problem, dict[bytes, Array]()
        port = problem.at(level).opened.ports[call]
        for store, kind in problem.model.ledger.memory.stores(port.call.source):
            if (key := (call, level, store, store.earlier)) not in self._loaded:
                self._loaded[key] = self._load(port, level, store, kind)
            found |= self._loaded[key]
        return found

    def _shared(self, call: int, layer: Layer) -> list[bytes]:
        """Sorted, as their order in the store depends on which worker was quicker."""
        return sorted(shared_keys([self._at(call, level) for level in layer]))

    def count(self, layer: Layer) -> int:
        """Of the points that every call has at all of these."""
        ports = self._runner.problem.at(layer[0]).opened.ports
        return min(len(self._shared(k, layer)) // own.rows for k, own in enumerate(ports))

    def added_to(self, solved: Solved, call: int, layer: Layer) -> Solved:
        """A point that this fit has asked for again comes once."""
        own = {row.tobytes() for row in solved.inputs}
        if not (keys := [key for key in self._shared(call, layer) if key not in own]):
            return solved
        outputs = [list(map(self._at(call, level).__getitem__, keys)) for level in layer]
        return Solved(
            np.vstack([*map(np.frombuffer, keys), solved.inputs]),
            np.concatenate([outputs, solved.outputs], axis=1),
            np.append(np.zeros(len(keys)), solved.touching),
        )
