"""What a reference is: where the islands of a run start, and what their errors share.

A subclass gives its `name` and `fit`. The other members suit islands that are independent draws
from `mixture`, so a new density needs nothing else: `prior.py` is the shortest example. Its
dataclass fields are stored in checkpoints, and may be numbers, arrays, tuples or known records.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..arrays import Array, Level
from ..execution.checkpoint import Checkpoint
from ..execution.runner import Runner, Stop
from ..model.problem import Problem
from ..model.solver import Solves
from ..options import MLSMC
from ..smc.islands import Schedule
from ..smc.kernels.langevin import Langevin
from ..smc.kernels.pcn import PCN
from ..smc.mixture import PRIOR, Mixture
from ..smc.sample import Sample, weighted
from ..smc.schedules import tuned_schedule
from ..smc.target import CoupledTarget, Particles, TargetConfig, Term, single, unscaled
from .context import Context
from .population import Population, StandIn, alive_draws, needs_chains, particle_count
from .sampler import IslandSampler

ONE_STEP_SHARE = 0.08  # effective share of the weights, from which they need no tempering


class Search(NamedTuple):
    """How well the prior has been searched for modes."""

    draws: int  # of the prior, that were weighed
    unsettled: bool = False  # there is mass that one search finds and the next does not
    cut_short: bool = False  # by `max_solves` or `max_time`


UNSURVEYED = Search(64)  # no pilot begins with fewer


class Doubts(NamedTuple):
    """What the pilot could not mend, and the diagnostics must tell."""

    poor_fit: bool = False  # the mixture misses mass that the pilot has seen
    crowded: bool = False  # the chains left out modes: too many, or some that they could not weigh
    unreached: int | None = None  # a scale whose range the chains have not covered
    search: Search = UNSURVEYED
    stopped: Stop = ""  # the limit that cut the pilot short
    uncorrected: bool = False  # the answer is an emulator's own; see `Reference.own_errors`


class Fit(NamedTuple):
    """A reference that suits the posterior, and what it has shown of that."""

    reference: "Reference"
    reason: str  # why it suits, as a clause: the result records it
    level: Level
    sample: Sample  # of that level's posterior
    schedule: Schedule  # of the islands there
    dead: Array  # some points near the posterior whose likelihood is zero
    doubts: Doubts = Doubts()


class Refusal(NamedTuple):
    reason: str  # why a reference does not suit, as a clause; empty if it does not even apply


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference(ABC):
    name: ClassVar[str]
    # Whether islands are independent. They may then be Sobol points. If not, they are
    # successive states of Markov chains, which all the terms share.
    independent: ClassVar[bool] = True
    may_temper: ClassVar[bool] = True  # an index whose weights vary too much, from `mixture`
    # Whether a term has only a handful of true solves. The run then keeps the pilot's probes, and
    # allows for errors that so few levels cannot show.
    few_solves: ClassVar[bool] = False
    mixture: Mixture = PRIOR

    @classmethod
    @abstractmethod
    def fit(cls, context: Context, population: Population) -> Fit | Refusal:
        """Suit it to a tempered population, at the level `population.stand_in.start`."""

    def ready(self, context: Context, level: Level, draws: Sample, reason: str) -> Fit:
        """The fit, given its `weighted_draws`. It is tempered if those or the call require that."""
        method, named, *_ = context.settings
        kernel = named or (Langevin() if needs_chains(context.problem, level) else PCN())
        target = target_from(context, level, self.mixture)
        dead = np.isneginf(draws.particles.log_likelihood) & ~target.strays(draws.particles)
        if named or isinstance(method, MLSMC) or draws.share < ONE_STEP_SHARE:
            schedule, sample = tuned_schedule(
                kernel, target, context.stream("schedule"), method.recycle
            )
            sample = sample if schedule.stages else draws
        else:
            sobol, twins = method.allows_sobol, method.reference == "fitted"
            schedule, sample = Schedule(kernel, quasi_random=sobol, antithetic=twins), draws
        return Fit(self, reason, level, sample, schedule, draws.particles.z[dead])

    def carried_over(self, context: Context, fit: Fit, better: StandIn) -> Fit | None:
        """Its fit, moved to a better stand-in; None if a new one should be made."""
        return None

    def log_weights(self, context: Context, level: Level, points: Particles) -> Array:
        """Of points on the start level, as if it had proposed them. A survey is judged by these."""
        target = target_from(context, level, self.mixture)
        return points.log_likelihood - target.log_tilt(points.z, points.log_prior)

    def helped_by(self, context: Context, rough: Fit) -> Fit | None:
        """Itself, extended to the mass of a survey's mixture that weights poorly; if it can be."""
        return None

    def sampler(
        self, runner: Runner, config: TargetConfig, seed: int, checkpoint: Checkpoint, label: str
    ) -> IslandSampler:
        """What makes its islands and its posterior draws."""
        return IslandSampler(runner, config, seed, checkpoint, label)

    def after(self, sampler: IslandSampler) -> Self:
        """As the pilot's probes have left it."""
        return self

    @property
    def shared(self) -> bool:
        """Whether an island is one state, so that the increments take theirs among the start's."""
        return not (self.independent or self.few_solves)

    def move_cost(self, problem: Problem, start: Level) -> float:
        """Of making one island, beyond drawing it and solving at its corners."""
        return 0.0

    def fewest_islands(self, problem: Problem, start: Level, depth: Array) -> Array:
        """With `few_solves`: those that an error bar needs, at each depth above the start."""
        raise NotImplementedError

    def solve(self, runner: Runner, level: Level, z: Array) -> Solves:
        """A level's values, as well as it can tell them at a cost that the pilot can spare."""
        return runner.solve(level, z, workload=len(z))

    def own_errors(self) -> tuple[Array | float, Array | float]:
        """If no true solve weights its islands: their bias, and the sd that they lack."""
        return 0.0, 0.0

    def report(self, terms: list[Term]) -> dict[str, Any]:
        """The variables of the result's `emulator` group, for these terms; none without one."""
        return {}

    def units(self, errors: Array) -> Array:
        """The independent parts of an error, from those of each term and slot.

        All of a chain's terms are summed before the spread over chains is taken.
        """
        return errors.reshape(-1, errors.shape[-1]) if self.independent else errors.sum(axis=0)


def target_from(context: Context, level: Level, mixture: Mixture) -> CoupledTarget:
    config = unscaled(context.problem, level, mixture)
    return CoupledTarget(context.problem, config, single(level), context.runner.solve)


def weighted_draws(context: Context, level: Level, mixture: Mixture, count: int = 0) -> Sample:
    """Draws from a mixture, weighted to a level's posterior. Their `share` is how well it fits."""
    count = count or particle_count(context.problem, level)
    target = target_from(context, level, mixture)
    return weighted(alive_draws(target, count, context.stream("weighted draws")))
