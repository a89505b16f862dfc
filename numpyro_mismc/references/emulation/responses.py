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
from .tangents import FEWEST_PLAIN

LEAST_VARIANCE = 1e-4  # of a response; a solver that is so nearly linear needs no gain
USUAL_TILT = 0.1  # that a gain gives a posterior, in its sds: that of the fields in benchmarks/


class Responses:
    def __init__(self, solves: Solves) -> None:
        self._solves, self._noted = solves, dict[tuple[int, bytes], Array]()
        self._information = list[float]()  # of each solve about the gain, in order
        self._directions = 0.0  # that the data inform

    @property
    def signal(self) -> float:
        """The square of the usual tilt, over the variance with which the solves measure one."""
        information = sum(self._information[-MOST_SOLVES:])
        return information and information * (USUAL_TILT / self._directions) ** 2

    def error(self, emulated: Emulated) -> float:
        """Of the tilt that its gain gives the posterior, in sds."""
        lines = (box.function.layers[0] for box in emulated.boxes)
        trust = max(own.trust.item() for own in lines if isinstance(own, Gained))
        return USUAL_TILT * ((trust / self.signal) ** 0.5 if trust and self.signal else 1)

    def note(self, emulated: Emulated, cloud: Points, temperature: float) -> None:
        """Those points of the chains' cloud that have just been solved."""
        z, (outputs,) = self._solves.examples((emulated.base,))
        solved = {row.tobytes(): own for row, own in zip(z, outputs, strict=True)}
        keys, values = [row.tobytes() for row in cloud.z], cloud.values
        if len(rows := [k for k, key in enumerate(keys) if key in solved]) < FEWEST_PLAIN:
            return
        at = emulated.problem, emulated.base, cloud.z
        slopes = or_zero(sensitivity(*at, values.outputs, 0 * values.quantities))
        pulls = temperature * (slopes.mean(axis=0) - slopes)[rows]
        predicted = emulated.outputs_at(cloud, emulated.base)
        errors = or_zero(np.array([solved[keys[k]] for k in rows]) - predicted[rows])
        expected = or_zero(pulls * (predicted - predicted.mean(axis=0))[rows])
        if not expected.sum() > 0:  # as under a likelihood that is flat between its walls
            return
        excess = pulls * (errors - errors.mean(axis=0))
        # An excess that the whole batch shares is an error of that emulator's slopes, and no gain.
        excess -= expected * excess.sum() / expected.sum()
        self._directions = expected.sum() / len(rows)
        # Batches count by their precision, and a tempered one for less, as it lies elsewhere.
        weight = temperature * self._directions / (excess.sum(axis=1).var() + LEAST_VARIANCE)
        self._information += [weight * self._directions] * len(rows)
        both, inputs = weight * np.stack([excess, expected], -1), emulated.scaled_inputs(cloud)
        for call, (box, port) in enumerate(emulated.calls):
            if isinstance(first := box.function.layers[0], Gained):
                table = both[:, port.outputs].reshape(len(rows), port.rows, -1, 2).sum(axis=2)
                known = first.trust * first.log_gain(inputs[call]).reshape(len(keys), port.rows)
                table[..., 0] += table[..., 1] * (known - known.mean())[rows]
                self._noted |= {(call, keys[k]): own for k, own in zip(rows, table, strict=True)}

    def of(self, call: int, rows: int, z: Array, count: int) -> Array:
        """For the last of `count` solves, which are those at z; zeros for any others."""
        none = np.zeros((rows, 2))
        own = [self._noted.get((call, row.tobytes()), none) for row in z]
        return np.vstack([np.zeros((count - rows * len(z), 2)), *own])
