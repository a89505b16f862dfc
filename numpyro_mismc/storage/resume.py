"""Open a checkpoint, make sure that it belongs to this fit, and take up its plan or pilot."""

import dataclasses
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro

from ..arrays import TINY, Array, Level, digest, stream
from ..errors import MISMCError, OptionError
from ..execution.checkpoint import Checkpoint
from ..execution.journal import Journal
from ..execution.runner import Runner
from ..goal import Settings
from ..model.extrapolation import Extrapolation
from ..model.jaxprs import numbers
from ..model.problem import Problem
from ..planning.pilot import pilot
from ..planning.plan import Plan
from ..planning.steps import Options
from ..references.context import Context
from ..references.sampler import PILOT
from ..solvers.edits import marks
from ..version import __version__
from .folder import IDENTITIES, Folder
from .sealed import as_it_was_read, earlier_journal, take_earlier_solves

POINTS = 4  # at which models are compared: few, for a dear solver's sake
ROUNDING = 1e-9  # relative; another machine may differ by as much
CONVERGED = 1e-4  # likewise for a black box, which may iterate from its last answer to a tolerance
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
        "method": _options(method),
        "kernel": _options(kernel),
        "rng_key": str(seed),
        "request for quantiles or exceedance": repr((sorted(goal.quantiles), thresholds)),
        "model or data": _response(problem),
        # Programs differ between versions, so this is compared only under the same ones.
        f"model or data, as traced by {_VERSIONS}": np.array(constants),
    }


def _compare_earlier(checkpoint: Folder, problem: Problem, settings: Settings) -> None:
    """The same checks on an earlier release's work."""
    problem, folder = as_it_was_read(problem, checkpoint), checkpoint.path.parent
    identity = _identity(problem, settings)
    for stored in checkpoint.earlier("identity").values():
        _compare(stored, identity, folder, problem)
    plan = checkpoint.earlier("plan").get("plan")
    if plan is None or plan.centred:  # whose points are in coordinates that no longer exist
        return
    if rule := getattr(plan, "extrapolation", None):
        problem = problem.extrapolated(Extrapolation(rule.floor, rule.factors, rule.sites))
    for stored in list(checkpoint.earlier("response-").values())[:1]:
        response = problem.outputs(plan.frame.start, stored["points"])
        _compare(stored, {"model or data": response}, folder, problem)


@contextmanager
def opened(folder: Any, runner: Runner, settings: Settings) -> Iterator[Checkpoint]:
    """The checkpoint, with the black boxes' stores ready to replay an earlier run of this fit."""
    problem, memory = runner.problem, runner.problem.model.ledger.memory
    calls, seen = problem.at(problem.start).program.calls, set[int]()
    code = [
        mark for own in calls if folder or own.box.store for mark in marks(own.box.function, seen)
    ]
    memory.label = digest(settings.seed, settings.goal.tol, settings.goal.num_particles, code)
    if not isinstance(folder, str | os.PathLike | None):
        raise OptionError(f"`checkpoint` must be the path of a folder, not {folder!r}.")
    with closing(Checkpoint() if folder is None else Folder(folder)) as checkpoint:
        if isinstance(checkpoint, Folder):
            checkpoint.find_earlier()
            memory.checkpoint = checkpoint.store_of_solves() if problem.is_black_box else None
            # Until the folder is known to be this fit's, it must take none of its solves.
            memory.read_only = bool(checkpoint.earlier_version or checkpoint.names("identity"))
        for call in calls:
            memory.stores(call.source)
        yield checkpoint


def confirm_identity(checkpoint: Checkpoint, problem: Problem, settings: Settings) -> None:
    if not isinstance(checkpoint, Folder):
        return
    if checkpoint.earlier_version:
        _compare_earlier(checkpoint, problem, settings)
    copies, identity = list(map(checkpoint.load, IDENTITIES)), _identity(problem, settings)
    for stored in filter(None, copies):
        _compare(stored, identity, checkpoint.path, problem)
    if not any(copies) and (checkpoint.path / "plan.npz").exists():
        raise MISMCError(
            f"The identity files in {checkpoint.path} are missing or damaged, so nothing shows "
            "whose work it holds. Use a new folder."
        )
    problem.model.ledger.memory.read_only = False
    if not any(copies):
        take_earlier_solves(checkpoint, problem)
    for name, stored in zip(IDENTITIES, copies, strict=True):
        if stored is None:
            checkpoint.save(name, identity)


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
def journalled(runner: Runner, checkpoint: Checkpoint) -> Iterator[None]:
    """Keep the solves that no other record holds until the fit is complete, however it ends."""
    if not isinstance(checkpoint, Folder):
        yield
        return
    runner.crew.journal = journal = Journal(checkpoint, earlier_journal(checkpoint))
    try:
        yield
    except BaseException:
        with suppress(MISMCError):  # a full disk may be why it is ending
            journal.flush()
        raise
    journal.clear()


def planned(
    runner: Runner, settings: Settings, options: Options
) -> tuple[Runner, Plan, Checkpoint]:
    """A runner on the plan's levels, the stored plan or the pilot's, and where islands are kept."""
    runner.progress.phase("pilot")
    if (plan := (checkpoint := options.checkpoint).load("plan")) is None:
        plan = pilot(Context(runner, settings), options)
        if plan.reference.few_solves:
            return runner, plan, Checkpoint()
        checkpoint.save("plan", plan)
        runner.forget_solves()
    runner = runner.on(runner.problem.extrapolated(plan.extrapolation))
    checkpoint.discard(PILOT)
    confirm_plan(checkpoint, runner.problem, plan)
    return runner, plan, checkpoint


def confirm_plan(checkpoint: Checkpoint, problem: Problem, plan: Plan) -> None:
    """Compare the model where the posterior lies too, which the fixed points may be far from."""
    if not isinstance(checkpoint, Folder):
        return
    name, start = f"response-{plan_label(plan)}", plan.config.start
    stored, z = checkpoint.load(name), plan.points
    response = {"model or data": problem.outputs(start, z)}
    if stored is None:
        checkpoint.save(name, response)
    else:
        _compare(stored, response, checkpoint.path, problem)


def plan_label(plan: Plan) -> str:
    """Ties rounds and batches to their plan, in case a damaged one is redone differently."""
    probes = [
        (index, stats.islands, float(stats.mass).hex()) for index, stats in plan.probes.items()
    ]
    return digest(float(plan.config.offset).hex(), probes)
