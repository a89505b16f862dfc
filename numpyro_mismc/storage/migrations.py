"""Bring the records of older checkpoints up to today's schema."""

from typing import Any

import numpy as np

from ..model.problem import Problem
from ..planning.plan import Plan
from ..references.base import UNSURVEYED, Reference
from ..references.chains.reference import MarkovChains
from ..references.mixtures.reference import FittedMixture
from ..references.prior import Prior
from ..smc.mixture import PRIOR

# By format version and record, the fields that it added, with the values that older files mean.
ADDED: dict[int, dict[str, dict[str, Any]]] = {
    2: {
        "Plan": {"steps": 0.0, "chains": None, "crowded": False, "points": None},
        "Stage": {"rescaling": ()},
        "Tally": {"bridge": 0.0},
    },
    3: {
        "Chains": {"correction": None},
        "Layer": {"side": 0.0},
        "Plan": {"checked": None, "unreached": None},
    },
    4: {"Tally": {"pool": None}},
    5: {"Chains": {"control": None}, "Tally": {"control": 0.0, "unseen": 0.0}},
    6: {"Correction": {"trends": {}}},
    7: {
        "Chains": {"jumps": PRIOR},
        "Reference": {"conditional": None},
        "Schedule": {"together": 1},
        "Stage": {"depth": 0},
        "Plan": {
            "search": UNSURVEYED,
            "reason": "It was not recorded.",
            "extrapolation": None,
            "plain_levels": None,
        },
    },
}


def _reference_of(plan: dict[str, Any]) -> Reference:
    """Before format 7, a plan's kind of reference was told by which of its fields were empty."""
    if plan["chains"] is not None:
        return MarkovChains(chains=plan["chains"])
    return FittedMixture(mixture=own) if (own := plan["frame"].mixture).components else Prior()


def migrated(version: int, name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if name in ("RWM", "PCN", "Langevin", "NUTS", "HMC"):  # each kernel once had a type
        return "Kernel", {"name": name.lower(), **fields}
    for later, added in ADDED.items():
        if later >= version:
            fields = added.get(name, {}) | fields
    if name == "Plan" and "source" not in fields:
        return name, fields | {"source": _reference_of(fields)}
    if name in ("Gaussian", "Metric"):  # two types once, of which the first had no spread
        return "Gaussian", {"spread": np.ones(len(fields["mean"]))} | fields
    return name, fields


def migrated_plan(problem: Problem, plan: Plan) -> Plan:
    """In format 1, which has no `points`, `antithetic` held only under a standard normal prior."""
    if plan.points is not None or problem.at(plan.config.start).structure.standard:
        return plan
    schedules = {index: own._replace(antithetic=False) for index, own in plan.schedules.items()}
    return plan._replace(schedules=schedules)
