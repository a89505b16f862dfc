"""Open a checkpoint, and make sure that it belongs to this fit."""

import dataclasses
import os
from typing import Any

import numpy as np

from .arrays import Array, digest, stream
from .errors import MISMCError, OptionError
from .estimators.allocation import Allocation
from .execution.checkpoint import Checkpoint, Folder
from .model.problem import Problem
from .options import KERNELS, Kernel, Method
from .planning.goal import Goal
from .planning.plan import Plan
from .smc.gaussian import Gaussian
from .smc.kernels import Stage
from .smc.reference import Component, Reference
from .smc.sampler import Schedule
from .smc.tally import Tally
from .smc.target import Frame, Term

# These classes' names and fields are the checkpoint format. Changing one needs a new version.
STORED = (Allocation, Component, Frame, Gaussian, Plan, Reference, Schedule, Stage, Tally, Term)
POINTS = 4


def _options(value: Any) -> str:
    """The options that differ from the defaults, so that adding an option changes nothing."""
    if value is None:
        return "auto"
    given = {
        field.name: "a function" if callable(chosen) else chosen
        for field in dataclasses.fields(value)
        if (chosen := getattr(value, field.name)) != field.default
    }
    return f"{value.name} {given}" if given else str(value.name)


def _response(problem: Problem) -> Array:
    """What the model computes at a few fixed points. Unlike a hash of its program, this sees
    inside black boxes, and survives an upgrade of JAX.
    """
    rng, parts = stream(0, "identity"), []
    for level in (problem.start, *problem.refinements(problem.start).values()):
        size = problem.at(level).layout.size
        solves = problem.solve(
            level, rng.standard_normal((POINTS, size)) * np.arange(POINTS)[:, None] / 2
        )
        parts += [part.ravel() for part in solves if part is not None]
    observed = problem.at(problem.start).structure.observed.values()
    return np.concatenate([*parts, *(value.ravel().astype(float) for value in observed)])


def open_checkpoint(
    folder: Any, problem: Problem, method: Method, kernel: Kernel | None, goal: Goal, seed: int
) -> Checkpoint:
    if folder is None:
        return Checkpoint()
    if not isinstance(folder, str | os.PathLike):
        raise OptionError(f"`checkpoint` must be the path of a folder, not {folder!r}.")
    checkpoint = Folder(folder, {kind.__name__: kind for kind in (*STORED, *KERNELS.values())})
    try:
        identity = {
            "set of levels": repr([dataclasses.astuple(d) for d in problem.directions]),
            "set of sites": repr(list(problem.quantities.shapes.items())),
            "method": _options(method),
            "kernel": _options(kernel),
            "rng_key": str(seed),
            "request for quantiles or exceedance": repr(
                (
                    sorted(goal.quantiles),
                    {k: v.tolist() for k, v in sorted(goal.exceedance.items())},
                )
            ),
            "model or data": _response(problem),
        }
        # Kept twice, so that one damaged file does not let another model's work in.
        copies = [checkpoint.load(name) for name in ("identity", "identity-copy")]
        for stored in filter(None, copies):
            _compare(stored, identity, checkpoint.path)
        if not any(copies) and (checkpoint.path / "plan.npz").exists():
            raise MISMCError(
                f"The identity files in {checkpoint.path} are missing or damaged, so nothing shows "
                "whose work it holds. Use a new folder."
            )
        for name, stored in zip(("identity", "identity-copy"), copies, strict=True):
            if stored is None:
                checkpoint.save(name, identity)
    except BaseException:
        checkpoint.close()
        raise
    return checkpoint


def _compare(stored: dict[str, Any], identity: dict[str, Any], folder: object) -> None:
    for what, value in identity.items():
        old = stored[what]
        if isinstance(value, str):
            same, detail = old == value, f" ({old}, not {value})"
        else:
            same = old.shape == value.shape and np.allclose(
                old, value, 1e-9, 1e-300, equal_nan=True
            )
            detail = ""
        if not same:
            raise MISMCError(
                f"The checkpoint {folder} belongs to a different {what}{detail}. Use a new folder."
            )


def plan_label(plan: Plan) -> str:
    """Ties rounds and batches to their plan, in case a damaged one is redone differently."""
    probes = [
        (index, tally.islands, float(tally.mass).hex()) for index, tally in plan.probes.items()
    ]
    return digest(float(plan.frame.offset).hex(), probes)
