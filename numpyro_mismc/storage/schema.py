"""The checkpoint format: every type of record that a file may hold, and its fields.

The names on the left are the format, and never change. Those on the right are today's code, so a
class may be renamed or regrouped freely. "stored=attribute" maps a field whose names differ, and a
dotted attribute lies in a nested class. A new field needs a new version, and a migration.

A kernel is stored as the type "Kernel", with its `name` and its public options. A reference is
stored likewise, as the type "Source".
"""

import dataclasses
from collections import defaultdict
from operator import attrgetter
from typing import Any

from ..estimators.allocation import Allocation
from ..model.correction import Correction, Trend
from ..model.extrapolation import Extrapolation
from ..model.gaussian import Gaussian
from ..model.rescaling import Layer
from ..planning.plan import Plan
from ..references import REFERENCES
from ..references.base import Reference, Search
from ..references.chains.control import Control
from ..references.chains.moves import Chains, Mode
from ..references.chains.proposal import Proposal, Skew
from ..smc.conditional import Conditional
from ..smc.island_stats import IslandStats
from ..smc.islands import Schedule
from ..smc.kernels import KERNELS
from ..smc.kernels.base import Kernel, Stage
from ..smc.kernels.hmc import HMC
from ..smc.mixture import Component, Mixture
from ..smc.target import TargetConfig, Term

FORMAT_VERSION = 7
RECORDS: dict[str, tuple[type, str]] = {
    "Plan": (
        Plan,
        """frame=config schedules probes centred source=reference reason points checked
        jumps=discontinuities.moving steps=discontinuities.sizes tangled=doubts.poor_fit
        crowded=doubts.crowded unreached=doubts.unreached search=doubts.search
        extrapolation plain_levels""",
    ),
    "Search": (Search, "draws unsettled"),
    "Frame": (TargetConfig, "start reference=mixture centre offset cuts=cdf_points"),
    "Reference": (Mixture, "components weights conditional"),
    "Conditional": (Conditional, "hypers field basis slopes curvatures probes unmixing"),
    "Component": (Component, "gaussian tail"),
    "Gaussian": (Gaussian, "mean spread basis scale"),
    "Schedule": (
        Schedule,
        "kernel stages size recycle quasi_random populations antithetic together",
    ),
    "Stage": (Stage, "temperature metric step_size moves rescaling depth"),
    "Chains": (Chains, "kernel modes z proposals correction control jumps"),
    "Control": (Control, "stage coefficients"),
    "Mode": (Mode, "metric proposal step_size steps mass"),
    "Proposal": (Proposal, "gaussian rescaling skew"),
    "Skew": (Skew, "skew kink width"),
    "Layer": (Layer, "hub=hyper centre axes rate anchor bend side"),
    "Correction": (Correction, "level shifts centre slope constant trends"),
    "Extrapolation": (Extrapolation, "floor factors sites"),
    "Trend": (Trend, "centre scale slopes"),
    "Term": (Term, "levels signs"),
    "Allocation": (
        Allocation,
        "terms islands weights probability cost particles coverage excluded chance outcomes "
        "loadings populations",
    ),
    "Tally": (
        IslandStats,
        """sums counts squares peak energy=second_moment mass mass_squares stray_squares bridge pool
        solves=effort.solves moves=effort.moves accepted=effort.accepted ess=effort.ess
        divergences=effort.divergences attempts=effort.attempts failures=effort.failures
        control=control.sums unseen=control.unseen""",
    ),
}
_KERNELS: dict[str, type[Kernel]] = {**KERNELS, HMC.name: HMC}
_STORED_AS = {kind: name for name, (kind, _) in RECORDS.items()}


def attributes(name: str) -> dict[str, str]:
    """By stored field, the attribute that holds it."""
    return {field.split("=")[0]: field.split("=")[-1] for field in RECORDS[name][1].split()}


def to_record(value: Any) -> tuple[str, dict[str, Any]] | None:
    """The stored type and fields of a value, or None if it is no record."""
    if isinstance(value, Kernel):
        return "Kernel", {"name": value.name, **dataclasses.asdict(value)}
    if isinstance(value, Reference):
        own = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return "Source", {"name": value.name, **own}
    if (name := _STORED_AS.get(type(value))) is None:
        return None
    return name, {field: attrgetter(path)(value) for field, path in attributes(name).items()}


def from_record(name: str, fields: dict[str, Any]) -> Any:
    """Only the classes named here can be built from a file."""
    if name == "Kernel":
        return _KERNELS[fields.pop("name")](**fields)
    if name == "Source":
        return {kind.name: kind for kind in REFERENCES}[fields.pop("name")](**fields)
    kind, parts = RECORDS[name][0], defaultdict[str, dict[str, Any]](dict)
    for field, path in attributes(name).items():
        part, _, attribute = path.rpartition(".")
        parts[part][attribute] = fields[field]
    nested = {part: kind.__annotations__[part](**own) for part, own in parts.items() if part}
    return kind(**parts[""], **nested)
