"""The convergence study: every increment, measured where islands have run and predicted elsewhere.

It decides where the work goes, and it is all that is known of the indices that never ran: the
tail in `mcse`, and `bias`. It is made afresh from the pilot's probes, and after each round.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Level
from ..convergence.extrapolation import Moments, extrapolated
from ..convergence.lattice import Lattice, lattice_of
from ..convergence.measurement import Measured, Scales, posterior_scales
from ..convergence.rates import DEEPEST_PROBE, Rates, fit_direction, remainder
from ..goal import Goal
from ..model.problem import Problem
from ..smc.island_stats import Groups, IslandStats
from ..smc.target import Term, increment
from .lattice_costs import Costs, lattice_costs
from .plan import Plan

NEARLY_BEST = 1.05  # of the least bias that can be had, where none is within the limits


class ConvergenceStudy(NamedTuple):
    problem: Problem
    plan: Plan
    lattice: Lattice
    stats: dict[Level, IslandStats]  # the largest sample of each increment
    measured: dict[int, Measured]  # by row of the lattice
    scales: Scales
    tolerances: Array  # by group
    costs: Costs
    rates: list[Rates]  # by direction
    moments: Moments
    iact: Array  # see `Scales.autocorrelation_time`; 0 without chains

    @property
    def groups(self) -> Groups:
        return self.scales.groups

    @property
    def sd(self) -> Array:
        return self.scales.sd

    def left_out(self, rows: Array) -> Array:
        """The size of the sum of these increments, taking them all to have one sign."""
        total = self.moments.magnitude[rows].sum(axis=0)
        return np.where(total**2 > self.scales.floor, total, 0.0)

    def coarsest_level(self, limits: Array, allowed: Array | None = None) -> Level:
        """The cheapest single level whose bias is within `limits`, or the least biased one."""
        lattice, allowed = self.lattice, self.costs.allowed if allowed is None else allowed
        inside = self.moments.magnitude.copy()
        for below in lattice.below.T:  # running sums along each direction give sums over boxes
            for shell in lattice.shells:
                rows = shell[below[shell] >= 0]
                inside[rows] += inside[below[rows]]
        excess = np.max((self.moments.magnitude.sum(axis=0) - inside) / limits, axis=1)
        good = allowed & (excess <= max(1.0, NEARLY_BEST * excess[allowed].min()))
        return lattice.levels[int(np.argmin(np.where(good, self.costs.level, np.inf)))]


def _largest_samples(plan: Plan, run: Mapping[Term, IslandStats]) -> dict[Level, IslandStats]:
    stats = dict(plan.probes)
    for term, own in run.items():
        if term == increment(term.top, plan.config.start):
            stats[term.top] = max(own, stats.get(term.top, own), key=lambda one: one.islands)
    return stats


def study_of(
    problem: Problem, plan: Plan, run: Mapping[Term, IslandStats], goal: Goal
) -> ConvergenceStudy:
    start, steps = plan.config.start, plan.discontinuities.moving
    endless = tuple(direction.finest is None for direction in problem.directions)
    lattice, stats = lattice_of(start, problem.finest, endless), _largest_samples(plan, run)
    scales = posterior_scales(problem, plan.config, {k: own.mean for k, own in stats.items()})
    tolerances = goal.tolerances(scales.groups.names, scales.sd)
    measured = {lattice.rows[k]: scales.measure(own, plan.schedule(k)) for k, own in stats.items()}
    costs, rates, decay = lattice_costs(problem, plan, lattice, measured), [], []
    few, runs = plan.reference.few_solves, lattice.runs_among(measured)
    for axis, rows in enumerate(runs):
        points = [measured[row] for row in rows]
        own, cautious = fit_direction(
            points, scales, tolerances, steps[axis], costs.rates[axis], few
        )
        rates.append(own._replace(settled=own.settled or not endless[axis]))
        decay.append(cautious)
    moments = extrapolated(lattice, measured, decay, steps, scales, costs.quasi_random)
    for axis, rows in enumerate(runs if few else ()):
        # What the rates leave out of the remainder counts in the next increment, to have it run.
        later = lattice.axes[axis][len(rows) + 1 :]
        ahead, whole = later[:1], remainder([measured[row] for row in rows], scales.groups)
        moments.magnitude[ahead] += np.maximum(whole - moments.magnitude[later].sum(axis=0), 0.0)
        moments.mean_square[ahead] = moments.magnitude[ahead] ** 2
        moments.second_moment[ahead] = np.maximum(moments.second_moment, moments.mean_square)[ahead]
    for axis, own in enumerate(rates):
        if own.decays or (few and own.depth < DEEPEST_PROBE):
            continue
        probed = own.depth if few else max(index[axis] for index in plan.probes) - start[axis]
        beyond = lattice.depth[:, axis] > probed
        costs.allowed[beyond] = False  # finer levels would only add noise, and may have no limit
        moments.magnitude[beyond] = np.sqrt(moments.second_moment[beyond])
    iact = np.zeros(len(tolerances))
    if not plan.reference.independent:
        moved = max([*run.values(), *stats.values()], key=lambda own: own.effort.moves)
        iact = scales.autocorrelation_time(moved)
        moments = moments._replace(variance=moments.variance * scales.correlation(stats.values()))
    known = stats, measured, scales, tolerances
    return ConvergenceStudy(problem, plan, lattice, *known, costs, rates, moments, iact)
