"""What the user asked for: a tolerance or a budget, and perhaps a time limit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array
from .errors import OptionError
from .model.problem import Problem
from .options import Method, require_count, require_positive
from .smc.island_stats import Groups
from .smc.kernels.base import Kernel

DEFAULT_TOL = 0.02  # of a posterior sd, as from 2,500 independent draws
# The ratio's error bar is a linearisation, which needs a denominator known to a few percent.
EVIDENCE_TOL = 0.05


@dataclass(frozen=True)
class Goal:
    tol: float | Mapping[str, float] | None = None
    num_particles: int | None = None
    max_time: float | None = None
    quantiles: Mapping[str, Any] = field(default_factory=dict)
    exceedance: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.tol, Mapping):
            if not self.tol:
                raise OptionError("`tol` is an empty dict. Name a quantity, or give one number.")
            for name, value in self.tol.items():
                require_positive(f"tol[{name!r}]", value)
        elif self.tol is not None:
            require_positive("tol", self.tol)
        if self.num_particles is not None:
            require_count("num_particles", self.num_particles, least=2)
            if self.tol is not None:
                raise OptionError("Give `tol` or `num_particles`, not both.")
        if self.max_time is not None:
            require_positive("max_time", self.max_time)
        for option, low, high in (("quantiles", 0, 1), ("exceedance", -np.inf, np.inf)):
            given = getattr(self, option)
            try:
                tidy = {name: np.unique(np.asarray(v, float)) for name, v in given.items()}
            except (AttributeError, TypeError, ValueError):
                tidy = {"": np.array([np.nan])}
            if not all(len(v) and ((low < v) & (v < high)).all() for v in tidy.values()):
                raise OptionError(
                    f"`{option}` must map site names to numbers between {low} and {high}, as in "
                    f"{{'phi': [0.05, 0.95]}}; got {given!r}."
                )
            object.__setattr__(self, option, tidy)

    @property
    def typical_draws(self) -> float:
        """Independent draws that would meet it, as far as can be told before the pilot."""
        share = DEFAULT_TOL if self.tol is None or isinstance(self.tol, Mapping) else self.tol
        return self.num_particles or min(share, EVIDENCE_TOL) ** -2

    def draws_needed(self, problem: Problem, variances: Array) -> float:
        """The same, once the posterior variances of the quantities are known."""
        groups = Groups(problem.quantities)
        sd = np.sqrt(groups.mean(np.append(1.0, variances)))
        return self.num_particles or float(np.nanmax(sd / self.tolerances(groups.names, sd)) ** 2)

    def check_names(self, problem: Problem) -> None:
        valid = [*problem.quantities.shapes, "log_evidence"]
        scalars = [name for name, shape in problem.quantities.shapes.items() if np.prod(shape) == 1]
        if unknown := [n for n in (*self.quantiles, *self.exceedance) if n not in scalars]:
            raise OptionError(
                f"`quantiles` and `exceedance` take the scalar sites {scalars}, not {unknown}. "
                "Record the element you need with numpyro.deterministic."
            )
        if isinstance(self.tol, Mapping) and (unknown := [n for n in self.tol if n not in valid]):
            raise OptionError(
                f"`tol` names {unknown}, but the valid names are {valid}. A site whose shape "
                "depends on the level has no estimate."
            )

    def tolerances(self, names: list[str], sd: Array) -> Array:
        """The target RMSE of each group, infinite where there is none."""
        if isinstance(self.tol, Mapping):
            targets = np.array([self.tol.get(name, np.inf) for name in names], float)
        else:
            targets = np.where(sd > 0, (self.tol or DEFAULT_TOL) * sd, np.inf)
            targets[0] = np.inf
        targets[0] = min(targets[0], EVIDENCE_TOL)
        return np.where(np.isfinite(sd), targets, np.inf)


class Settings(NamedTuple):
    """All that the user chose for one fit."""

    method: Method
    kernel: Kernel | None = None  # for "auto"
    goal: Goal = Goal()
    seed: int = 0
