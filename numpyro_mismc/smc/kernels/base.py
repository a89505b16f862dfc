"""What a kernel is: a Markov move of all particles that keeps reference^(1 - t) x target^t.

It works in the standard coordinates of `stage.metric`, a Gaussian fitted to the particles: `root`
turns standard normals into a displacement, `inverse_root` undoes that, `centre` is its mean, and
`whiten_gradient` carries a gradient over. `target.evaluate(z)` solves at the proposed rows of z.

`target.evaluate(z, power)` also gives the gradient of log(prior x L^power) at the finest corner.
With the temperature as the power, that is the target's own only for one level under the prior. It
may always serve as a drift, since `metropolis` uses the exact density. It can be NaN or infinite
where a solve fails. `langevin.py` cleans it, and makes a better drift of it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...arrays import Array, Rng
from ...errors import OptionError
from ...model.gaussian import Gaussian
from ...model.rescaling import Rescaling
from ...options import require_count, require_positive
from ..target import CoupledTarget, Particles

GRADIENT_SOLVES = 3.0  # the usual cost of a gradient in reverse mode


class Stage(NamedTuple):
    """One temperature, and the kernel's settings there."""

    temperature: float
    metric: Gaussian
    step_size: Any  # a number, or a column with one for each particle
    moves: int  # for "hmc", the most leapfrog steps in its one move
    rescaling: Rescaling = ()  # the coordinates that the metric is in
    depth: int = 0  # for "nuts", a limit on its trees that the pilot has tuned; 0 for none


class Move(NamedTuple):
    particles: Particles
    chances: Array  # of acceptance, for each particle
    divergences: int = 0
    solves: float = 1.0  # per particle; count GRADIENT_SOLVES for each gradient
    travel: Array | None = None  # particle x (position, jump, d jump / d log time) x coordinate
    scores: Array | None = None  # what the step size is tuned by, if not the chances

    @property
    def acceptance(self) -> float:
        return float(self.chances.mean())


class Tuning(NamedTuple):
    """How the step size is tuned: it grows while more than `acceptance` of the moves succeed."""

    acceptance: float
    first: float
    largest: float
    bounded: bool = False  # a larger step has no meaning, so the user's is refused too


@dataclass(frozen=True, kw_only=True)
class Kernel(ABC):
    """Options of every kernel. The pilot tunes what is left as None.

    Attributes:
        step_size: In units of the preconditioner's standard deviations.
        moves: Kernel steps at each temperature.
    """

    name: ClassVar[str]
    tuning: ClassVar[Tuning]
    needs_gradient: ClassVar[bool] = False  # a model with none is then refused
    # Whether `move` reuses `old.gradient`. That is None, or was taken at this temperature: by this
    # kernel, or in chains with the temperature as the power.
    keeps_gradient: ClassVar[bool] = False
    evaluations: ClassVar[float] = 1.0  # of the target or its gradient, in one move
    step_size: float | None = None
    moves: int | None = None

    def __post_init__(self) -> None:
        if (size := self.step_size) is not None:
            require_positive("step_size", size)
            if self.tuning.bounded and size > (most := self.tuning.largest):
                raise OptionError(f"`step_size` of {self.name} is at most {most:g}, not {size}.")
        if self.moves is not None:
            require_count("moves", self.moves)

    @abstractmethod
    def move(self, target: CoupledTarget, old: Particles, stage: Stage, rng: Rng) -> Move:
        """One step of every particle. `stage.step_size` may be a column, with one for each."""

    def retuned(self, stage: Stage, tried: Callable[[Stage], Move]) -> Stage:
        """Any settings but the step size, at a new temperature. `tried` makes a trial move."""
        return stage

    def moves_to_cross(self, width: float, step_size: float, size: int) -> float:
        """How many moves chains make between states, on a target `width` metric sds wide.

        The default suits a diffusion whose step does not shrink with the dimension, `size`.
        """
        return 2 * (width / step_size) ** 2

    @property
    def solves_each(self) -> float:
        """The cost of one of its `evaluations`."""
        return GRADIENT_SOLVES if self.needs_gradient else 1.0


def metropolis(old: Particles, new: Particles, correction: Any, stage: Stage, rng: Rng) -> Move:
    """Accept or refuse each proposal. `correction` is log q(old | new) - log q(new | old)."""
    log_ratio = new.log_density(stage.temperature) - old.log_density(stage.temperature) + correction
    chances = np.nan_to_num(np.exp(np.minimum(log_ratio, 0.0)))
    return Move(old.updated(rng.random(len(chances)) < chances, new), chances)


def half_square(v: Array) -> Array:
    return 0.5 * np.einsum("ij,ij->i", v, v)
