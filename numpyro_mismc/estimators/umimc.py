"""Unbiased multi-index Monte Carlo: Z = sum over alpha <= N of Delta_alpha / P(N >= alpha)."""

from collections import defaultdict

import numpy as np
from scipy.optimize import isotonic_regression

from ..arrays import Array, Level
from ..errors import OptionError
from ..planning.study import ConvergenceStudy
from ..smc.target import Term
from .allocation import increments
from .random_index import RandomIndex


def optimal_survival(moments: Array, costs: Array) -> Array:
    """F_k = P(N >= k) that minimises (sum_k moments_k / F_k)(sum_k costs_k F_k): section 3.3.

    Unconstrained, F_k is proportional to sqrt(moments_k / costs_k). F may not rise, so adjacent
    levels that would are pooled, which is an isotonic regression of that ratio.
    """
    ratio = isotonic_regression(moments / costs, weights=costs, increasing=False).x
    return np.sqrt(ratio / ratio[0])


class Unbiased(RandomIndex):
    """An outcome is a value of N, and brings the box below it."""

    def excluded(self, study: ConvergenceStudy, aim: Array) -> Array:
        excluded = super().excluded(study, aim)
        if (exclude := self.method.exclude) is not None:
            named = map(study.problem.named, study.lattice.levels)
            excluded = excluded | np.array([bool(exclude(levels)) for levels in named])
            if excluded[0]:
                start = study.problem.describe(study.lattice.start)
                raise OptionError(
                    f"`exclude` leaves out the start, {start}. Change it, or set raise_start=False."
                )
        return excluded

    def _survival(
        self, study: ConvergenceStudy, tolerances: Array, support: Array, shell: Array
    ) -> Array:
        """The optimal law of one integer that cuts the lattice into the given shells."""
        weights = tolerances**-2.0 * support[:, None]

        def by_shell(values: Array) -> Array:
            return np.bincount(shell, values)[: shell[support].max() + 1]

        size = np.sqrt((study.moments.mean_square * weights).sum(axis=1))
        noise = (study.moments.variance * weights).sum(axis=1)
        if self.method.coupled:  # nu_k = |S - S_{k-1}|^2 - |S - S_k|^2
            size, noise = np.sqrt(size**2 + noise), noise * (shell == 0)
        size = by_shell(size * (shell > 0))
        later = np.cumsum(size[::-1])[::-1]
        moments = by_shell(noise) + size * (2 * later - size)
        costs = by_shell(
            (study.costs.level if self.method.coupled else study.costs.island) * support
        )
        return optimal_survival(np.maximum(moments, 1e-200), np.maximum(costs, 1.0))

    def distribution(self, study: ConvergenceStudy, tolerances: Array, support: Array) -> Array:
        depth = study.lattice.depth

        def law(shell: Array) -> Array:
            survival = self._survival(study, tolerances, support, shell)
            return np.append(-np.diff(survival, append=0.0), np.zeros(shell.max() + 1))[shell]

        if self.method.diagonal:
            shell = depth.max(axis=1, initial=0)
            chance = law(shell) * study.lattice.diagonal
        else:  # independent components, each optimal for its own slices of the lattice
            chance = np.prod([np.ones(len(depth)), *map(law, depth.T)], axis=0)
        return chance / chance.sum()

    def brought(self, study: ConvergenceStudy, outcome: int) -> Array:
        return np.flatnonzero(study.lattice.box(study.lattice.levels[outcome]))

    def inclusion(self, study: ConvergenceStudy, chance: Array) -> Array:
        survival = chance.copy()
        for below in study.lattice.below.T:
            for shell in reversed(study.lattice.shells):
                rows = shell[below[shell] >= 0]
                survival[below[rows]] += survival[rows]
        return survival

    def terms_of(self, study: ConvergenceStudy, rows: Array, weights: Array) -> dict[Term, float]:
        if not self.method.coupled:
            return super().terms_of(study, rows, weights)
        # One target for the whole draw: the maximum over all its levels, each solved once.
        signs: dict[Level, float] = defaultdict(float)
        for term, weight in zip(increments(study, rows), weights, strict=True):
            for level, sign in zip(*term, strict=True):
                signs[level] += sign * float(weight)
        levels = tuple(sorted(signs, reverse=True))
        return {Term(levels, tuple(signs[level] for level in levels)): 1.0}

    def per_draw(
        self, study: ConvergenceStudy, chance: Array, included: Array
    ) -> tuple[float, Array]:
        if not self.method.coupled:
            return super().per_draw(study, chance, included)
        per_solve = study.costs.island[0] / study.costs.level[0]
        return float(included @ study.costs.level * per_solve), chance
