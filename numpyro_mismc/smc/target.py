"""The coupled target, prior x max_k L_k, and the mixed difference under it.

Write f_alpha(phi) for the integral of phi x L_alpha x prior at the level alpha. Its continuum value
is the sum over all alpha of the mixed differences of f, which `increment` lists. One population of
particles estimates each difference: its target takes the largest of the corners' likelihoods, so
every corner's weight is at most 1, and the weights nearly cancel when the corners nearly agree.
"""

import itertools
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Level, Rng
from ..model.leapfrog import Trajectory
from ..model.problem import Problem
from ..model.solver import Solves
from .conditional import log_normal
from .effort import Effort
from .island_stats import Groups
from .mixture import PRIOR, Mixture

Solve = Callable[[Level, Array, float | None], Solves]
Integrate = Callable[[Level, Array, float, Trajectory], Solves]


class Term(NamedTuple):
    """A signed sum of unnormalised integrals, sum_k sign_k f_{level_k}."""

    levels: tuple[Level, ...]
    signs: tuple[float, ...]

    @property
    def top(self) -> Level:
        """The coarsest level that is at least as fine as all of them."""
        return tuple(max(column) for column in zip(*self.levels, strict=True))


def single(level: Level) -> Term:
    return Term((level,), (1.0,))


def increment(index: Level, start: Level) -> Term:
    """The mixed difference at `index`: sum over r in {0, 1}^D of (-1)^|r| f_{index - r}.

    These are equations 29 and 30. Corners below the start level drop out.
    """
    steps = [(0, 1) if value > low else (0,) for value, low in zip(index, start, strict=True)]
    corners = list(itertools.product(*steps))
    return Term(
        tuple(tuple(a - b for a, b in zip(index, r, strict=True)) for r in corners),
        tuple((-1.0) ** sum(r) for r in corners),
    )


def coupled_log_likelihood(log_likelihoods: Array) -> Array:
    """log max_k L_k over the leading axis. The target is prior x max_k L_k: equations 34 and 35."""
    return log_likelihoods.max(axis=0)


def mixed_difference(
    signs: Array, log_likelihoods: Array, quantities: Array, events: Array
) -> Array:
    """psi = sum_k sign_k (L_k / max_j L_j) zeta_k, for zeta = (1, phi, phi^2, events): equation 38.

    The leading axis of the arrays runs over corners, the next over particles. A corner with
    zero likelihood adds nothing, whatever its quantities are.
    """
    top = coupled_log_likelihood(log_likelihoods)
    omega = signs[:, None] * np.exp(log_likelihoods - np.where(np.isfinite(top), top, 0.0))
    if not omega.all():
        quantities, events = (np.where(omega[..., None] != 0, v, 0.0) for v in (quantities, events))
    parts = [np.einsum("kn,knq->nq", omega, zeta) for zeta in (quantities, quantities**2, events)]
    return np.concatenate([omega.sum(axis=0)[:, None], *parts], axis=1)


def mirror_level(problem: Problem, term: Term) -> Level | None:
    """The corner whose missing latents may change sign, if the term has one.

    An increment is nearly linear in the latents that its finest level adds. Where those are
    standard normal, averaging over both of their signs cancels that part and leaves the mean.
    """
    finest = problem.at(term.top)
    sizes = {level: problem.at(level).layout.size for level in term.levels}
    smaller = [level for level, size in sizes.items() if size < finest.layout.size]
    if not smaller:
        return None
    level = max(smaller, key=sizes.__getitem__)
    return level if finest.adds_only_normals(problem.at(level)) else None


class TargetConfig(NamedTuple):
    """What all the targets of one fit share."""

    start: Level
    mixture: Mixture  # that islands are drawn from
    centre: Array  # subtracted from the quantities, so that their variance does not cancel
    offset: float  # subtracted from log L, so that the evidence is near 1
    cdf_points: tuple[tuple[int, float], ...] = ()  # (column, value) of P(quantity <= value)

    def events(self, quantities: Array) -> Array:
        columns, values = np.reshape(self.cdf_points, (-1, 2)).T
        own = quantities[..., columns.astype(int)]
        return np.where(np.isnan(own), np.nan, own <= values)


def unscaled(problem: Problem, level: Level, mixture: Mixture = PRIOR) -> TargetConfig:
    """For the pilot, which does not know the posterior's means or its evidence yet."""
    return TargetConfig(level, mixture, np.zeros(problem.quantities.size), 0.0)


class Particles(NamedTuple):
    """Points with everything known about them, one row each."""

    z: Array
    log_prior: Array
    log_tilt: Array  # log(reference / prior)
    log_likelihood: Array  # log max_k L_k - offset
    difference: Array  # psi
    gradient: Array | None = None

    @property
    def log_ratio(self) -> Array:
        """log(target / reference)."""
        return self.log_likelihood - self.log_tilt

    def log_density(self, temperature: float) -> Array:
        """log(reference^(1 - t) target^t), for t > 0."""
        return self.log_prior + self.log_tilt + temperature * self.log_ratio

    def take(self, rows: Array) -> "Particles":
        return Particles._make(None if a is None else a[rows] for a in self)

    def updated(self, accept: Array, other: "Particles") -> "Particles":
        return Particles._make(
            None if a is None or b is None else np.where(accept, b.T, a.T).T
            for a, b in zip(self, other, strict=True)
        )


def concatenate(parts: list[Particles]) -> Particles:
    """With gradients only if every part has them."""
    return Particles._make(
        None if any(a is None for a in column) else np.concatenate(column)
        for column in zip(*parts, strict=True)
    )


class CoupledTarget:
    """One latent vector serves every corner: each takes the leading block of each site.

    Coordinates are ordered with the start level's first, so the reference acts on a slice.
    """

    def __init__(
        self,
        problem: Problem,
        config: TargetConfig,
        term: Term,
        solve: Solve | None = None,
        integrate: Integrate | None = None,
    ) -> None:
        self.problem, self.config, self.term = problem, config, term
        self.solve, self._integrate = solve or problem.solve, integrate or problem.integrate
        self.finest = problem.at(term.top)
        layout = self.finest.layout
        block = layout.positions(problem.at(config.start).layout)
        self.size, self.block = layout.size, len(block)
        added = np.ones(self.size, bool)
        added[block] = False
        self.order = np.concatenate([block, np.flatnonzero(added)])
        self.columns: dict[Level, Array | None] = {}
        for level in {term.top, *term.levels}:
            columns = self._shared(level)
            self.columns[level] = None if np.array_equal(columns, np.arange(self.size)) else columns
        self.effort = Effort()
        self._drawn = np.zeros(0), np.zeros(0)  # a conditional's last draws, and their tilts

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.problem.quantities)

    def _shared(self, level: Level) -> Array:
        """Where the coordinates of a coarser level lie here."""
        return np.argsort(self.order)[self.finest.layout.positions(self.problem.at(level).layout)]

    def at_corner(self, z: Array, level: Level) -> Array:
        """The coordinates that one corner sees, in that level's own order."""
        columns = self.columns[level]
        return z if columns is None else z.take(columns, axis=1)

    def from_finest(self, values: Array) -> Array:
        """The inverse of `at_corner` at the finest corner."""
        return values if self.columns[self.term.top] is None else values.take(self.order, axis=1)

    def draw(self, count: int, rng: Rng) -> Array:
        """Independent draws from the reference."""
        shares = self.config.mixture.shares
        return self.draw_from(rng.choice(len(shares), count, p=shares), np.zeros((count, 0)), rng)

    def sample(self, count: int, rng: Rng, power: float | None = None) -> Particles:
        return self.evaluate(self.draw(count, rng), power)

    def draw_from(self, origins: Array, normals: Array, rng: Rng) -> Array:
        """One draw from each given component. `normals` are the first of its random inputs."""
        z = rng.standard_normal((len(origins), self.size - normals.shape[1]))
        z = np.concatenate([normals, z], axis=1) if normals.size else z
        block, conditional = z[:, : self.block], self.config.mixture.conditional
        count = self.block if conditional is None else len(conditional.hypers)
        placed = self.config.mixture.place(block[:, :count], origins, rng)
        if conditional:
            block[:] = conditional.joined(block[:, :count], block[:, count:])
        if not self.finest.structure.standard:
            z = self.fill_from_prior(z, placed[:, None] & (np.arange(self.size) < self.block), rng)
        if conditional:
            h, normals = z[:, conditional.hypers], conditional.field_of(z)
            self._drawn = conditional.draw(self._solve_start, h, normals)
            z[:, : self.block] = self._drawn[0]
            if not self.finest.adds_only_normals(self.problem.at(self.config.start)):
                # The priors of the latents that this level adds may depend on the field.
                z = self.fill_from_prior(z, np.arange(self.size) < self.block, rng)
        return z

    @property
    def _solve_start(self) -> Callable[[Array], Solves]:
        return partial(self.problem.solve, self.config.start)

    def _mixture_tilt(self, z: Array, log_prior: Array, origins: Array | None = None) -> Array:
        """The `log_tilt`, without any conditional's part."""
        mixture, block = self.config.mixture, z[:, : self.block]
        if conditional := mixture.conditional:
            log_prior = log_prior - log_normal(conditional.field_of(block))
            block = block[:, conditional.hypers]
        if origins is None:
            return mixture.log_tilt(block, log_prior)
        return mixture.log_tilt_from(block, log_prior, origins)

    def log_tilt(self, z: Array, log_prior: Array, origins: Array | None = None) -> Array:
        """log(reference / prior), given the log prior of the start level's coordinates."""
        tilt = self._mixture_tilt(z, log_prior, origins)
        if (conditional := self.config.mixture.conditional) is None:
            return tilt
        if np.array_equal(z[:, : self.block], self._drawn[0]):
            return tilt + self._drawn[1]
        return tilt + conditional.log_tilt(self._solve_start, z)

    def strays(self, particles: Particles) -> Array:
        """Which of them only the prior's share of the mixture reaches."""
        tilt, mixture = particles.log_tilt, self.config.mixture
        if mixture.conditional:
            added = log_normal(particles.z[:, self.block :])
            tilt = self._mixture_tilt(particles.z, particles.log_prior - added)
        return (tilt < np.log(2 * mixture.shares[-1])) & bool(mixture.components)

    def fill_from_prior(self, z: Array, keep: Array, rng: Rng) -> Array:
        """Turn the standard normals outside `keep` into prior draws, given the rest."""
        top = self.term.top
        keep = self.at_corner(np.broadcast_to(keep, z.shape), top)
        return self.from_finest(self.problem.draw_prior(top, self.at_corner(z, top), keep, rng))

    def extend(self, z: Array, level: Level, rng: Rng) -> Array:
        """Lift coordinates of a coarser level to this target, drawing the new ones."""
        columns = self._shared(level)
        lifted, keep = rng.standard_normal((len(z), self.size)), np.zeros(self.size, bool)
        lifted[:, columns], keep[columns] = z, True
        if self.finest.adds_only_normals(self.problem.at(level)):
            return lifted
        return self.fill_from_prior(lifted, keep, rng)

    def mirrored(self, z: Array, level: Level) -> Array:
        """z with the opposite sign on every coordinate that the coarser `level` lacks."""
        signs = np.full(self.size, -1.0)
        signs[self._shared(level)] = 1.0
        return z * signs

    def evaluate(
        self, z: Array, power: float | None = None, origins: Array | None = None
    ) -> Particles:
        """Solve at every corner. A solve that gives NaN or +inf counts as zero likelihood.

        With `power`, the particles carry the gradient of log(prior x L_finest^power). With
        `origins`, their tilt is that of `Reference.log_tilt_from`.
        """
        top = self.term.top
        needed = set(self.term.levels)
        if power is not None or not self.finest.structure.standard:
            needed.add(top)
        solved = {
            level: self.solve(level, self.at_corner(z, level), power if level == top else None)
            for level in sorted(needed)
        }
        return self._particles(z, solved, origins)

    def integrate(self, z: Array, power: float, path: Trajectory) -> tuple[Particles, Array]:
        """Where Hamiltonian trajectories on prior x L^power end, and their momenta there.

        The term must be the start level alone.
        """
        end = self._integrate(self.config.start, z, power, path)
        assert end.position is not None
        assert end.momentum is not None
        failures = self.effort.failures.copy()
        particles = self._particles(end.position, {self.config.start: end})
        self.effort.failures = failures  # a trajectory that diverges is no fault of the solver
        return particles, end.momentum

    def _particles(
        self, z: Array, solved: dict[Level, Solves], origins: Array | None = None
    ) -> Particles:
        top = self.term.top
        logs = np.stack([solved[level].log_likelihood for level in self.term.levels])
        failed = ~(logs < np.inf)
        for level, row in zip(self.term.levels, failed, strict=True):
            self.effort.attempts[level] += len(z)
            self.effort.failures[level] += int(row.sum())
        logs[failed] = -np.inf
        quantities = np.stack([solved[level].quantities for level in self.term.levels])
        block, rest = self._log_prior(z, solved[top].prior if top in solved else None)
        tilt = self.log_tilt(z, block, origins)
        possible = np.isfinite(block + rest + tilt)
        gradient = solved[top].gradient if top in solved else None
        logs, config = np.where(possible, logs, -np.inf), self.config
        centred, events = quantities - config.centre, config.events(quantities)
        psi = mixed_difference(np.array(self.term.signs), logs, centred, events)
        log_prior, tilt = np.where(possible, block + rest, -np.inf), np.where(possible, tilt, 0.0)
        gradient = None if gradient is None else self.from_finest(gradient)
        return Particles(
            z, log_prior, tilt, coupled_log_likelihood(logs) - config.offset, psi, gradient
        )

    def _log_prior(self, z: Array, terms: Array | None) -> tuple[Array, Array]:
        """Of the start level's coordinates, and of the others given those."""
        if terms is not None:
            terms = self.from_finest(terms)
            return terms[:, : self.block].sum(1), terms[:, self.block :].sum(1)
        return log_normal(z[:, : self.block]), log_normal(z[:, self.block :])
