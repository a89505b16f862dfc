"""The pilot's one population, tempered from the prior to the posterior of a stand-in.

It begins as many particles that need no gradient, which spares an easy posterior the gradient's
compilation. If their moves prove too slow, or the latents are many, it goes on as a few chains,
unless all but a few of those can be integrated out.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import HUGE, Array, Level, Rng, finite, spread
from ..execution.runner import Runner
from ..model.correction import Correction
from ..model.gaussian import DENSE_SIZE, standard
from ..model.problem import Problem
from ..model.solver import COMPARED
from ..smc.annealing import Positions, anneal, from_prior, kernel_for
from ..smc.geometry import Geometry
from ..smc.island_stats import SLOTS
from ..smc.kernels.base import Kernel
from ..smc.kernels.pcn import PCN
from ..smc.metric import FEW_LATENTS
from ..smc.schedules import MOST_SWEEPS, living_draws, particles_to_tune
from ..smc.target import CoupledTarget, Particles, single, unscaled
from ..smc.tempering import tempered
from ..smc.weights import effective_size, from_log
from .context import Context
from .forecast import forecast
from .integration.marginal import Integrated, MarginalTarget, find_conditional, tempered_hypers

SWEEP_COST = 4e7  # aimed for in one evaluation of all the particles: about 10 ms
MOST = 2048  # particles; more are slow to fit a mixture to
PARTICLE_MOVES = 40  # sweeps, which cost as much as compiling a gradient
WEAK_DATA = 0.05  # effective share of the prior's draws, from which a few stages will do
SEARCH_COST = 2e9  # spent at most on looking for a positive likelihood
PARTICLE_BYTES = 2**27  # of one sample
DEAR_SOLVE = 1e5  # cost, from which half as many chains anneal
DROPPED = 4.0  # a fall in log L, by which a point is all but dropped
OUTLYING = 4.0  # sds of the changes in log L, beyond which one is no part of their bulk
NEAR = 2.5  # sd of the log weights to a stand-in whose modes and shape are still those of this one
FIELDS = 128  # drawn for the hyperparameters' particles, to judge the next levels by


class StandIn(NamedTuple):
    """A cheap likelihood that stands for the start level's: its own, or a coarser one, corrected.

    The problem that emulators answer for has no levels, and is its own stand-in.
    """

    level: Level = ()  # that is solved
    start: Level = ()
    correction: Correction | None = None

    @property
    def has_trend(self) -> bool:
        trends = self.correction.trends.values() if self.correction else ()
        return any(own.slopes.any() for own in trends)

    def target(self, runner: Runner, workload: float = math.inf) -> CoupledTarget:
        """Its likelihood alone, tempered from the prior. `workload` is the solves to expect."""
        runner = runner.corrected(self.correction)
        config, solve = unscaled(runner.problem, self.level), runner.solve
        solve = partial(solve, workload=workload)
        return CoupledTarget(runner.problem, config, single(self.level), solve, runner.integrate)

    def lift(
        self, runner: Runner, z: Array, coarse: Level, rng: Rng, workload: float = COMPARED
    ) -> Particles:
        """Solve at points of a coarser level. The latents that they lack come from the prior."""
        both = CoupledTarget(runner.problem, unscaled(runner.problem, coarse), single(self.level))
        z = both.at_corner(both.extend(z, coarse, rng), self.level)
        return self.target(runner, workload).evaluate(z)

    def gap(self, runner: Runner, level: Level, states: Particles) -> float:
        """The spread of the log weights from states on some level to its posterior.

        It is infinite if its latents differ, or if it drops some states as it would a light mode.
        """
        if runner.problem.at(level).layout != runner.problem.at(self.level).layout:
            return math.inf
        own = self.target(runner, COMPARED).evaluate(states.z).log_likelihood
        gaps = finite(own - states.log_likelihood)
        least = max(np.median(gaps) - OUTLYING * spread(gaps) - DROPPED, -HUGE)
        return spread(gaps) if np.mean(gaps <= least) < 1 / SLOTS else math.inf

    def at_start(self, runner: Runner, states: Particles) -> Particles:
        """Its states, or the last few if that is dear, with the start level's true values."""
        if self.level == self.start:
            return states._replace(gradient=None)
        count = runner.problem.affordable(self.start, SLOTS, len(states.z))
        return plain(self.start).target(runner, COMPARED).evaluate(states.z[-count:])


def plain(level: Level) -> StandIn:
    return StandIn(level, level)


class Population(NamedTuple):
    stand_in: StandIn
    trail: list[Positions]  # after each stage so far
    states: Particles  # of the last stage, move after move
    kernel: Kernel | None = None  # once it is chains
    geometry: Geometry | None = None  # once it has reached the posterior
    integrated: Integrated | None = None  # if it came that way with a linear field integrated out


def _many_latents(problem: Problem, level: Level) -> bool:
    return problem.has_data and problem.at(level).layout.size > FEW_LATENTS


def needs_chains(problem: Problem, level: Level) -> bool:
    """Whether there are too many latents to do without a gradient, and the model has one."""
    return _many_latents(problem, level) and problem.at(level).differentiation is not None


def particle_count(problem: Problem, level: Level) -> int:
    size = problem.at(level).layout.size
    count = max(SWEEP_COST / problem.cost(level), particles_to_tune(problem, size))
    count = min(count, MOST, PARTICLE_BYTES / 8 / size)
    return 2 ** round(math.log2(max(count, SLOTS)))


def _chain_count(problem: Problem, level: Level) -> int:
    return SLOTS if problem.cost(level) > DEAR_SOLVE else 2 * SLOTS


def alive_draws(target: CoupledTarget, count: int, rng: Rng) -> Particles:
    """More than `count` while few have a positive likelihood, as far as that is affordable."""
    cost = target.problem.cost(target.term.top)
    sweeps = min(SEARCH_COST / cost, PARTICLE_BYTES / target.size) / count
    return living_draws(target, count, rng, int(np.clip(sweeps, 2, MOST_SWEEPS)))


def prior_population(context: Context, stand_in: StandIn) -> Population:
    problem, level = context.problem, stand_in.level
    count = (_chain_count if _many_latents(problem, level) else particle_count)(problem, level)
    draws = alive_draws(stand_in.target(context.runner), count, context.stream("prior"))
    first = from_prior(PCN(), draws, count)
    if problem.has_data:
        return Population(stand_in, [first], draws)
    posterior = Geometry(standard(draws.z.shape[1]))
    return Population(stand_in, [first._replace(temperature=1.0)], draws, None, posterior)


def _as_particles(context: Context, population: Population) -> Population:
    """As far as PARTICLE_MOVES take it."""
    stand_in, (*trail,), states, *_ = population
    target, count = stand_in.target(context.runner), particle_count(context.problem, stand_in.level)
    rng, moves = context.stream("particles"), 0
    for states, stage, _ in tempered(PCN(), target, states, count, rng, trail[-1].temperature):  # noqa: B020
        steps = np.full((count, 1), stage.step_size)
        trail.append(Positions(stage.temperature, states.z, states.log_likelihood, steps))
        if (moves := moves + stage.moves) > PARTICLE_MOVES and stage.temperature < 1:
            return Population(stand_in, trail, states)
    return Population(stand_in, trail, states, None, Geometry(stage.metric))


def as_chains(context: Context, population: Population) -> Population:
    """Anneal it the rest of the way as chains, unless it has come that way already."""
    stand_in, (*trail, last), _, kernel, geometry, _ = population
    if kernel and geometry:
        return population
    target, count = stand_in.target(context.runner), _chain_count(context.problem, stand_in.level)
    if kernel is None:
        forecast(context, stand_in.level, by_chains=True)
        kernel = kernel_for(target, last.z[np.isfinite(last.log_likelihood)][:SLOTS])
        *trail, last = (
            own._replace(step_sizes=np.full_like(own.step_sizes, kernel.tuning.first))
            for own in population.trail
        )
    later, geometry, states = anneal(kernel, target, last, context.stream("chains"), count)
    return Population(stand_in, trail + later, states, kernel, geometry)


def _suits_particles(problem: Problem, population: Population) -> bool:
    """With many latents, only weak data do; or else too many for chains to learn from secants."""
    first = population.trail[0]
    weak = effective_size(from_log(first.log_likelihood)) > WEAK_DATA * len(first.z)
    secants = FEW_LATENTS < first.z.shape[1] <= DENSE_SIZE and not weak
    return not (secants or population.kernel or needs_chains(problem, population.stand_in.level))


def _integrated(context: Context, population: Population) -> Population | None:
    """Temper the hyperparameters alone, if the other latents are a linear field."""
    (method, named, *_), (stand_in, (first, *_), *_) = context.settings, population
    if named or stand_in.correction or not method.allows_chains:
        return None
    runner, level, rng = context.runner, stand_in.level, context.stream("linear field")
    alive = first.z[np.isfinite(first.log_likelihood)]
    compiled = COMPARED if level != context.problem.start else math.inf
    if (conditional := find_conditional(runner, level, alive, rng, compiled)) is None:
        return None
    marginal = MarginalTarget(runner, level, conditional)
    if (found := tempered_hypers(marginal, rng)) is None:
        return None
    trail, hypers = found
    h = hypers.particles.z[:: len(hypers.weights) // FIELDS]
    states = stand_in.target(runner).evaluate(marginal.with_field(h, rng))
    geometry = Geometry(standard(states.z.shape[1]))
    return Population(stand_in, trail, states, None, geometry, Integrated(conditional, hypers))


def temper(context: Context, population: Population) -> Population:
    """To temperature 1."""
    if not population.geometry and _suits_particles(context.problem, population):
        population = _as_particles(context, population)
    if population.geometry:
        return population
    return _integrated(context, population) or as_chains(context, population)
