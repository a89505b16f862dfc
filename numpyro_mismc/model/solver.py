"""The model at one level, evaluated on batches of particles."""

import math
import textwrap
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from copy import copy
from functools import cached_property, partial
from operator import itemgetter
from threading import Event
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, Rng
from ..errors import MISMCError
from ..limits import MAX_ALONE_BYTES
from . import jaxprs
from .data import BoundModel
from .devices import MOST_ROWS, current_device
from .layout import Layout
from .leapfrog import Place, Trajectory, leapfrog, settings, standing_still
from .opened import Opened
from .programs import Job, Optimisation, Program, by_row, over_rows
from .rescaling import candidate_hypers
from .tracing import Tracer

LIVE_ARRAYS = 8  # arrays of the largest size that a solve is taken to hold at once
EQUATION_BYTES = 2**15  # to compile one; this is what stops a Python loop over time steps
WORTH_OPTIMISING = 5e6  # cost of all its solves, per equation, that repays a full compilation
LIGHT_COST = 2e5  # of one solve, below which full optimisation leaves a gradient no faster
BLACK_BOX_CHUNK = 8  # solves in a call; few, so that a deadline is soon seen
FORWARD_MODE_SIZE = 32  # latents; beyond, such a gradient costs more than it saves
SLOWDOWN = 4  # of a program that is not optimised, whose chunks are that much smaller
LOCATION_COST = 32  # of a solve for each prediction, from which returning those costs little
# Solves expected at a level that is only compared. Fewer count as so many, to share its program.
COMPARED = 256
CHECK = -1.0  # the workload of a program that runs on a few points, once


class Solves(NamedTuple):
    """One row per particle."""

    log_likelihood: Array
    quantities: Array
    prior: Array | None  # log density per coordinate; None where the prior is standard normal
    gradient: Array | None = None
    position: Array | None = None  # where a trajectory ended, and with what momentum
    momentum: Array | None = None
    locations: Array | None = None  # of all the `located` sites, where they add little to the work
    plain: Array | None = None  # log L and the quantities, if those above are extrapolated


def log_likelihood(out: dict[str, Any]) -> Any:
    """From the outputs of a level's program."""
    return sum(out["factors"].values(), jnp.zeros(()))


@contextmanager
def naming_level(label: str, refined: bool) -> Iterator[None]:
    """Report an exception in the user's model with the level where it happened."""
    try:
        yield
    except (MISMCError, CancelledError):
        raise
    except Exception as error:
        cause = textwrap.shorten(str(error), 400)
        leaked = isinstance(error, jax.errors.UnexpectedTracerError)
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError) and not leaked:
            remedy = "Use jax.numpy on latent values, or wrap the solver in mismc.black_box."
        elif "maximum number of solver steps" in str(error):
            cause = "Diffrax reached its maximum number of steps."
            remedy = (
                "Pass throw=False to diffeqsolve and return NaN unless `result` is successful, so "
                "that such a solve counts as zero likelihood; or raise `max_steps`."
            )
        elif leaked or "Tracer'> is not a valid JAX type" in str(error):
            remedy = (
                "A site may be inside jax.lax.scan, cond or jit, which NumPyro cannot see into. "
                "Use numpyro.contrib.control_flow.scan, or sample the values beforehand."
            )
        elif "float32" in str(error) and "float64" in str(error):
            remedy = "fit runs in float64. Make constant arrays with NumPy, or inside the model."
        elif refined:
            remedy = "If the solver cannot go this far, set `finest` in mismc.level."
        else:
            remedy = "Check that it runs on these data under numpyro.handlers.seed."
        raise MISMCError(
            f"The model raised {type(error).__name__} at {label}: {cause}\n{remedy}"
        ) from error


class Solver:
    """The prior, log L and sites of a model at one level."""

    def __init__(
        self, model: BoundModel, levels: dict[str, int], halted: Event, guess: Layout | None = None
    ) -> None:
        """`guess` is the start level's layout, if this is a finer level."""
        self.label, self._refined, self.halted = describe(levels), guess is not None, halted
        with naming_level(self.label, self._refined):
            self._tracer = Tracer(model, levels, guess or Layout({}))
        self.program, self.structure = self._tracer.density, self._tracer.structure
        self.layout = self.structure.layout
        each, self.fixed = self.program.each, self.program.fixed
        cost, largest = max(each.cost, 1.0), max(each.largest, 8 * self.layout.size, 8)
        self.bytes = LIVE_ARRAYS * max(largest, self.fixed.largest)
        self.bytes += 2 * (shared := jaxprs.constant_bytes(self.program.closed))
        self._length = jaxprs.length(self.program.closed)
        self.bytes += EQUATION_BYTES * self._length
        if self.bytes > MAX_ALONE_BYTES:
            raise MISMCError(
                f"One solve at {self.label} needs about {self.bytes / 2**30:.0f} GiB, and the "
                f"limit is {MAX_ALONE_BYTES / 2**30:.0f} GiB. Lower `start`, or set `finest`."
            )
        self.device = current_device()
        rows = self.device.rows(cost, largest, shared)
        self.chunk = BLACK_BOX_CHUNK if self.program.calls else rows
        self.cost = max(cost, self.fixed.cost / MOST_ROWS)
        self.opaque = each.opaque or self.fixed.opaque

    def with_settings(self, settings: list[Array]) -> "Solver":
        """One that shares this trace, and runs it on other values of the program's settings."""
        other = copy(self)
        other.program = Program(self.program.closed, self.program.tree, settings)
        return other

    @property
    def gradient_chunk(self) -> int:
        if any(call.box.reuses for call in self.program.calls):
            return 1
        return max(1, min(self.chunk // 2, self.device.gradient_rows))

    def _job(self, program: Program, tag: Hashable, function: Any, workload: float) -> Job:
        """A job with little to do is not worth optimising. One that is a mere CHECK never is.

        A workload of 0 is optimised only if a loop or a callback hides its cost.
        """
        job = Job((program.key, tag), by_row(function), program.constants, self.chunk)
        work = self.cost * max(workload, COMPARED) if workload else 0.0
        worthwhile = workload >= 0 and (self.opaque or work >= WORTH_OPTIMISING * self._length)
        if worthwhile or not self.device.llvm:
            return job
        return job._replace(chunk=max(self.chunk // SLOWDOWN, 1), optimisation=Optimisation.NONE)

    def _run(self, job: Job, program: Program, *rows: Any) -> Any:
        with naming_level(self.label, self._refined):
            return job.run(rows, [program], self.halted)

    def _select(self, tag: Hashable, pick: Callable[[Any], Any], z: Array, workload: float) -> Any:
        """Some of the program's outputs. What they do not need, such as the solve, is dropped."""
        job = self._job(self.program, tag, lambda c, z: pick(self.program(c, z)), workload)
        return self._run(job, self.program, z)

    def _other(
        self, trace: Callable[[], Program], workload: float, *rows: Any, once: bool = False
    ) -> Any:
        """Run another of the tracer's programs; with `once`, compiled for just these rows."""
        with naming_level(self.label, False):
            program = trace()
        job = self._job(program, None, program, workload)
        return self._run(
            job._replace(chunk=min(job.chunk, len(rows[0]))) if once else job, program, *rows
        )

    def _solves(self, out: dict[str, Any], names: tuple[str, ...]) -> Solves:
        parts = [jnp.ravel(out["sites"][name]).astype(float) for name in names]
        prior = None if self.structure.standard else out["prior"]
        quantities: Any = jnp.concatenate([jnp.zeros(0), *parts])
        return Solves(log_likelihood(out), quantities, prior)

    def _plain(self, names: tuple[str, ...], workload: float) -> Job:
        def run(constants: Any, z: jax.Array) -> Solves:
            solves = self._solves(out := self.program(constants, z), names)
            if "plain" in out:
                logs, quantities, *_ = self._solves(out | out["plain"], names)
                solves = solves._replace(plain=jnp.append(logs, quantities))  # type: ignore[arg-type]
            if 0 < LOCATION_COST * self._located.size <= self.cost or self.program.calls:
                solves = solves._replace(locations=self._locations(out))
            return solves

        return self._job(self.program, names, run, workload)

    @cached_property
    def _located(self) -> Layout:
        return Layout(self.structure.located if self.structure.directions else {})

    def _locations(self, out: dict[str, Any]) -> Any:
        """One that no latent moves counts as zero."""
        sites = self._located.shapes.items()
        parts = (jnp.broadcast_to(out["locations"].get(n, 0.0), own).ravel() for n, own in sites)
        return jnp.concatenate([jnp.zeros(0), *parts])

    def prepare(self, names: tuple[str, ...], workload: float) -> None:
        """Compile what `solve` will need."""
        job = self._plain(names, workload)
        job.compiled([np.zeros((job.chunk, self.layout.size))])

    def prepare_gradient(self, names: tuple[str, ...]) -> None:
        """Compile what `integrate` will need."""
        path = standing_still(self.gradient_chunk, self.layout.size)
        self._integrator(names, 1.0, path).compiled((path.momentum, *path[:3]))

    def solve(
        self, z: Array, names: tuple[str, ...], power: float | None, workload: float
    ) -> Solves:
        """Evaluate the rows of z; with `power`, also the gradient of log(prior x L**power).

        `workload` is the number of solves that these are a part of.
        """
        if power is None:
            return self._run(self._plain(names, workload), self.program, z)
        still = standing_still(*z.shape)
        return self.integrate(z, names, power, still)._replace(position=None, momentum=None)

    def integrate(self, z: Array, names: tuple[str, ...], power: float, path: Trajectory) -> Solves:
        """Follow Hamilton's equations for prior x L**power from each row of z."""
        return self._run(self._integrator(names, power, path), self.program, z, *path[:3])

    def _integrator(self, names: tuple[str, ...], power: float, path: Trajectory) -> Job:
        width = sum(self.structure.sites[name].size for name in names)
        derivative: Any = jax.jacfwd if self.differentiation == "forward" else jax.grad

        def run(shared: Any, u: Any, momentum: Any, force: Any, step_size: Any) -> Solves:
            constants, power, common = shared

            def log_density(z: jax.Array) -> tuple[jax.Array, Solves]:
                out = self.program(constants, z)
                return out["prior"].sum() + power * log_likelihood(out), self._solves(out, names)

            evaluate = partial(over_rows, derivative(log_density, has_aux=True))
            blank: Any = u[:, 0], jnp.zeros((len(u), width)), None if self.structure.standard else u
            start = Place(u, force, u, force, Solves(*blank))
            end, momentum = leapfrog(evaluate, start, momentum, step_size, common)
            return end.found._replace(gradient=end.gradient, position=end.z, momentum=momentum)

        common = settings(path, bool(candidate_hypers(self.layout)))
        shared = (self.program.constants, np.float64(power), common)
        job = Job((self.program.key, self.derivative_key, names), run, shared, self.gradient_chunk)
        return job._replace(optimisation=Optimisation.LIGHT) if self.cost < LIGHT_COST else job

    def likelihood_gradient(self, z: Array) -> Array:
        """By a program of its own, which compiles far faster than that of trajectories."""
        slope = jax.grad(lambda z, constants: log_likelihood(self.program(constants, z)))
        job = self._job(self.program, self.derivative_key, lambda c, z: slope(z, c), 2 * z.shape[1])
        chunk = min(job.chunk, self.device.gradient_rows)
        return self._run(job._replace(chunk=chunk), self.program, z)

    def sites(self, z: Array) -> tuple[dict[str, Array], Array]:
        """Every latent and deterministic site, in its own shape, and the log density.

        With a black box that is NaN, since the sites alone may need no solve.
        """

        def pick(out: dict[str, Any]) -> tuple[Any, Any]:
            density = out["prior"].sum() + log_likelihood(out)
            return out["sites"], jnp.nan if self.program.calls else density

        return self._select("sites", pick, z, math.inf)

    def latents(self, z: Array, *others: str) -> tuple[dict[str, Array], Array]:
        """The latent sites and any others, and the log prior of each coordinate."""
        names = [name for name in (*self.layout.shapes, *others) if name in self.structure.sites]
        return self._select(
            ("latents", *others),
            lambda o: ({n: o["sites"][n] for n in names}, o["prior"]),
            z,
            CHECK,
        )

    def factors(self, z: Array) -> dict[str, Array]:
        """The log likelihood site by site."""
        return self._select("factors", itemgetter("factors"), z, math.inf)

    def adds_only_normals(self, coarse: "Solver") -> bool:
        """Whether all the coordinates that a coarser level lacks are standard normal."""
        own, theirs = self.layout.shapes, coarse.layout.shapes
        return all(own[name] == theirs.get(name) for name in self.structure.constrained)

    def draw_prior(self, z: Array, keep: Array, rng: Rng) -> Array:
        """Turn standard normal z into prior draws, except at the coordinates marked `keep`."""
        if self.structure.standard or keep.all():
            return z
        seeds, keep = rng.integers(2**62, size=len(z)), np.broadcast_to(keep, z.shape)
        # Random number generators are slow to compile, and few draws need this.
        return self._other(lambda: self._tracer.prior_sampler, CHECK, z, seeds, keep)

    def audit(self, z: Array) -> dict[str, dict[str, Array]]:
        """See `Tracer.auditor`."""
        return self._other(self._tracer.auditor, CHECK, z, once=True)

    def locations(self, z: Array, solved: Solves) -> dict[str, Array]:
        """What each of the `located` sites predicts, at points that have been solved."""
        if (flat := solved.locations) is None:
            flat = self._select("locations", self._locations, z, len(z))
        return {name: self._located.site(flat, name) for name in self._located.shapes}

    def log_prior(self, z: Array) -> Array:
        """By coordinate."""
        return self._select("prior", itemgetter("prior"), z, CHECK)

    @cached_property
    def opened(self) -> Opened:
        return Opened(self.program)

    def of_the_data(self, kind: str) -> Program:
        """The tracer's "predictor" or its "placer"."""
        with naming_level(self.label, False):
            return getattr(self._tracer, kind)

    def predict(self, kind: str, z: Array, rng: Rng) -> dict[str, dict[str, Array]]:
        """What that gives for each row."""
        seeds = rng.integers(2**62, size=len(z))
        return self._other(lambda: self.of_the_data(kind), len(z), z, seeds)

    def prior_densities(self, z: Array) -> dict[str, Array]:
        return self._other(self._tracer.prior_densities, CHECK, z)

    @cached_property
    def _derivative(self) -> tuple[str | None, str]:
        def of_z(z: jax.Array, constants: Any) -> jax.Array:
            out = self.program(constants, z)
            return out["prior"].sum() + log_likelihood(out)

        modes: dict[str, Any] = {"reverse": jax.grad}
        if self.layout.size <= FORWARD_MODE_SIZE:  # while loops have no reverse mode
            modes["forward"] = jax.jacfwd
        for mode, derivative in modes.items():
            try:
                arguments = (np.zeros(self.layout.size), self.program.constants)
                traced = jax.make_jaxpr(derivative(of_z))(*arguments)
            except Exception:  # JAX reports a missing rule with many exception types
                continue
            return mode, jaxprs.content_digest(traced)
        return None, ""

    @property
    def differentiation(self) -> str | None:
        """How log L can be differentiated: "reverse", "forward", or None."""
        return self._derivative[0]

    @property
    def derivative_key(self) -> str:
        """A digest of the traced gradient, with whatever its custom rules close over."""
        return self._derivative[1]

    @cached_property
    def marks(self) -> dict[str, str]:
        """By site, a digest of its computation. A site that ignores the level keeps its mark."""
        out = self.program.tree.unflatten(jaxprs.output_marks(self.program.closed))
        return out["sites"] | out["factors"]

    def last_failures(self) -> str:
        """A sentence for each black box that has raised an exception."""
        calls = [call for call in self.program.calls if call.last_failure]
        return "".join(f" Black box {c.box.name!r} raised {c.last_failure}." for c in calls)

    def varies(self, name: str) -> bool:
        """Whether a site's value depends on any latent."""
        closed = self.program.closed
        output = self.program.tree.unflatten(jaxprs.unwrapped(closed).outvars)["sites"][name]
        return any(output is variable for variable in jaxprs.varying(closed)[1])


def describe(levels: dict[str, int]) -> str:
    """A level as messages name it."""
    named = ", ".join(f"{name}={value}" for name, value in levels.items())
    return f"level {named}" if named else "its start level"
