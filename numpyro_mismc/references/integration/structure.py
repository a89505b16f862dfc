"""Tell from a few solves whether log L is quadratic in a model's large sites, and of what form."""

import enum
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Rng
from ...model.rescaling import SMALL_SITE
from ...model.solver import Solver
from ...smc.conditional import Solve
from ...smc.metric import FEW_LATENTS

EXACT = 1e-7  # relative error under which a relation holds; rounding leaves far less
ROUNDING = 1e-12  # of log L, and of all that is found from its differences


class Form(enum.Enum):
    """Of the Hessian in the field."""

    DIAGONAL = enum.auto()
    SCALED = enum.auto()  # one matrix, times a function of the hyperparameters


class Split(NamedTuple):
    hypers: Array
    field: Array


def split_of(solver: Solver) -> Split | None:
    """The field is all the large sites whose prior is standard normal, if that leaves few."""
    large = np.zeros(solver.layout.size, bool)
    for name, part in solver.layout.slices.items():
        large[part] = len(large[part]) > SMALL_SITE and name not in solver.structure.constrained
    split = Split(np.flatnonzero(~large), np.flatnonzero(large))
    return split if large.any() and len(split.hypers) <= FEW_LATENTS else None


def form_of(solve: Solve, split: Split, z: Array, rng: Rng) -> Form | None:
    """From differences along two halves of the field, at the hyperparameters of each row of z."""
    first = rng.permutation(len(split.field)) % 2
    a, b = rng.standard_normal(len(first)) * np.array([first, 1 - first])
    points = np.repeat(z[None], 7, axis=0)
    points[:, :, split.field] = np.array([0 * a, a, -a, b, -b, a + b, 2 * (a + b)])[:, None]
    solved = solve(np.concatenate(points))
    logs = solved.log_likelihood.reshape(points.shape[:2])
    prior = np.zeros(points.shape) if solved.prior is None else solved.prior.reshape(points.shape)
    apart = np.allclose(prior[..., split.hypers], prior[:1, :, split.hypers], rtol=ROUNDING, atol=0)
    if not (np.isfinite(logs).all() and apart):  # the hyperparameters are drawn before the field
        return None
    middle, up_a, down_a, up_b, down_b, both, twice = logs
    along_a, along_b = up_a + down_a - 2 * middle, up_b + down_b - 2 * middle
    across = both - up_a - up_b + middle
    size = np.abs(along_a) + np.abs(along_b)
    slack = EXACT * size + ROUNDING * np.abs(logs).max(axis=0)
    if (np.abs(twice - 2 * both + middle - (along_a + along_b + 2 * across)) > slack).any():
        return None
    if (np.abs(across) <= slack).all():
        return Form.DIAGONAL
    shapes, error = np.array([along_a, along_b, across]) / size, slack / size
    same = np.abs(shapes - shapes[:, [error.argmin()]]) <= 2 * error
    return Form.SCALED if same.all() else None
