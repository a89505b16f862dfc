"""Open a checkpoint, make sure that it belongs to this fit, and take up its plan or pilot."""

import dataclasses
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from statistics import mode
from typing import Any

import jax
import numpy as np
import numpyro

from ..arrays import TINY, Array, Level, digest, stream
from ..errors import MISMCError, OptionError
from ..execution.checkpoint import Checkpoint
from ..execution.journal import PREFIX, SOLVES_PREFIX, Journal
from ..execution.repeatability import afresh
from ..execution.runner import Runner, Task
from ..goal import Settings
from ..model.given import solve_boxes
from ..model.jaxprs import numbers
from ..model.problem import Problem
from ..planning.emulation.ladder import Ladder
from ..planning.pilot import Options, pilot
from ..planning.plan import Plan
from ..references.context import Context
from ..references.sampler import PILOT
from ..smc.target import CoupledTarget, single
from ..version import __version__
from .folder import Folder
from .migrations import migrated_plan

POINTS, POSTERIOR_POINTS = 4, 16  # at which models are compared: few, for a dear solver's sake
ROUNDING = 1e-9  # relative; another machine may differ by as much
CONVERGED = 1e-4  # likewise for a black box, which may iterate from its last answer to a tolerance
WALKS = "reading of random walks"
_VERSIONS = f"JAX {jax.__version__}, NumPyro {numpyro.__version__} and mismc {__version__}"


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


def _first_levels(problem: Problem) -> list[Level]:
    return [problem.start, *problem.refinements(problem.start).values()]


def _response(problem: Problem) -> Array:
    """What the model computes at a few fixed points. Unlike a hash of its program, this sees
    inside black boxes, and survives an upgrade of JAX.
    """
    rng, parts = stream(0, "identity"), []
    for level in _first_levels(problem):
        size = problem.at(level).layout.size
        z = rng.standard_normal((POINTS, size)) * np.arange(POINTS)[:, None] / 2
        parts += [part.ravel() for part in problem.solve(level, z)[:3] if part is not None]
    observed = problem.at(problem.start).structure.observed.values()
    return np.concatenate([*parts, *(value.ravel().astype(float) for value in observed)])


def _identity(problem: Problem, settings: Settings) -> dict[str, Any]:
    """All that stored work rests on. The keys are part of the format, and of the error message."""
    method, kernel, goal, seed = settings
    thresholds = {name: values.tolist() for name, values in sorted(goal.exceedance.items())}
    programs = (problem.at(level).program.closed for level in _first_levels(problem))
    constants = [number for program in programs for number in numbers(program)]
    return {
        "set of levels": repr(
            [(d.name, d.start, d.finest, d.cost_rate) for d in problem.directions]
        ),
        "set of sites": repr(list(problem.quantities.shapes.items())),
        WALKS: "centred" if problem.model.centred_walks else "by their steps",
        "method": _options(method),
        "kernel": _options(kernel),
        "rng_key": str(seed),
        "request for quantiles or exceedance": repr((sorted(goal.quantiles), thresholds)),
        "model or data": _response(problem),
        # Programs differ between versions, so this is compared only under the same ones.
        f"model or data, as traced by {_VERSIONS}": np.array(constants),
    }


def open_checkpoint(folder: Any, runner: Runner, settings: Settings) -> tuple[Checkpoint, Runner]:
    """Also a runner in the coordinates that the checkpoint was begun in."""
    if folder is None:
        return Checkpoint(), runner
    if not isinstance(folder, str | os.PathLike):
        raise OptionError(f"`checkpoint` must be the path of a folder, not {folder!r}.")
    checkpoint = Folder(folder)
    try:
        # Kept twice, so that one damaged file does not let another model's work in.
        copies = [checkpoint.load(name) for name in ("identity", "identity-copy")]
        if any(stored.get(WALKS, "centred") == "centred" for stored in filter(None, copies)):
            runner = runner.on(runner.problem.with_coordinates(centred_walks=True))
        identity = _identity(problem := runner.problem, settings)
        for stored in filter(None, copies):
            _compare(stored, identity, checkpoint.path, problem)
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
    return checkpoint, runner


def _compare(
    stored: dict[str, Any], identity: dict[str, Any], folder: object, problem: Problem
) -> None:
    for what, value in identity.items():
        old = stored.get(what, value)
        if isinstance(value, str):
            same, detail = old == value, f" ({old}, not {value})"
        else:
            rtol, atol = ROUNDING, TINY
            if problem.is_black_box and what == "model or data":
                sizes = np.abs(value[np.isfinite(value) & (value != 0)])
                rtol, atol = CONVERGED, CONVERGED * np.quantile(sizes, 0.1) if sizes.size else TINY
            close = partial(np.allclose, rtol=rtol, atol=atol, equal_nan=True)
            same, detail = old.shape == value.shape and close(old, value), ""
        if not same:
            raise MISMCError(
                f"The checkpoint {folder} belongs to a different {what}{detail}. Use a new folder."
            )


@contextmanager
def _saved_on_error(journal: Journal) -> Iterator[None]:
    try:
        yield
    except BaseException:
        with suppress(MISMCError):  # a full disk, which may be why the fit is ending
            journal.flush()
        raise


@contextmanager
def journalled(runner: Runner, checkpoint: Checkpoint) -> Iterator[None]:
    """Keep the solves that no other record holds, until the fit is complete."""
    if not isinstance(checkpoint, Folder):
        yield
        return
    journal = runner.crew.journal = Journal(checkpoint)
    with _saved_on_error(journal):
        yield
    journal.clear()


def began_unemulated(checkpoint: Checkpoint) -> bool:
    return any(map(checkpoint.names, ("plan", PREFIX, PILOT)))


@contextmanager
def kept_solves(runner: Runner, checkpoint: Checkpoint) -> Iterator[Journal | None]:
    """An emulated fit stores nothing but its solves, and resumes by running through them again."""
    if not isinstance(checkpoint, Folder):
        yield None
        return
    journal = Journal(checkpoint, SOLVES_PREFIX)
    if entries := journal.entries():  # is it the same solver, where the posterior lies too?
        depth = mode(entry[0] for entry in entries)
        own = [entry[1:] for entry in entries if entry[0] == depth][:POSTERIOR_POINTS]
        level, (z, _, stored) = (
            Ladder(runner.problem).level(depth),
            map(np.array, zip(*own, strict=True)),
        )
        solved = runner.gather([Task(afresh, (solve_boxes, level, row[None])) for row in z])
        outputs = np.concatenate([outputs for _, outputs, _ in solved])
        _compare(
            {"model or data": stored}, {"model or data": outputs}, checkpoint.path, runner.problem
        )
    with _saved_on_error(journal):
        yield journal
    journal.flush()


def planned(
    runner: Runner,
    checkpoint: Checkpoint,
    settings: Settings,
    deadline: float,
    spot_check: int | None,
) -> tuple[Runner, Plan]:
    """The stored plan or else the pilot's, and a runner in that plan's coordinates and levels."""
    runner.progress.phase("pilot")
    if (plan := checkpoint.load("plan")) is None:
        plan = pilot(Context(runner, settings), Options(checkpoint, deadline, spot_check))
        checkpoint.save("plan", plan)
        runner.forget_solves()
    if plan.centred:
        runner = runner.on(runner.problem.with_coordinates(centred=True))
    runner = runner.on(runner.problem.extrapolated(plan.extrapolation))
    plan = migrated_plan(runner.problem, plan)
    checkpoint.discard(PILOT)
    confirm_plan(checkpoint, runner.problem, plan)
    return runner, plan


def confirm_plan(checkpoint: Checkpoint, problem: Problem, plan: Plan) -> None:
    """Compare the model where the posterior lies too, which the fixed points may be far from."""
    if not isinstance(checkpoint, Folder):
        return
    name, start = f"response-{plan_label(plan)}", plan.config.start
    if (stored := checkpoint.load(name)) is not None:
        z = stored["points"]
    elif plan.points is not None:
        z = plan.points
    else:
        target = CoupledTarget(problem, plan.config, single(start))
        z = target.draw(POSTERIOR_POINTS, stream(0, name))
    response = {"model or data": problem.outputs(start, z)}
    if stored is None:
        checkpoint.save(name, {"points": z, **response})
    else:
        _compare(stored, response, checkpoint.path, problem)


def plan_label(plan: Plan) -> str:
    """Ties rounds and batches to their plan, in case a damaged one is redone differently."""
    probes = [
        (index, stats.islands, float(stats.mass).hex()) for index, stats in plan.probes.items()
    ]
    return digest(float(plan.config.offset).hex(), probes)
