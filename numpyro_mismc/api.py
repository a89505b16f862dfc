"""`fit` and `rates`: check the options, then wire the layers together."""

import math
import os
import time
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import UTC, datetime
from importlib import import_module
from numbers import Integral
from typing import Any

import jax
import numpy as np
import xarray as xr

from .arrays import digest
from .errors import MISMCWarning, OptionError
from .estimators.allocation import Design
from .estimators.designs import design_for
from .estimators.draws import check_size, draw_cost
from .estimators.rounds import Run, run_rounds
from .execution.budget import TimeLimit, with_timed_rates
from .execution.runner import STOPS, Runner
from .execution.session import checked, running
from .goal import Goal, Settings
from .limits import MAX_QUANTITIES, MAX_STUDY_DEPTH
from .options import RMISMC, Method, require_choice, require_count, resolve_method
from .planning.limits import given_level
from .planning.pilot import pilot
from .planning.probing import Prober
from .planning.steps import Options
from .references.context import Context
from .results import checks, tables
from .results.diagnostics import diagnostics_group
from .results.ending import Ending, Wanted, finish
from .results.guards import as_planned
from .results.labels import Labels
from .results.samples import EXTRA_GROUPS, observed_data
from .smc.kernels import resolve_kernel
from .smc.kernels.base import Kernel
from .storage.result import FORMAT_VERSION, assemble
from .storage.resume import confirm_identity, journalled, opened, plan_label, planned
from .storage.sealed import sealed_run
from .version import __version__


def _seed(rng_key: Any) -> int:
    """The same for an int and for the JAX key made from it."""
    if isinstance(rng_key, Integral) and not isinstance(rng_key, bool):
        return int(rng_key)
    try:
        words = np.asarray(jax.random.key_data(rng_key))
    except (TypeError, ValueError):
        words = np.zeros(())
    if words.ndim != 1:
        raise OptionError(f"`rng_key` must be an int or one JAX key, not {rng_key!r}.")
    return int.from_bytes(words.astype(">u4").tobytes(), "big")


def _stamped(dataset: xr.Dataset, **attrs: Any) -> xr.Dataset:
    library = {"inference_library": "numpyro_mismc", "inference_library_version": __version__}
    attrs["created_at"] = datetime.now(UTC).isoformat()
    return dataset.assign_attrs(**library, format_version=FORMAT_VERSION, **attrs)


def _estimated(
    runner: Runner, settings: Settings, options: Options, wanted: Wanted
) -> tuple[Run, Ending]:
    """An earlier release's run if that meets the goal; otherwise a new one, pooled with any."""
    design = design_for(settings)
    earlier = sealed_run(options.checkpoint, runner.problem, design)
    if not (finished := earlier if earlier and earlier.meets_goal else None):
        return _new_run(runner, design, options, wanted, earlier, sample=True)
    ending = Ending(as_planned(finished), None, {}, [])
    try:
        if wanted.draws:
            ending = _new_run(runner, design, options, wanted, earlier, sample=False)[1]
    except STOPS:
        ending.notes.append("The fit was cut short, and the result lacks its draws.")
    return finished, ending


def _new_run(
    runner: Runner,
    design: Design,
    options: Options,
    wanted: Wanted,
    earlier: Run | None,
    sample: bool,
) -> tuple[Run, Ending]:
    """The pilot, the rounds if it is to `sample`, and then the guards and the draws."""
    runner, settings = with_timed_rates(runner, options.checkpoint), design.settings
    with journalled(runner, options.checkpoint):
        runner, plan, records = planned(runner, settings, options)
        runner.progress.phase("sampling")
        run = Run(runner.problem, plan, design, earlier.estimate if earlier else None)
        seed = int(digest(settings.seed, "another run" if earlier else "run"), 16)
        sampler = plan.sampler(runner, seed, records, plan_label(plan))
        if sample:
            run_rounds(run, sampler, options.limit, draw_cost(run.study, wanted.draws))
        return run, finish(run, sampler, options.limit, wanted)


def fit(
    model: Callable[..., Any],
    *data: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    rng_key: Any = 0,
    tol: float | Mapping[str, float] | None = None,
    num_particles: int | None = None,
    max_time: float | None = None,
    method: str | Method = "rmismc",
    kernel: str | Kernel = "auto",
    draws: int = 1000,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress_bar: bool = True,
    extra_groups: Collection[str] = (),
    quantiles: Mapping[str, float | Sequence[float]] | None = None,
    exceedance: Mapping[str, float | Sequence[float]] | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    spot_check: int | None = None,
    emulate: bool = True,
    max_solves: int | None = None,
) -> Any:
    """Estimate the posterior expectations and the evidence of a model's continuum limit.

    Args:
        model: A NumPyro model. It declares its resolution with `mismc.level`.
        *data: The model's arguments. One mapping keyed by its parameter names is spread.
        model_kwargs: Further keywords for the model.
        rng_key: An int or a JAX key. The same key gives the same numbers.
        tol: Target root-mean-square error, bias included: a dict by site name (or
            "log_evidence"), or one fraction of each quantity's posterior sd. Default 0.02.
        num_particles: A fixed budget instead of `tol`.
        max_time: Seconds for the whole call. It then returns the best estimate so far, as it does
            on Ctrl-C, or raises if there is none yet.
        method: "rmismc", "mismc", "mlsmc", "smc", "umimc", or such as `mismc.RMISMC(...)`.
        kernel: "auto", "rwm", "nuts", "pcn", "langevin", or such as `mismc.NUTS(...)`.
        draws: Size of the `posterior` group over all chains; 0 for none.
        executor: A `concurrent.futures` executor or a Dask client. By default, threads.
        checkpoint: A folder that keeps finished work, and that a later call resumes from.
        progress_bar: Whether to show progress and the time left.
        extra_groups: Any of "prior", "prior_predictive", "posterior_predictive",
            "log_likelihood" and "log_prior".
        quantiles: Probabilities by scalar site, for continuum quantiles with errors.
        exceedance: Thresholds by scalar site, for continuum tail probabilities with errors.
        coords: Labels by dimension, as in ArviZ.
        dims: Dimension names by site, as in ArviZ.
        spot_check: How many levels beyond the run's deepest to solve a few posterior points at,
            in case the levels so far all miss something. By default as many as 5% of the work
            allows; 0 for none.
        emulate: Whether black boxes are emulated, so that a few true solves are enough. False
            samples with true solves alone, which is quicker only if a solve takes microseconds.
        max_solves: A hard cap on the calls of black boxes, at all levels and stages together. The
            fit plans for it, and warns if `tol` is unmet.

    Returns:
        `arviz.InferenceData` under ArviZ 0.23, and `xarray.DataTree` under ArviZ 1.x.
    """
    began = time.monotonic()
    goal = Goal(tol, num_particles, max_time, quantiles or {}, exceedance or {})
    settings = Settings(resolve_method(method), resolve_kernel(kernel), goal, _seed(rng_key))
    require_count("draws", draws, least=0)
    require_choice("emulate", emulate, (True, False))
    if max_solves is not None:
        require_count("max_solves", max_solves)
    if spot_check is not None:
        require_count("spot_check", spot_check, least=0)
    extras = [extra_groups] if isinstance(extra_groups, str) else list(extra_groups)
    if not set(extras) <= set(EXTRA_GROUPS) or (extras and not draws):
        raise OptionError(
            f"`extra_groups` takes {list(EXTRA_GROUPS)} and needs draws > 0; got {extras}."
        )
    limit = TimeLimit(began, max_time or math.inf)

    session = running(model, data, model_kwargs, executor, progress_bar, limit.hard, max_solves)
    with session as runner:
        problem = runner.problem
        if max_time is not None:
            import_module("arviz")  # which is slow, and must not come after the time is up
            runner.progress.time_limit = max_time
        structure = problem.at(problem.start).structure
        goal.check_names(problem)
        check_size(problem, problem.start, draws)
        given_level(problem, settings.method)  # which refuses a level that the model lacks
        labels = Labels(structure, coords, dims)
        wanted = Wanted(labels, draws, extras, spot_check)
        with opened(checkpoint, runner, settings) as store:
            runner = checked(runner, executor is not None)
            confirm_identity(store, runner.problem, settings)
            options = Options(store, limit, spot_check, emulate)
            run, ending = _estimated(runner, settings, options, wanted)
        found = checks.findings(run, settings.method, ending.draws, ending.guards)
        groups = tables.of_run(run, labels)
        groups |= ending.groups
        if structure.observed and "observed_data" not in groups:
            groups["observed_data"] = observed_data(structure, labels)
        if problem.is_black_box:
            groups["solves"] = tables.solves(run)
            runner.progress.solves = int(groups["solves"]["solves"].sum())  # with the guards'
        runner.progress.phase("done")

    notes = [*ending.notes, groups["solves"].attrs["stores"] if "solves" in groups else ""]
    if problem.too_long:
        notes += [
            f"`estimates` holds at most {MAX_QUANTITIES:,} numbers, so it leaves out "
            f"{', '.join(map(repr, problem.too_long))}. Any draws are in `posterior`."
        ]
    if store.damaged:
        notes += [
            f"Damaged checkpoint files, whose work was redone: {', '.join(sorted(store.damaged))}."
        ]
    for message in filter(None, [*notes, *found.values()]):
        warnings.warn(message, MISMCWarning, stacklevel=2)
    spots = dict(zip(problem.named(problem.start), ending.guards.spot_checks, strict=True))
    groups["diagnostics"] = diagnostics_group(
        found, spots, ending.draws and ending.draws.level, run.plan.doubts.search.draws
    )
    attrs = {"method": settings.method.name, "kernel": run.plan.base.kernel.name}
    return assemble({name: _stamped(dataset, **attrs) for name, dataset in groups.items()})


def rates(
    model: Callable[..., Any],
    *data: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    rng_key: Any = 0,
    depth: int = 4,
    raise_start: bool = False,
    executor: Any = None,
    progress_bar: bool = True,
) -> xr.Dataset:
    """The convergence study alone: each increment's mean, variance and cost, and fitted rates.

    Args:
        depth: Levels to measure above the start along each direction, from 2 to 12. The first
            mixed differences are measured too.
        raise_start: Whether to start where `fit` would if it extrapolated no level.

    The other arguments are those of `fit`.

    Returns:
        A dataset laid out like the `increments` group of a fit.
    """
    require_count("depth", depth, least=2)
    if depth > MAX_STUDY_DEPTH:
        raise OptionError(f"`depth` is at most {MAX_STUDY_DEPTH}, not {depth}.")
    settings = Settings(RMISMC(raise_start=raise_start, extrapolate=False), seed=_seed(rng_key))
    with running(model, data, model_kwargs, executor, progress_bar) as runner:
        runner = checked(runner, executor is not None)
        runner.progress.phase("pilot")
        context = Context(runner, settings)
        plan = pilot(context, Options(limit=TimeLimit(seconds=0.0), spot_check=0))
        study = Prober(context, plan).probed_to(depth)
        runner.progress.phase("done")
        return _stamped(tables.probed_increments(study))
