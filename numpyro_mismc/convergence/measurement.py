"""What a term's islands show: its mean, its variance and its size, relative to the evidence.

To first order, the error of F(phi) / F(1) is that of (F(phi) - ratio F(1)) / Z: the delta method.
Each term is measured in that form, with one column for each group: the evidence, then each site.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import ROUNDING, TINY, Array, Level
from ..model.problem import Problem
from ..smc.island_stats import SLOTS, Groups, IslandStats, bridged_evidence
from ..smc.islands import Schedule
from ..smc.sobol import points_each
from ..smc.target import TargetConfig

CANCELLED = 0.1  # of the start level's value; a signed sum below that is mostly noise
BEST_EXPONENT = 3.5  # scrambled Sobol points reach 3 on smooth integrands, and little more is noise
LEAST_SHARE = 0.05  # a smaller effective share is too noisy to go by
MOST_CORRELATION = 3.0  # the factor by which shared chains are believed to change a variance


class Measured(NamedTuple):
    """One term's islands, summarised."""

    columns: Array  # the mean of each column of the ratio's linearisation
    noise: Array  # its variance, by column
    variance: Array  # of one island, by group
    second_moment: Array  # of the mixed difference under the posterior, by group
    exponent: Array  # n islands have a variance that falls as n^-exponent
    effective: float  # number of particles
    islands: int


def linearise(groups: Groups, ratio: Array, columns: Array) -> Array:
    """(F(1), F(phi) - ratio F(1)): to first order, the errors of Z and of the ratio times Z."""
    return columns[..., : groups.width] - columns[..., :1] * np.append(0.0, ratio)


class Scales(NamedTuple):
    """The posterior as far as it is known, which all terms are measured against."""

    groups: Groups
    evidence: float
    ratio: Array  # the means, by column
    sd: Array  # by group; 0 for a constant
    floor: Array  # by group, a mean square that rounding alone would give

    def errors(self, stats: IslandStats) -> Array:
        """Each slot's part in the error of the log evidence and of the ratio."""
        errors = linearise(self.groups, self.ratio, stats.deviations()) / self.evidence
        errors[:, 0] += bridged_evidence([stats])[1]
        return errors

    def measure(self, stats: IslandStats, schedule: Schedule) -> Measured:
        groups, count = self.groups, stats.islands
        mean = linearise(groups, self.ratio, stats.mean) / self.evidence
        noise = (self.errors(stats) ** 2).sum(0)
        second_moment = stats.second_moment * stats.mass / (count * self.evidence) ** 2
        variance, exponent = groups.mean(noise) * count, np.ones(len(groups.names))
        if schedule.quasi_random and (points := points_each(count)) > 1:
            plain = (stats.squares / count - groups.mean_square(stats.mean)) / self.evidence**2
            gain = np.log(np.maximum(plain / np.maximum(variance, TINY), 1.0))
            exponent = np.minimum(1 + gain / np.log(points), BEST_EXPONENT)
            variance = variance * points ** (exponent - 1)
        elif count < 2:
            variance = second_moment
        effective = stats.states or count * schedule.size * max(stats.effective_share, LEAST_SHARE)
        moments = map(np.nan_to_num, (mean, noise, variance, second_moment))
        return Measured._make((*moments, np.nan_to_num(exponent, nan=1.0), effective, count))

    def autocorrelation_time(self, stats: IslandStats) -> Array:
        """By group, the moves of one chain that are worth one independent draw: its IACT.

        For the evidence it is the variance that one state leaves in its logarithm.
        """
        if np.ndim(sums := stats.chain_sums):
            counts = np.full(SLOTS, stats.effort.moves / SLOTS)
            stats = replace(stats, sums=np.asarray(sums), counts=counts, unseen=0.0)
        groups, mean = self.groups, stats.mean
        own = linearise(groups, mean[1 : groups.width] / mean[0], stats.deviations())
        own[:, 0] = bridged_evidence([stats])[1] * mean[0]
        between = groups.mean((own**2).sum(axis=0)) / mean[0] ** 2
        within = groups.mean_variance(mean)
        return np.nan_to_num(stats.islands * between / within * (self.sd > 0))

    def correlation(self, terms: Iterable[IslandStats]) -> Array:
        """By group, the variance of a sum of terms that share chains over the sum of variances."""
        parts = np.array([self.errors(t) for t in terms if t.islands >= SLOTS])
        if len(parts) < 2:
            return np.ones(len(self.groups.names))
        joint, apart = (parts.sum(axis=0) ** 2).sum(axis=0), (parts**2).sum(axis=(0, 1))
        ratio = self.groups.mean(joint) / self.groups.mean(apart)
        return np.clip(np.nan_to_num(ratio, nan=1.0), 1 / MOST_CORRELATION, MOST_CORRELATION)


def posterior_scales(
    problem: Problem, config: TargetConfig, means: Mapping[Level, Array]
) -> Scales:
    """From the sum of the increments' `means`, or the start level's alone if they cancel it."""
    groups, base = Groups(problem.quantities), means[config.start]
    total = np.sum(list(means.values()), axis=0)
    total = total if total[0] > CANCELLED * base[0] else base
    evidence = max(float(total[0]), TINY)
    # The signed sum can put a tiny variance anywhere; the start level's is never negative.
    least = CANCELLED * groups.mean_variance(base)
    variance = np.maximum(groups.mean_variance(total), least)
    size = groups.mean_square(np.append(1.0, config.centre))
    floor = np.maximum(ROUNDING**2 * (size + np.nan_to_num(variance)), TINY)
    varies = np.array([True, *map(problem.at(config.start).varies, groups.names[1:])])
    sd = np.sqrt(np.where(varies & ~(variance <= floor), variance, 0.0))
    return Scales(groups, evidence, total[1 : groups.width] / evidence, sd, floor)
