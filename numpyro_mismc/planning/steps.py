"""What the pilot's loop asks of a stand-in: a level of the model, or an emulator."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ..execution.budget import TimeLimit
from ..execution.checkpoint import Checkpoint
from ..references.base import Fit
from .plan import Plan


class Options(NamedTuple):
    checkpoint: Checkpoint = Checkpoint()
    limit: TimeLimit = TimeLimit()  # past which the probes that a plan can do without are left out
    spot_check: int | None = None  # its depth, as in `fit`
    emulate: bool = False


class Steps(ABC):
    """A population on a stand-in. A step that returns steps has changed either of them."""

    @abstractmethod
    def temper(self) -> None:
        """Toward the stand-in's posterior, as far as the stand-in can be trusted."""

    @abstractmethod
    def mend(self) -> "Steps | None":
        """Improve the stand-in, unless its weights to the true levels vary little."""

    @abstractmethod
    def search(self) -> "Steps | None":
        """Look for mass that the stand-in suppresses, which no weight could show."""

    @abstractmethod
    def reference(self) -> Fit | None:
        """Where islands are to start; None if that has shown the need for another pass."""

    @abstractmethod
    def confirmed(self, plan: Plan, fit: Fit) -> Plan | None:
        """The finished plan; None if its probes have shown the need for another pass."""

    def stopped(self, error: BaseException) -> Plan | None:
        """After a limit or Ctrl-C: give a plan, or None for a last pass, or raise the error."""
        raise error
