"""How strongly each solve's outputs follow the inputs that the data inform.

Over an emulator's posterior, the slopes s of log L fall as its outputs y rise. The mean of -s.y,
with both centred, is the number of directions that the data inform. With a true solve in the place
of y, it is that number times the solver's local gain. `emulator.linear` regresses this gain.

It holds only for points that were drawn from that very emulator, so each batch is noted at once.
"""

import numpy as np

from ...arrays import Array
from ...emulator.linear import MOST_SOLVES, Gained
from ...model.given import sensitivity
from .emulated import Emulated, Points
from .errors import or_zero
from .solves import Solves


class Responses:
    def __init__(self, solves: Solves) -> None:
        self._solves, self._noted, self._count = solves, dict[tuple[int, bytes], Array](), 0.0

    @property
    def count(self) -> float:
        """Of the solves that teach the gain. One from a tempered posterior counts for less."""
        return min(max(self._count, 1.0), MOST_SOLVES)

    def note(self, emulated: Emulated, cloud: Points, temperature: float) -> None:
        """Those points of the chains' cloud that have just been solved."""
        z, (outputs,) = self._solves.examples((emulated.base,))
        solved = {row.tobytes(): own for row, own in zip(z, outputs, strict=True)}
        keys, values = [row.tobytes() for row in cloud.z], cloud.values
        at = emulated.problem, emulated.base, cloud.z
        slopes = or_zero(sensitivity(*at, values.outputs, 0 * values.quantities))
        pulls = temperature * (slopes.mean(axis=0) - slopes)
        predicted = emulated.outputs_at(cloud, emulated.base)
        true = np.array([solved.get(key, own) for key, own in zip(keys, predicted, strict=True)])
        products = or_zero(pulls * (np.array([true, predicted]) - predicted.mean(axis=0)))
        rows = [k for k, key in enumerate(keys) if key in solved]
        self._count += temperature * len(rows)
        inputs = emulated.scaled_inputs(cloud)
        for call, (box, port) in enumerate(emulated.calls):
            if isinstance(first := box.function.layers[0], Gained):
                found, expected = (port.outputs_in(own).sum(axis=1) for own in products)
                plain = expected * np.exp(-first.log_gain(inputs[call])[:, 0])
                table = np.column_stack([found, plain]).reshape(len(keys), port.rows, 2)
                self._noted |= {(call, keys[k]): table[k] for k in rows}

    def of(self, call: int, rows: int, z: Array, count: int) -> Array:
        """For the last of `count` solves, which are those at z; zeros for any others."""
        none = np.zeros((rows, 2))
        own = [self._noted.get((call, row.tobytes()), none) for row in z]
        return np.vstack([np.zeros((count - rows * len(z), 2)), *own])
