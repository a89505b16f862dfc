"""Read an earlier release's checkpoint as a run that is over.

Formats 1, 6 and 7 hold a plan, the allocation of each round, and the sums of each batch of islands.
Those sums give an estimate and its error whatever sampler made them, so no earlier sampler is kept.
The field names here are those of the files, and never change.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from ..estimators.allocation import Allocation, Design
from ..estimators.rounds import Run
from ..execution.checkpoint import Checkpoint
from ..execution.journal import PREFIX
from ..model.extrapolation import Extrapolation
from ..model.problem import Problem
from ..planning.discontinuities import Discontinuities
from ..planning.plan import Plan
from ..references.base import UNSURVEYED, Doubts, Search
from ..references.prior import Prior
from ..smc.effort import Effort
from ..smc.island_stats import SLOTS, IslandStats
from ..smc.islands import Schedule
from ..smc.kernels.base import Stage
from ..smc.mixture import PRIOR
from ..smc.target import TargetConfig, Term
from ..solvers.store import Solve
from .schema import from_record


class _Unrecognised(dist.Distribution):
    """The same density, for which `model.coordinates` knows no standard normal form."""

    pytree_data_fields = ("inner",)
    support = property(lambda self: self.inner.support)  # type: ignore[assignment]

    def __init__(self, inner: dist.Distribution) -> None:
        self.inner = inner
        super().__init__(inner.batch_shape, inner.event_shape)

    def log_prob(self, value: Any) -> Any:  # type: ignore[override]
        return self.inner.log_prob(value)


class _ByValues(Messenger):
    """Before format 8, z held a mixture's own values, and before format 7 a random walk's."""

    def __init__(self, model: Callable[..., Any], version: int) -> None:
        super().__init__(model)
        walks = (dist.GaussianRandomWalk,) * (version < 7)
        self.kinds = dist.MixtureSameFamily, dist.MixtureGeneral, *walks

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and not msg["is_observed"]:
            inner = msg["fn"]
            while inner is not None and not isinstance(inner, self.kinds):
                inner = getattr(inner, "base_dist", None)
            msg["fn"] = msg["fn"] if inner is None else _Unrecognised(msg["fn"])


def as_it_was_read(problem: Problem, checkpoint: Checkpoint) -> Problem:
    """To compare a model with its stored values."""
    return problem.with_model(
        function=_ByValues(problem.model.function, checkpoint.earlier_version)
    )


def earlier_journal(checkpoint: Checkpoint) -> dict[str, Any]:
    """The solves of an unfinished pilot, which today's finds again for as long as it asks alike."""
    files = checkpoint.earlier(PREFIX).values() if checkpoint.earlier_version >= 7 else ()
    return {name: entry for entries in files for name, entry in entries.items()}


def take_earlier_solves(checkpoint: Checkpoint, problem: Problem) -> None:
    """Copy those of an emulated fit to today's store. All its directions rose together."""
    memory, solves = problem.model.ledger.memory, []
    for entries in checkpoint.earlier("solves-").values():
        for depth, _, inputs, outputs in entries.values():
            level = np.minimum(np.add(problem.start, depth), problem.finest).astype(int)
            for port in problem.at(tuple(level.tolist())).opened.ports:
                rows = zip(port.inputs_in(inputs), port.outputs_in(outputs), strict=True)
                kind = port.call.source.kind._replace(levels=port.call.source.place)
                solves += [Solve(kind, x, y, np.nan) for x, y in rows if np.isfinite(y).any()]
    if solves and memory.checkpoint:
        memory.store(memory.checkpoint).add(solves)
        memory.store(memory.checkpoint).end_replay()


def _built(kind: Callable[..., Any], record: Any, names: str) -> Any:
    return kind(*(getattr(record, name) for name in names.split()))


def _stats(tally: Any) -> IslandStats:
    stats = _built(IslandStats, tally, "sums counts squares peak energy mass mass_squares")
    effort = _built(Effort, tally, "solves moves accepted divergences ess attempts failures")
    bridge = getattr(tally, "bridge", 0.0)
    return replace(stats, stray_squares=tally.stray_squares, effort=effort, bridge=bridge)


def _summed(tallies: list[Any]) -> IslandStats:
    """With any control variates taken off, each at the multiple that fits best over the chains."""
    stats = reduce(add, map(_stats, tallies))
    control: Any = sum(getattr(tally, "control", 0.0) for tally in tallies)
    if np.ndim(control) == 0 or not stats.counts.all():
        return stats
    sums = stats.sums[:, 1 : 1 + control.shape[1]]
    own, theirs = (v - stats.counts[:, None] * v.sum(0) / stats.islands for v in (sums, control))
    slope = np.nan_to_num((own * theirs).sum(0) / (theirs**2).sum(0), posinf=0, neginf=0)
    sums -= slope * control
    unseen = slope * reduce(np.maximum, (tally.unseen for tally in tallies))
    # The slope takes one degree of freedom, and its own error as much again.
    stats.unseen = np.append(0.0, unseen**2 + 2 / SLOTS * ((own - slope * theirs) ** 2).sum(0))
    return stats


def _schedule(old: Any) -> Schedule:
    options = dict(vars(old.kernel))
    kernel = from_record("Kernel", {"name": options.pop("type").lower(), **options})
    stages = tuple(_built(Stage, own, "temperature metric step_size moves") for own in old.stages)
    rest = old.size, old.recycle, old.quasi_random, old.populations, old.antithetic
    return Schedule(kernel, stages, *rest)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Spent(Prior):
    """A reference that makes no more islands."""

    name: str  # type: ignore[misc]
    independent: bool  # type: ignore[misc]


def _chains(plan: Any) -> Any:
    return getattr(getattr(plan, "source", plan), "chains", None)


def _plan(old: Any) -> Plan:
    frame, added = old.frame, vars(old).get
    name = "chains" if _chains(old) else "mixture" if frame.reference.components else "prior"
    search, extrapolation = added("search"), added("extrapolation")
    search = _built(Search, search, "draws unsettled") if search else UNSURVEYED
    return Plan(
        TargetConfig(frame.start, PRIOR, frame.centre, frame.offset, frame.cuts),
        {index: _schedule(own) for index, own in old.schedules.items()},
        {index: _summed([own]) for index, own in old.probes.items()},
        Discontinuities(added("steps", 0.0), old.jumps),
        Doubts(old.tangled, added("crowded", False), added("unreached"), search),
        _Spent(name=getattr(added("source"), "name", name), independent=not _chains(old)),
        added("reason", "It was not recorded."),
        np.zeros((0, 0)),
        added("checked"),
        extrapolation and _built(Extrapolation, extrapolation, "floor factors sites"),
        added("plain_levels"),
        "the checkpoint holds a fit without it",
    )


def _allocation(old: Any) -> Allocation:
    fields = {name: getattr(old, name) for name in Allocation._fields}
    return Allocation(**fields)._replace(terms=tuple(Term(t.levels, t.signs) for t in old.terms))


def _by_term(
    checkpoint: Checkpoint, plan: Any, rounds: list[Allocation]
) -> Iterator[tuple[Term, Any]]:
    """Each tally with its term, which is told by the levels at which it counted solves."""
    terms = {frozenset(term.levels): term for own in rounds for term in own.terms}
    for tally in checkpoint.earlier("batch-").values():
        levels = {max(tally.attempts)} if rounds[0].populations else tally.attempts
        if term := terms.get(frozenset(levels)):
            yield term, tally
    for _, tallies, _ in checkpoint.earlier("stretch-").values():
        # The first term's tally also counts the solves that moved the chains.
        moved = getattr(_chains(plan).correction, "level", plan.frame.start)
        first = {frozenset({*own.terms[0].levels, moved}): own.terms[0] for own in rounds}
        for number, tally in tallies.items():
            if term := (terms if number else first).get(frozenset(tally.attempts)):
                yield term, tally


def sealed_run(checkpoint: Checkpoint, problem: Problem, design: Design) -> Run | None:
    """From the last round in which every term has enough islands for an error bar, if any has.

    A folder whose plan was damaged and made again holds tallies that nothing tells apart.
    """
    plan, stored = checkpoint.earlier("plan").get("plan"), checkpoint.earlier("round-")
    rounds, tallies = list(map(_allocation, stored.values())), dict[Term, list[Any]]()
    if not (plan and rounds) or len(checkpoint.earlier("round-000")) > 1:
        return None
    for term, tally in _by_term(checkpoint, plan, rounds):
        tallies.setdefault(term, []).append(tally)
    stats = {term: _summed(own) for term, own in tallies.items()}
    for allocation in reversed(rounds):
        islands = np.array([stats[t].islands if t in stats else 0 for t in allocation.terms])
        if (islands >= np.minimum(allocation.islands, SLOTS // 4)).all():
            run = Run(problem, _plan(plan), design)
            particles = allocation.particles * min(1.0, *(islands / allocation.islands))
            run.record(allocation._replace(islands=islands, particles=particles), stats)
            return run
    return None
