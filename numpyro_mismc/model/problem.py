"""A model with its data, at every level."""

import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..arrays import Array, Level, Rng, shifted, stream
from ..errors import MISMCError
from ..limits import MAX_LEVEL, MAX_QUANTITIES
from .correction import Correction
from .data import BoundModel
from .extrapolation import Extrapolation
from .layout import Layout
from .leapfrog import Trajectory
from .levels import at_level
from .opened import Emulators
from .solver import Solver, Solves, describe
from .tracing import unsteady_levels

BLACK_BOX_COST = 1e8  # unknown without a clock, so taken to be dear
STEP_COST = 4e9  # about a second
ASSUMED_COST_RATE = 1.0  # where a loop or a callback hides the cost


def level_dependent_prior(name: str, coarse: str, fine: str) -> MISMCError:
    return MISMCError(
        f"The prior of site {name!r} at {coarse} is not the leading block of its prior at {fine}, "
        "so the two levels cannot share it. Sample level-free standard variables and scale them "
        "in the model, or use mismc.fields."
    )


def _too_long(shapes: dict[str, Any], latents: Layout) -> list[str]:
    """The deterministic sites, longest first, that `estimates` has no room for."""
    sizes, left_out = {name: math.prod(shape) for name, shape in shapes.items()}, []
    for name in sorted(sizes.keys() - latents.shapes.keys(), key=lambda name: (-sizes[name], name)):
        if sum(sizes.values()) > MAX_QUANTITIES:
            left_out.append(name)
            del sizes[name]
    return left_out


class Problem:
    """Traces each level on demand. Safe to share between threads, and to pickle.

    `first` and `traced` spare it the traces of a like problem: at the start, and by level.
    """

    def __init__(
        self,
        model: BoundModel,
        stopped: threading.Event | None = None,
        first: Solver | None = None,
        traced: Mapping[Level, Solver] | None = None,
    ) -> None:
        self._lock = threading.RLock()
        self._corrected: dict[int, Problem] = {}
        self._extrapolated: dict[Extrapolation, Problem] = {}
        self.stopped = stopped or threading.Event()  # ends work under way on other threads
        try:
            first = first or Solver(model, {}, self.stopped)
        except MISMCError as error:
            if error.__cause__ is None:
                raise
            model = model.with_arrays()  # a list or a Series fails in arithmetic with JAX values
            first = Solver(model, {}, self.stopped)
        if not model.stochastic and any(call.box.stochastic for call in first.program.calls):
            first = Solver(model := replace(model, stochastic=True), {}, self.stopped)
        self.model, self.directions = model, first.structure.directions
        self.start: Level = tuple(direction.start for direction in self.directions)
        self.finest = tuple(MAX_LEVEL if d.finest is None else d.finest for d in self.directions)
        first.label = self.describe(self.start)
        self._first, self._solvers = first, {self.start: first, **(traced or {})}
        if model.correction:  # which no trace so far has applied
            self._solvers.pop(model.correction.level, None)
        self.quantities = Layout({})
        finer = [self.at(level) for level in self.refinements(self.start).values()]
        if not first.layout.size:
            raise MISMCError("The model has no latent site. Add a numpyro.sample without `obs`.")
        sites = first.structure.sites.items()
        steady = (n for n, site in sites if all(o.structure.sites.get(n) == site for o in finer))
        shapes = {name: first.structure.sites[name].shape for name in steady}
        self.too_long = _too_long(shapes, first.layout)
        kept = (
            name for name, own in shapes.items() if math.prod(own) and name not in self.too_long
        )
        self.quantities = Layout({name: shapes[name] for name in kept})
        if self.quantities.size > MAX_QUANTITIES:
            largest = max(self.quantities.shapes, key=lambda name: math.prod(shapes[name]))
            raise MISMCError(
                f"The model's latents hold {self.quantities.size:,} numbers, and the limit is "
                f"{MAX_QUANTITIES:,}. Make site {largest!r} smaller, or let it grow with a level."
            )

    @property
    def has_data(self) -> bool:
        return bool(self._first.structure.factors)

    @property
    def is_black_box(self) -> bool:
        return bool(self._first.program.calls)

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.model,)

    def with_model(self, **choices: Any) -> "Problem":
        """The same problem with other values of some fields of `BoundModel`."""
        return Problem(replace(self.model, **choices), self.stopped)

    def corrected(self, correction: Correction) -> "Problem":
        """The same problem, but for the likelihood at the correction's level."""
        with self._lock:
            if id(correction) not in self._corrected:
                model = replace(self.model, correction=correction)
                other = Problem(model, self.stopped, self._first, self._solvers)
                self._corrected[id(correction)] = other
            return self._corrected[id(correction)]

    def extrapolated(self, extrapolation: Extrapolation | None) -> "Problem":
        """The same continuum problem, whose levels above a floor are extrapolated.

        A black box's outputs are extrapolated outside its program, by `given.extrapolated`.
        """
        if extrapolation is None or self.is_black_box:
            return self
        with self._lock:
            if extrapolation not in self._extrapolated:
                model, solvers = replace(self.model, extrapolation=extrapolation), self._solvers
                same = {v: solvers[v] for v in solvers if not any(extrapolation.coarser(v))}
                self._extrapolated[extrapolation] = Problem(model, self.stopped, self._first, same)
            return self._extrapolated[extrapolation]

    def with_emulators(self, emulators: Emulators, level: Level) -> "Problem":
        """A JAX problem with no levels, in which emulators answer for one level's black boxes."""
        pinned = at_level(self.model.function, **self.named(level))
        model = replace(self.model, function=pinned, emulators=emulators, cost_rates=())
        other = Problem(model, self.stopped, Solver(model, {}, self.stopped, self.at(level).layout))
        other.quantities = self.quantities
        return other

    def with_settings(self, emulators: Emulators) -> "Problem | None":
        """Such a problem under other emulators, with no new trace; None if their shapes differ."""
        if jax.tree.map(np.shape, self.model.emulators) != jax.tree.map(np.shape, emulators):
            return None
        first = self._first.with_settings(jax.tree.leaves(emulators))
        other = Problem(replace(self.model, emulators=emulators), self.stopped, first)
        other.quantities = self.quantities
        return other

    def named(self, level: Level) -> dict[str, int]:
        return {d.name: value for d, value in zip(self.directions, level, strict=True)}

    def describe(self, level: Level) -> str:
        return describe(self.named(level))

    def refinements(self, level: Level) -> dict[int, Level]:
        """The next finer level in each direction that has one."""
        return {i: shifted(level, i) for i, top in enumerate(self.finest) if level[i] < top}

    def at(self, level: Level) -> Solver:
        if level not in self._solvers:
            with self._lock:
                if level not in self._solvers:
                    named, guess = self.named(level), self._first.layout
                    solver = Solver(self.model, named, self.stopped, guess)
                    self._check(solver)
                    self._solvers[level] = solver
        return self._solvers[level]

    def _check(self, solver: Solver) -> None:
        first = self._first
        if solver.structure.directions != self.directions:
            raise unsteady_levels(self.directions, solver.structure.directions)
        for name, shape in first.layout.shapes.items():
            if not solver.layout.holds(name, shape):
                raise level_dependent_prior(name, first.label, solver.label)
        for name, shape in self.quantities.shapes.items():
            if getattr(solver.structure.sites.get(name), "shape", None) != shape:
                raise MISMCError(
                    f"Site {name!r} keeps its shape over the first levels but changes it at "
                    f"{solver.label}. Raise `start` to the level from which it grows."
                )

    def solve(
        self, level: Level, z: Array, power: float | None = None, workload: float = math.inf
    ) -> Solves:
        """Log likelihood and quantities of the rows of z; see `Solver.solve`."""
        return self.at(level).solve(z, tuple(self.quantities.shapes), power, workload)

    def outputs(self, level: Level, z: Array, workload: float = math.inf) -> Array:
        """log L and the quantities, as the columns of one table."""
        solves = self.solve(level, z, None, workload)
        return np.column_stack([solves.log_likelihood, solves.quantities])

    def integrate(self, level: Level, z: Array, power: float, path: Trajectory) -> Solves:
        """The same where Hamiltonian trajectories from z end; see `Solver.integrate`."""
        return self.at(level).integrate(z, tuple(self.quantities.shapes), power, path)

    def prepare(self, level: Level, workload: float) -> None:
        if not self.stopped.is_set():
            self.at(level).prepare(tuple(self.quantities.shapes), workload)

    def prepare_gradient(self, level: Level) -> None:
        if not self.stopped.is_set():
            self.at(level).prepare_gradient(tuple(self.quantities.shapes))

    def prepare_prior(self) -> None:
        if not self.stopped.is_set():
            self.prior_draws(self.start, 1, stream(0))

    def draw_prior(self, level: Level, z: Array, keep: Array, rng: Rng) -> Array:
        """See `Solver.draw_prior`. Levels with the same latents share one compiled sampler."""
        solver = self.at(level)
        same = list(solver.layout.shapes.items()) == list(self._first.layout.shapes.items())
        return (self._first if same else solver).draw_prior(z, keep, rng)

    def prior_draws(self, level: Level, count: int, rng: Rng) -> Array:
        z = rng.standard_normal((count, self.at(level).layout.size))
        return self.draw_prior(level, z, np.zeros(z.shape[1], bool), rng)

    def sites(self, level: Level, z: Array) -> tuple[dict[str, Array], Array]:
        """Every latent and deterministic site of the rows of z; and see `Solver.sites`."""
        solver = self.at(level)
        sites = solver.structure.sites
        if self.is_black_box or set(sites) != set(self.quantities.shapes):
            values, density = solver.sites(z)
            return {name: values[name] for name in sites}, density
        logs, flat, prior, *_ = self.solve(level, z)  # the program that is compiled already
        prior = -(z * z + math.log(2 * math.pi)) / 2 if prior is None else prior
        values = {n: self.quantities.site(flat, n).astype(site.dtype) for n, site in sites.items()}
        return values, logs + prior.sum(axis=1)

    def seconds(self, level: Level) -> float:
        """That its black boxes have been taking there; 0 if they have not been timed."""
        return self.model.ledger.seconds(self.named(level), self.named(self.start))

    def affordable(self, level: Level, fewest: int, most: int) -> int:
        """Solves for one step of the pilot: `most`, unless a compiled level is dear."""
        budget = math.inf if self.is_black_box else STEP_COST
        return int(min(max(budget / self.cost(level), fewest), most))

    def cost(self, level: Level) -> float:
        """The cost of one solve: counted, except along directions that declare a rate."""
        depth = np.subtract(level, self.start)
        timed = self.model.cost_rates or [None] * len(depth)
        rates = [own or d.cost_rate for own, d in zip(timed, self.directions, strict=True)]
        declared = sum(steps * rate for steps, rate in zip(depth, rates, strict=True) if rate)
        counted = tuple(
            value if rate is None else start
            for value, start, rate in zip(level, self.start, rates, strict=True)
        )
        solver = self.at(counted)
        cost = solver.cost
        if solver.opaque:
            base = BLACK_BOX_COST if self.is_black_box else self._first.cost
            cost = max(cost, base * 2 ** (ASSUMED_COST_RATE * (sum(counted) - sum(self.start))))
        return float(cost * 2.0**declared)
