"""A model of every increment: measured where islands have run, extrapolated elsewhere.

It decides where the work goes, and it is all that is known of the indices that never ran: the
tail in `mcse`, and `bias`. Sizes are relative to the evidence, one column for each group.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Level
from ..convergence.rates import Rates, cost_growth, fit_decay
from ..limits import MAX_LEVEL, MAX_SOLVE_BYTES
from ..model.problem import Problem
from ..smc.sampler import Schedule
from ..smc.sobol import REPLICATES, points_each
from ..smc.tally import SLOTS, Groups, Tally, bridged_evidence
from ..smc.target import Term, increment, mirror_level
from .costs import particle_cost
from .goal import Goal
from .lattice import lattice_of
from .plan import Plan

TINY = 1e-290
ROUNDING = 1e-13
NEGLIGIBLE = 1e-4  # of the tolerance, for an increment's root mean square
SLACK = 2.0  # bits by which a measurement may undercut the extrapolation from the level before
NOISY = 0.1  # squared mean over mean square
PRIOR_ISLANDS = 16
SLOWEST = 0.1  # rate used to extrapolate increments that do not decay, to keep their sum finite
MOST_CORRELATION = 3.0  # the factor by which shared chains are believed to change a variance
TWO_POINT_LIMIT = 4.0  # a faster rate is believed only once three increments show it


class Measured(NamedTuple):
    """One term's islands, summarised."""

    columns: Array  # the mean of each column of the ratio's linearisation
    noise: Array  # its variance, by column
    variance: Array  # of one island, by group
    energy: Array  # posterior mean square of the difference, by group
    exponent: Array  # n islands have a variance that falls as n^-exponent
    effective: float  # number of particles
    islands: int


def linearise(groups: Groups, ratio: Array, columns: Array) -> Array:
    """(F(1), F(phi) - ratio F(1)): to first order, the errors of Z and of the ratio times Z."""
    return columns[..., : groups.width] - columns[..., :1] * np.append(0.0, ratio)


class Surface:
    variance: Array
    magnitude: Array

    def __init__(self, problem: Problem, plan: Plan, run: Mapping[Term, Tally], goal: Goal) -> None:
        self.problem, self.plan = problem, plan
        start, self.groups = plan.frame.start, Groups(problem.quantities)
        free = tuple(direction.finest is None for direction in problem.directions)
        self.lattice = lattice = lattice_of(start, problem.finest, free)
        self.tallies = dict(plan.probes)
        for term, tally in run.items():
            known = self.tallies.get(term.top)
            if term == increment(term.top, start) and not (known and known.islands > tally.islands):
                self.tallies[term.top] = tally
        self._scales(goal)
        self.measured = {
            lattice.rows[index]: self.measure(tally, plan.schedule(index))
            for index, tally in self.tallies.items()
        }
        self._costs()
        self.memory = self._memory(run)
        # A mixed difference jumps only if the jump moves along all of its directions.
        active = (lattice.depth > 0)[..., None]
        self.jumps = np.where(active, plan.jumps, np.inf).min(axis=1, initial=np.inf)
        self.jumps[0] = 0.0
        fits = [self._fit(axis) for axis in range(len(start))]
        self.rates = [rates for rates, _, _ in fits]
        self._fill(np.array([fit[1] for fit in fits]), np.array([fit[2] for fit in fits]))
        for axis, rates in enumerate(self.rates):
            if not rates.decays:  # finer levels would only add noise
                depth = max(index[axis] for index in plan.probes) - start[axis]
                beyond = lattice.depth[:, axis] > depth
                self.allowed &= ~beyond
                self.magnitude[beyond] = np.sqrt(self.energy[beyond])  # there may be no limit
        if plan.chains:
            self.variance = self.variance * self._correlation()

    def _memory(self, run: Mapping[Term, Tally]) -> Array:
        """By group, the moves of one chain that are worth one independent draw; 0 without chains.

        For the evidence it is the variance that one state leaves in its logarithm.
        """
        recorded = [tally for tally in (*run.values(), *self.tallies.values()) if tally.moves]
        if not self.plan.chains or not recorded:
            return np.zeros(len(self.groups.names))
        tally = max(recorded, key=lambda tally: tally.moves)
        mean = tally.mean
        own = linearise(self.groups, mean[1 : self.groups.width] / mean[0], tally.deviations())
        own[:, 0] = bridged_evidence([tally])[1] * mean[0]
        between = self.groups.mean((own**2).sum(axis=0)) / mean[0] ** 2
        return np.nan_to_num(tally.islands * between / self._variance(mean) * (self.sd > 0))

    def _correlation(self) -> Array:
        """By group, the variance of a sum of terms that share chains over the sum of variances."""
        parts = np.array([self.errors(t) for t in self.tallies.values() if t.islands >= SLOTS])
        if len(parts) < 2:
            return np.ones(len(self.groups.names))
        joint, apart = (parts.sum(axis=0) ** 2).sum(axis=0), (parts**2).sum(axis=(0, 1))
        ratio = self.groups.mean(joint) / self.groups.mean(apart)
        return np.clip(np.nan_to_num(ratio, nan=1.0), 1 / MOST_CORRELATION, MOST_CORRELATION)

    def errors(self, tally: Tally) -> Array:
        """Each slot's part in the error of the log evidence and of the ratio."""
        errors = linearise(self.groups, self.ratio, tally.deviations()) / self.evidence
        errors[:, 0] += bridged_evidence([tally])[1]
        return errors

    def _scales(self, goal: Goal) -> None:
        groups, base = self.groups, self.tallies[self.lattice.start].mean
        total = np.sum([tally.mean for tally in self.tallies.values()], axis=0)
        if not total[0] > 0.1 * base[0]:
            total = base
        self.evidence = max(float(total[0]), TINY)
        self.ratio = total[1 : groups.width] / self.evidence
        self.varying = np.array(
            [True, *map(self.problem.at(self.lattice.start).varies, groups.names[1:])]
        )
        size = groups.mean_square(np.append(1.0, self.plan.frame.centre))
        # The signed sum can put a tiny variance anywhere; the start level's is never negative.
        variance = np.maximum(self._variance(total), 0.1 * self._variance(base))
        self.floor = np.maximum(ROUNDING**2 * (size + np.nan_to_num(variance)), TINY)
        self.sd = np.sqrt(np.where(self.varying & ~(variance <= self.floor), variance, 0.0))
        self.tolerances = goal.tolerances(groups.names, self.sd)

    def _variance(self, columns: Array) -> Array:
        return self.groups.mean(np.append(1.0, self.groups.variance(columns)))

    def measure(self, tally: Tally, schedule: Schedule) -> Measured:
        groups, count = self.groups, tally.islands
        mean = linearise(groups, self.ratio, tally.mean) / self.evidence
        noise = (self.errors(tally) ** 2).sum(0)
        energy = tally.energy * tally.mass / (count * self.evidence) ** 2
        variance = groups.mean(noise) * count
        exponent = np.ones(len(groups.names))
        if schedule.quasi_random and (points := points_each(count)) > 1:
            plain = (tally.squares / count - groups.mean_square(tally.mean)) / self.evidence**2
            plain = np.maximum(plain, variance)
            gain = np.log(np.maximum(plain, TINY) / np.maximum(variance, TINY))
            exponent = np.minimum(1 + gain / np.log(points), 3.5)
            variance = variance * points ** (exponent - 1)
        elif count < 2:
            variance = energy
        effective = count * schedule.size * max(tally.effective_share, 0.05)
        mean, noise, variance, energy = map(np.nan_to_num, (mean, noise, variance, energy))
        return Measured(
            mean, noise, variance, energy, np.nan_to_num(exponent, nan=1.0), effective, count
        )

    def _depth(self, axis: int) -> int:
        """The number of increments measured along an axis, without a gap."""
        rows = self.lattice.axes[axis]
        return next((k for k, row in enumerate(rows) if row not in self.measured), len(rows)) - 1

    def _costs(self) -> None:
        lattice, problem, plan = self.lattice, self.problem, self.plan
        self.cost_rates = []
        log_cost, log_bytes, log_latents = np.zeros((3, len(lattice)))
        for axis, rows in enumerate(lattice.axes):
            levels = [lattice.levels[row] for row in rows[: self._depth(axis) + 1]]
            costs = np.array([problem.cost(level) for level in levels])
            sizes = np.array([problem.at(level).bytes for level in levels], float)
            latents = np.array([problem.at(level).layout.size for level in levels], float)
            self.cost_rates.append(cost_growth(costs))
            log_cost += _continued(costs, len(rows))[lattice.depth[:, axis]]
            log_bytes += _continued(sizes, len(rows))[lattice.depth[:, axis]]
            log_latents += _continued(latents, len(rows))[lattice.depth[:, axis]]
        base = particle_cost(problem, plan.frame.reference, increment(lattice.start, lattice.start))
        solve = problem.cost(lattice.start)
        # Of one particle at one level, and at all the corners of an increment.
        self.level_cost = base + solve * (2.0**log_cost - 1)
        particle = self.level_cost.copy()
        for below in lattice.below.T:
            particle = particle + np.where(below >= 0, particle[below], 0.0)
        self.schedules = [plan.base] * len(lattice)
        if len(plan.schedules) > 1:
            self.schedules = [plan.schedule(level) for level in lattice.levels]
        self.level_bytes = problem.at(lattice.start).bytes * 2.0**log_bytes
        island_bytes = 8 * problem.at(lattice.start).layout.size * 2.0**log_latents
        island_bytes *= np.array([schedule.size * schedule.states for schedule in self.schedules])
        self.allowed = (np.maximum(self.level_bytes, island_bytes) <= MAX_SOLVE_BYTES) & (
            lattice.depth + lattice.start <= MAX_LEVEL
        ).all(axis=1)
        self.allowed[list(self.measured)] = True
        solves = {id(schedule): plan.solves(schedule) for schedule in plan.schedules.values()}
        self.cost = particle * [solves[id(schedule)] for schedule in self.schedules]
        if plan.base.antithetic:
            growing = [
                axis
                for axis, level in problem.refinements(lattice.start).items()
                if mirror_level(problem, increment(level, lattice.start)) is not None
            ]
            self.cost[lattice.depth[:, growing].any(axis=1)] *= 2
        self.cost[0] += plan.move_cost(problem)
        self.size = np.array([schedule.size for schedule in self.schedules])
        self.quasi_random = np.array([schedule.quasi_random for schedule in self.schedules])

    def _fit(self, axis: int) -> tuple[Rates, Array, Array]:
        """The direction's rates, and cautious ones for each group's energy and squared mean."""
        depth, groups = self._depth(axis), self.groups
        points = [self.measured[row] for row in self.lattice.axes[axis][1 : depth + 1]]
        shape = (depth, len(groups.names))
        weights = self.tolerances**-2.0

        def with_total(values: list[Array]) -> Array:
            table = np.reshape(values, shape)
            return np.column_stack([table, table @ weights])

        floor = np.append(self.floor, self.floor @ weights)
        energy = np.maximum(with_total([point.energy for point in points]), floor)
        square = with_total([groups.mean_square(point.columns) for point in points])
        noise = with_total([groups.mean(point.noise) for point in points])
        scatter = np.reshape([8 / point.effective for point in points], (depth, 1))
        # Increments that are still growing, or still zero, come before the asymptotic regime.
        order, peak = np.arange(depth)[:, None], energy.argmax(axis=0) if depth else 0
        early = (order < peak) & (peak < depth - 1) & (energy < energy.max(axis=0, initial=0) / 4)
        # Where a quantity jumps, the energy is a count of particles, and a few tell nothing.
        one = with_total([self.plan.jumps[axis] ** 2 / point.effective for point in points])
        early |= energy < 3 * one
        beta, beta_se = fit_decay(
            np.log2(energy), np.where(early, np.inf, scatter + 2 * one / energy)
        )
        jumpy = np.any(one, axis=0)
        resolved = (square > 9 * noise) & (square > floor) & ~early
        twice, twice_se = fit_decay(
            np.log2(square - noise), np.where(resolved, 8 * noise / square, np.inf)
        )
        small = np.append(np.where(weights > 0, self.tolerances, self.sd), 1.0) * NEGLIGIBLE
        gone = (energy[-2:] <= np.maximum(small**2, floor)).all(axis=0) & ~jumpy
        gamma = self.cost_rates[axis]
        cautious = np.nan_to_num(beta - beta_se, nan=1.0)
        cautious = np.clip(cautious, SLOWEST, TWO_POINT_LIMIT if depth < 3 else 16.0)
        cautious = np.where(gone, np.maximum(cautious, gamma + 2), cautious)
        # s lies between beta / 2 and beta. Means that hide under their noise, as when the levels
        # add random modes, are of higher order than it, and are given the middle of that range.
        noisy = (square - noise < NOISY * energy).all(axis=0)
        usual = np.where(noisy, 1.5, 1.0) * cautious
        for_mean = np.clip(
            np.where(np.isfinite(twice), twice - twice_se, usual), cautious, 2 * cautious
        )
        cautious = np.where(jumpy, np.maximum(cautious, 1.0), cautious)
        for_mean = np.where(jumpy, 2 * cautious, for_mean)  # both go as the chance of crossing
        settled = bool(gone[-1]) or self.problem.directions[axis].finest is not None
        s, s_se = twice[-1] / 2, twice_se[-1] / 2
        rates = Rates(
            s, s_se, beta[-1], beta_se[-1], gamma, depth, settled, bool(noisy[-1]), bool(jumpy[-1])
        )
        return rates, cautious[:-1], for_mean[:-1]

    def _fill(self, energy_rates: Array, mean_rates: Array) -> None:
        """Go outward shell by shell, predicting each index from those below it."""
        lattice, count = self.lattice, len(self.groups.names)
        # log2 of the energy, of one island's variance, and of the squared mean.
        logs = np.zeros((len(lattice), 3, count))
        base = self.measured[0]
        logs[0] = np.log2(np.maximum([base.energy, base.variance, base.energy], TINY))
        self.exponent = np.tile(np.minimum(base.exponent, 1.5), (len(lattice), 1))
        self.exponent[~self.quasi_random] = 1.0
        rates = (
            np.stack([energy_rates, energy_rates, mean_rates], axis=1) if lattice.shells else logs
        )
        for total, shell in enumerate(lattice.shells, start=1):
            depth = lattice.depth[shell]
            # A step from depth 0 says little about the next index, so it is the last resort.
            deep = np.any(depth >= 2, axis=1)
            votes = np.where(deep[:, None], depth >= 2, depth == 1)
            for axis, rows in enumerate(lattice.axes):
                k = depth[:, axis]
                step = logs[rows[k]] - logs[rows[np.maximum(k - 1, 0)]]
                step[k == 1] = np.minimum(step[k == 1, :1], 0.0)
                step[k == total] = -rates[axis]
                share = votes[:, axis] / votes.sum(axis=1)
                logs[shell] += share[:, None, None] * (logs[lattice.below[shell, axis]] + step)
            for row, guided in zip(shell, deep, strict=True):
                if row in self.measured:
                    logs[row] = self._blend(row, logs[row] if guided else None)
        self.energy, self.variance, self.mean_square = np.moveaxis(2.0**logs, 1, 0)
        self.mean_square[0] = 0.0  # the start level always runs
        self.magnitude = np.sqrt(self.mean_square)
        for row, point in self.measured.items():
            if row == 0 or point.effective >= 4 * REPLICATES:
                self.exponent[row] = point.exponent
        self.exponent[self.jumps > 0] = 1.0

    def _blend(self, row: int, predicted: Array | None) -> Array:
        """Let a measurement correct the prediction, but not a lucky zero end the tail."""
        point, jump = self.measured[row], self.jumps[row]
        square, noise = self.groups.mean_square(point.columns), self.groups.mean(point.noise)
        expected = point.energy if predicted is None else 2.0 ** predicted[2]
        expected = np.maximum(
            expected, np.where(square > (9 + 100 / point.effective) * noise, square, 0)
        )
        trust = expected / np.maximum(expected + noise, TINY)
        # A small sample's variance leans on its energy, and on what the index below predicts.
        guess = point.energy * point.islands / point.effective
        guess = guess if predicted is None else 2.0 ** predicted[1]
        variance = max(point.islands - 1, 0) * point.variance + PRIOR_ISLANDS * np.minimum(
            guess, 8 * point.energy
        )
        variance = np.maximum(variance / (point.islands - 1 + PRIOR_ISLANDS), point.variance)
        values = np.array([point.energy, variance, trust**2 * square + trust * noise])
        # Allow for one more particle across a jump than was met, unless fewer are predicted.
        unseen = np.minimum(
            jump**2 / point.effective, np.inf if predicted is None else 2.0 ** predicted[0]
        )
        per_island = point.islands / point.effective
        allowance = np.array(
            [unseen, unseen * per_island, (unseen / np.maximum(jump, 1e-150)) ** 2]
        )
        logs = np.log2(np.maximum(np.where(point.energy > self.floor, values, 0) + allowance, TINY))
        return logs if predicted is None else np.maximum(logs, predicted - SLACK)

    def left_out(self, cells: Array) -> Array:
        """The size of the sum of these increments, taking them all to have one sign."""
        total = self.magnitude[cells].sum(axis=0)
        return np.where(total**2 > self.floor, total, 0.0)

    def coarsest_level(self, limits: Array, allowed: Array | None = None) -> Level:
        """The cheapest single level whose bias is within `limits`, or the least biased one."""
        lattice, allowed = self.lattice, self.allowed if allowed is None else allowed
        inside = self.magnitude.copy()
        for below in lattice.below.T:  # running sums along each direction give sums over boxes
            for shell in lattice.shells:
                rows = shell[below[shell] >= 0]
                inside[rows] += inside[below[rows]]
        excess = np.max((self.magnitude.sum(axis=0) - inside) / limits, axis=1)
        good = allowed & (excess <= max(1.0, 1.05 * excess[allowed].min()))
        return lattice.levels[int(np.argmin(np.where(good, self.level_cost, np.inf)))]


def _continued(values: Array, length: int) -> Array:
    """log2 of `values` over the first, continued to `length` with geometrically growing steps."""
    step = max(values[-1] - values[-2], 0.0) if len(values) > 1 else 0.0
    more = np.cumsum(step * 2.0 ** (cost_growth(values) * np.arange(1, length - len(values) + 1)))
    return np.log2(np.append(values, values[-1] + more) / values[0])
