"""The checkpoint format: every type of record that a file may hold.

A record is stored under its name here, with the fields of its class. A test holds those to the
stored sample, so a change to any of them needs a new version. A kernel is stored as the type
"Kernel", with its `name` and its public options, and a reference likewise as "Reference".
"""

import dataclasses
from typing import Any

from ..estimators.allocation import Allocation
from ..model.correction import Correction, Trend
from ..model.extrapolation import Extrapolation
from ..model.gaussian import Gaussian
from ..model.rescaling import Layer
from ..planning.discontinuities import Discontinuities
from ..planning.plan import Plan
from ..references import REFERENCES
from ..references.base import Doubts, Reference, Search
from ..references.chains.moves import Chains, Mode
from ..smc.conditional import Conditional
from ..smc.effort import Effort
from ..smc.island_stats import IslandStats
from ..smc.islands import Schedule
from ..smc.kernels import KERNELS
from ..smc.kernels.base import Kernel, Stage
from ..smc.kernels.hmc import HMC
from ..smc.mixture import Component, Mixture
from ..smc.target import TargetConfig, Term

FORMAT_VERSION = 8
RECORDS: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(Plan, TargetConfig, Discontinuities, Doubts, Search, Extrapolation, Schedule, Stage),
        *(Mixture, Component, Conditional, Gaussian),
        *(Chains, Mode, Layer, Correction, Trend),
        *(Allocation, Term, IslandStats, Effort),
    )
}


def to_record(value: Any) -> tuple[str, dict[str, Any]] | None:
    """The stored type and fields of a value, or None if it is no record."""
    if isinstance(value, Kernel | Reference):
        own = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return "Kernel" if isinstance(value, Kernel) else "Reference", {"name": value.name, **own}
    if type(value) not in RECORDS.values():
        return None
    return type(value).__name__, vars(value) if dataclasses.is_dataclass(value) else value._asdict()


def from_record(name: str, fields: dict[str, Any]) -> Any:
    """Only the classes named here can be built from a file."""
    if name == "Kernel":
        kernels: dict[str, type[Kernel]] = {**KERNELS, HMC.name: HMC}
        return kernels[fields.pop("name")](**fields)
    if name == "Reference":
        return {kind.name: kind for kind in REFERENCES}[fields.pop("name")](**fields)
    return RECORDS[name](**fields)
