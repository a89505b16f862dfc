"""The cost and memory of every index: counted where levels were traced, and continued beyond."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Level
from ..convergence.lattice import Lattice
from ..convergence.rates import cost_growth
from ..limits import MAX_LEVEL, MAX_SOLVE_BYTES
from ..model.problem import Problem
from ..smc.target import increment, mirror_level, single
from .costs import particle_cost
from .plan import Plan


class Costs(NamedTuple):
    """By row of the lattice, except for the `rates`."""

    rates: list[float]  # gamma, by direction
    level: Array  # of one particle at that level alone
    island: Array  # of one island of that increment
    bytes: Array  # of one solve
    particles: Array  # in one island
    quasi_random: Array
    allowed: Array  # whether it may run


def _continued(values: Array, length: int) -> Array:
    """log2 of `values` over the first, continued to `length` with geometrically growing steps."""
    step = max(values[-1] - values[-2], 0.0) if len(values) > 1 else 0.0
    more = np.cumsum(step * 2.0 ** (cost_growth(values) * np.arange(1, length - len(values) + 1)))
    return np.log2(np.append(values, values[-1] + more) / values[0])


def lattice_costs(problem: Problem, plan: Plan, lattice: Lattice, ran: Collection[int]) -> Costs:
    """`ran` holds the rows that have run."""
    start, first = lattice.start, problem.at(lattice.start)
    traced = [[lattice.levels[row] for row in [0, *rows]] for rows in lattice.runs_among(ran)]

    def growth(of: Callable[[Level], float]) -> Array:
        along = (np.array([of(level) for level in levels], float) for levels in traced)
        logs = map(_continued, along, map(len, lattice.axes))
        return 2.0 ** sum(map(np.take, logs, lattice.depth.T), np.zeros(len(lattice)))

    base = particle_cost(problem, plan.config, single(start))
    level = corners = base + problem.cost(start) * (growth(problem.cost) - 1)
    for below in lattice.below.T:
        corners = corners + np.where(below >= 0, corners[below], 0.0)
    schedules = [plan.schedule(v) if len(plan.schedules) > 1 else plan.base for v in lattice.levels]
    solves = {id(schedule): plan.solves(schedule) for schedule in plan.schedules.values()}
    island = corners * [solves[id(schedule)] for schedule in schedules]
    if plan.base.doubled:  # where a direction adds latents, each particle has a twin
        finer = problem.refinements(start).items()
        axes = [axis for axis, fine in finer if mirror_level(problem, increment(fine, start))]
        island[lattice.depth[:, axes].any(axis=1)] *= 2
    island[0] += plan.move_cost(problem)

    particles, states, sobol = np.array([(s.size, s.states, s.quasi_random) for s in schedules]).T
    solve_bytes = first.bytes * growth(lambda level: problem.at(level).bytes)
    latent_bytes = 8 * first.layout.size * growth(lambda level: problem.at(level).layout.size)
    allowed = np.maximum(solve_bytes, latent_bytes * particles * states) <= MAX_SOLVE_BYTES
    allowed &= (lattice.depth + start <= MAX_LEVEL).all(axis=1)
    allowed[list(ran)] = True
    rates = [cost_growth(np.array([problem.cost(level) for level in own])) for own in traced]
    return Costs(rates, level, island, solve_bytes, particles, sobol > 0, allowed)
