"""The posterior of the hyperparameters alone, with a linear field integrated out."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Level, Rng
from ...execution.runner import Runner, Task
from ...model.problem import Problem
from ...smc.annealing import Positions
from ...smc.conditional import Conditional
from ...smc.kernels.pcn import PCN
from ...smc.mixture import PRIOR, Mixture
from ...smc.sample import Sample, unweighted
from ...smc.schedules import living_draws
from ...smc.target import CoupledTarget, Particles, single, unscaled
from ...smc.tempering import tempered
from .fitting import MOST_ROWS, fit_conditional
from .structure import form_of, split_of

FEWEST_PARTICLES, MOST_PARTICLES = 256, 1024  # of the hyperparameters
SWEEP_COST = 1e7  # aimed for in one solve of them all, which takes a few milliseconds
KEPT = 32  # particles of each stage, whose field is drawn so that finer levels can judge them


class MarginalTarget(CoupledTarget):
    """Its particles are the hyperparameters, and have no quantities."""

    def __init__(
        self, runner: Runner, level: Level, conditional: Conditional, mixture: Mixture = PRIOR
    ) -> None:
        super().__init__(runner.problem, unscaled(runner.problem, level, mixture), single(level))
        self.conditional, self._solve = conditional, partial(runner.solve, level)
        self.size = self.block = len(conditional.hypers)

    def draw(self, count: int, rng: Rng) -> Array:
        mixture, h = self.config.mixture, rng.standard_normal((count, self.size))
        placed = mixture.place(h, rng.choice(len(mixture.shares), count, p=mixture.shares), rng)
        if self.finest.structure.standard:
            return h
        z = self.conditional.joined(h, self.conditional.probes[0])
        z = self.problem.draw_prior(self.config.start, z, placed[:, None], rng)
        return z[:, self.conditional.hypers]

    def evaluate(
        self, z: Array, power: float | None = None, origins: Array | None = None
    ) -> Particles:
        logs, prior = self.conditional.marginal(self._solve, z)
        tilt = self.config.mixture.log_tilt(z, prior)
        possible = np.isfinite(prior + tilt + logs)
        prior, logs = np.where(possible, [prior, logs], -np.inf)
        return Particles(z, prior, np.where(possible, tilt, 0.0), logs, np.ones((len(z), 1)))

    def with_field(self, h: Array, rng: Rng) -> Array:
        normals = rng.standard_normal((len(h), len(self.conditional.field)))
        return self.conditional.draw(self._solve, h, normals)[0]


class Integrated(NamedTuple):
    conditional: Conditional
    hypers: Sample  # of their marginal posterior


def _gradient(problem: Problem, level: Level, z: Array) -> Array:
    return problem.at(level).likelihood_gradient(z)


def find_conditional(
    runner: Runner, level: Level, z: Array, rng: Rng, workload: float = math.inf
) -> Conditional | None:
    """If the level has a linear field. The rows of z are points where its likelihood is finite.

    `workload` picks the program for the first test, which most models fail.
    """
    solver, solve = runner.problem.at(level), partial(runner.solve, level)
    if solver.program.may_call_back or solver.program.calls or not (split := split_of(solver)):
        return None
    z = rng.permutation(z[:KEPT])[: 2 * MOST_ROWS]
    if (
        not (form := form_of(partial(solve, workload=workload), split, z, rng))
        or solver.differentiation != "reverse"
    ):
        return None

    def gradient(z: Array) -> Array:
        halves = np.array_split(z, min(len(z), 2))
        return np.concatenate(runner.gather([Task(_gradient, (level, own)) for own in halves]))

    rank = sum(data.size for data in solver.structure.observed.values()) or np.inf
    return fit_conditional(solve, gradient, split, form, z[:, split.hypers], rank, rng)


def tempered_hypers(target: MarginalTarget, rng: Rng) -> tuple[list[Positions], Sample] | None:
    """A few particles of each stage, with their field; and all those of the last, without.

    None if no draw of the prior has a positive likelihood.
    """
    cost = len(target.conditional.probes) * target.problem.cost(target.config.start)
    count = int(np.clip(SWEEP_COST / cost, FEWEST_PARTICLES, MOST_PARTICLES))
    stages = [(1.0, living_draws(target, count, rng))]
    if not np.isfinite(stages[0][1].log_likelihood).any():
        return None
    if target.size:
        later = tempered(PCN(), target, stages[0][1], count, rng)
        stages = [(0.0, stages[0][1]), *((own.stage.temperature, own.particles) for own in later)]
    trail, steps = [], np.full((KEPT, 1), PCN.tuning.first)
    for temperature, particles in stages:
        alive = particles.z[np.isfinite(particles.log_likelihood)]
        z = target.with_field(alive[np.arange(KEPT) * len(alive) // KEPT], rng)
        logs = target.solve(target.config.start, z, None).log_likelihood
        trail.append(Positions(temperature, z, np.where(logs < np.inf, logs, -np.inf), steps))
    return trail, unweighted(stages[-1][1])
