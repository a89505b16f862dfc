"""Every benchmark problem by name: its arguments for `fit`, its `tol`, and what is known of it."""

from collections.abc import Callable
from typing import Any

from models.support import catalogue
from models.support.exact import Truth
from models.support.truths import FIELD_TRUTHS, TRUTHS

from ..study import resumable
from . import image, plain, sampled, seismic, sounding, stat5
from .darcy import DARCY, WELLFIELD
from .known import KNOWN

FIELD = [
    *("regression", "influenza", "gp_counts", "deblur", "deblur_signed", "sde", "theophylline"),
    *("stat5", "sounding", "darcy", "membrane", "volatility", "many_groups"),
]
LARGE = ["wellfield", "seismic", "image"]
_ARGUMENTS: dict[str, Callable[[], tuple[Any, ...]]] = {
    "regression": lambda: (plain.regression, *plain.regression_data()),
    "gp_counts": lambda: (plain.gp_counts, plain.COUNTS),
    "volatility": lambda: (plain.volatility, plain.returns()),
    "many_groups": lambda: (plain.many_groups, plain.group_readings()),
    "stat5": lambda: (stat5.model, stat5.READINGS),
    "sounding": lambda: (sounding.model, sounding.simulated()),
    "darcy": lambda: (DARCY.model, DARCY.simulated()),
    "wellfield": lambda: (WELLFIELD.model, WELLFIELD.simulated()),
    "seismic": lambda: (seismic.model, seismic.simulated()),
    "image": lambda: (image.model, image.simulated()),
}
_COMPUTED: dict[str, Callable[[], Truth]] = FIELD_TRUTHS | {
    "regression": lambda: plain.regression_truth(*plain.regression_data()),
    "many_groups": lambda: plain.many_groups_truth(plain.group_readings()),
    "image": lambda: image.truth(image.simulated()),
}
SAMPLED = {"seismic": sampled.seismic_truth, "wellfield": sampled.wellfield_truth}


def arguments(name: str) -> tuple[Any, ...]:
    return _ARGUMENTS[name]() if name in _ARGUMENTS else catalogue.problem(name)


def default_tol(name: str) -> float:
    """Most of the membrane's cells have tails so heavy that their sds are beyond any sampler."""
    return 0.05 if name == "membrane" else 0.02


def truth(name: str) -> Truth:
    if name in SAMPLED:  # which takes minutes, and so is kept
        return resumable("truths", [(name,)], lambda _: {"truth": SAMPLED[name]()})["truth"][0]
    return _COMPUTED[name]() if name in _COMPUTED else (TRUTHS | KNOWN).get(name, {})
