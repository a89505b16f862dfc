"""A traced program with its black boxes cut out, so that anything can supply their outputs.

The cut program takes those outputs as further inputs, and returns the boxes' inputs besides its
own results. Solved outputs give the model's true values, and emulated ones its stand-in.
A port is one call of a black box in such a program.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array
from ..emulator.box import BoxFunction
from ..errors import MISMCError
from ..solvers.calls import Call
from ..solvers.user_side import SEED
from . import jaxprs
from .programs import Program, call_of

SURE_TO_FAIL = math.log(0.01)  # chance of working; the chains' jumps still cover such points


class Port(NamedTuple):
    """One call of a black box. Under `jax.vmap` it has several rows, each of which is a solve."""

    call: Call
    shape: tuple[int, ...]  # of its outputs in the program
    inputs: slice  # among those of all the calls
    outputs: slice
    stage: int  # the longest chain of calls that feed it
    read: bool  # whether its outputs reach the likelihood; if not, it is a forecast

    @property
    def rows(self) -> int:
        return math.prod(self.shape[:-1])

    @property
    def shares(self) -> Array:
        """Each input's share in its own array. That of a seed is 0, as nothing can be learned."""
        names, shapes, _ = self.call.inputs
        parts = zip(names or [None], map(math.prod, shapes), strict=True)
        return np.concatenate([np.full(n, (name != SEED) / max(n, 1)) for name, n in parts])

    def inputs_in(self, every: Any) -> Any:
        """Its own among those of all the calls, with a row for each solve."""
        return every[..., self.inputs].reshape(-1, self.call.inputs.size)

    def outputs_in(self, every: Any) -> Any:
        return every[..., self.outputs].reshape(-1, self.shape[-1])


def _slices(shapes: Sequence[tuple[int, ...]]) -> list[slice]:
    return [slice(*ends) for ends in pairwise([0, *accumulate(map(math.prod, shapes))])]


def _calls(program: Program) -> tuple[list[Any], list[Any]]:
    """The outermost equations that name a black box's outputs, and those that compute them."""
    equations = program.jaxpr.eqns
    names = list(filter(call_of, equations))
    makers = {variable: e for e in equations for variable in e.outvars}
    return names, [makers[name.invars[0]] for name in names]


def obstacle(program: Program) -> str:
    """Why its black boxes cannot be cut out, as a clause; empty if they can."""
    names, solves = _calls(program)
    if len(names) < len(program.calls) or not all(map(jaxprs.has_rules, solves)):
        return "a black box is called under jit, grad, scan or cond"
    if program.own_callbacks:
        return "the model has a callback of its own"
    return "" if names else "a level calls no black box"


class Opened:
    def __init__(self, program: Program) -> None:
        if why := obstacle(program):
            raise MISMCError(f"At a finer level, {why}. Set `finest`, or use emulate=False.")
        jaxpr, (names, solves) = program.jaxpr, _calls(program)
        inputs, outputs = [e.invars[-1] for e in solves], [e.outvars[0] for e in names]
        cut = set(map(id, [*names, *solves]))
        self.program = program
        self._jaxpr = jaxpr.replace(
            invars=[*jaxpr.invars, *outputs],
            outvars=[*jaxpr.outvars, *inputs],
            eqns=[e for e in jaxpr.eqns if id(e) not in cut],
        )
        shapes = [[v.aval.shape for v in variables] for variables in (inputs, outputs)]
        reached = [set(map(id, jaxprs.downstream(jaxpr, [own])[1])) for own in outputs]
        results = program.tree.unflatten(jaxpr.outvars)
        factors, ports = set(map(id, results.get("factors", {}).values())), list[Port]()
        for k, slices in enumerate(zip(*map(_slices, shapes), strict=True)):
            feeding = (
                port.stage + 1 for j, port in enumerate(ports) if id(inputs[k]) in reached[j]
            )
            stage, read = max(feeding, default=0), bool(factors & reached[k])
            ports.append(Port._make([call_of(names[k]), shapes[1][k], *slices, stage, read]))
        self.ports, self.stages = tuple(ports), range(1 + max(port.stage for port in ports))
        self.moves_prior = any(id(results.get("prior")) in own for own in reached)
        sites = results.get("sites", {}).items()
        self.solved_sites = {name for name, v in sites if any(id(v) in own for own in reached)}
        self.key = (jaxprs.identity(self._jaxpr), program.tree)

    @cached_property
    def digest(self) -> str:
        """The same at two levels only if nothing but the black boxes tells them apart."""
        setup = self.program.setup and jaxprs.identity(self.program.setup)
        return jaxprs.content_digest(self.key[0], setup, tuple(self.program.closed.consts))

    @property
    def output_size(self) -> int:
        return self.ports[-1].outputs.stop

    def __call__(self, constants: Any, outputs: Any, *arguments: Any) -> tuple[Any, jax.Array]:
        """The program's results, and the flat inputs of all calls, given their flat outputs."""
        given = [outputs[port.outputs].reshape(port.shape) for port in self.ports]
        values = self.program.evaluated(self._jaxpr, constants, *arguments, *given)
        results, inputs = values[: -len(given)], values[-len(given) :]
        return self.program.tree.unflatten(results), jnp.concatenate(list(map(jnp.ravel, inputs)))


def _as_a_wall(log_chance: jax.Array) -> jax.Array:
    """Among few inputs, the edge of a failing region is too steep for a trajectory to follow."""
    return jax.lax.stop_gradient(jnp.where(log_chance < SURE_TO_FAIL, -jnp.inf, log_chance))


class Emulators(NamedTuple):
    """Emulators that answer for a model's black boxes, in the order of their calls."""

    boxes: tuple[BoxFunction, ...]
    weights: Array  # of their layers
    # (power, offset): the likelihood L is averaged with exp(offset) L^power, whose tails are wider.
    flattening: Array

    def run(self, opened: Opened, z: jax.Array) -> tuple[Any, Any]:
        """The program's results under the emulators, and the log chance that every solve works."""
        constants, log_chance = opened.program.constants, jnp.zeros(())
        coarse = fine = jnp.zeros(opened.output_size)
        for stage in opened.stages:  # a box that feeds on another takes its coarsest outputs
            inputs = opened(constants, coarse, z)[1]
            for box, port in zip(self.boxes, opened.ports, strict=True):
                if port.stage == stage:
                    parts, chance = box.parts(port.inputs_in(inputs), jnp)
                    decoded = partial(box.outputs.outputs, xp=jnp)
                    coarse = coarse.at[port.outputs].set(decoded(parts[..., 0]).ravel())
                    fine = fine.at[port.outputs].set(decoded(parts @ self.weights).ravel())
                    own = jnp.sum(chance) * port.read
                    log_chance += own if box.inputs.wide else _as_a_wall(own)
        return opened(constants, fine, z)[0], log_chance

    def flattened(self, log_likelihood: jax.Array) -> jax.Array:
        power, offset = self.flattening
        return jnp.logaddexp(log_likelihood, power * log_likelihood + offset) - math.log(2)
