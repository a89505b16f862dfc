"""A traced program with its black boxes cut out, so that anything can supply their outputs.

The cut program takes those outputs as further inputs, and returns the boxes' inputs besides its
own results. Solved outputs give the model's true values, and emulated ones its stand-in.
A port is one call of a black box in such a program.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..arrays import Array
from ..emulator.box import BoxFunction
from ..errors import MISMCError
from ..solvers.calls import Call
from . import jaxprs
from .programs import Program, call_of

SURE_TO_FAIL = math.log(0.01)  # chance of working; the chains' jumps still cover such points


class Port(NamedTuple):
    """One call of a black box. Under `jax.vmap` its shapes have leading axes."""

    call: Call
    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    inputs: slice  # among those of all the calls
    outputs: slice


def _slices(shapes: Sequence[tuple[int, ...]]) -> list[slice]:
    return [slice(*ends) for ends in pairwise([0, *accumulate(map(math.prod, shapes))])]


def _calls(program: Program) -> tuple[list[Any], list[Any]]:
    """The outermost equations that name a black box's outputs, and those that compute them."""
    equations = jaxprs.unwrapped(program.closed).eqns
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
        jaxpr, (names, solves) = jaxprs.unwrapped(program.closed), _calls(program)
        inputs, outputs = [e.invars[-1] for e in solves], [e.outvars[0] for e in names]
        cut = set(map(id, [*names, *solves]))
        self.program = program
        self._jaxpr = jaxpr.replace(
            invars=[*jaxpr.invars, *outputs],
            outvars=[*jaxpr.outvars, *inputs],
            eqns=[e for e in jaxpr.eqns if id(e) not in cut],
        )
        shapes = [[v.aval.shape for v in variables] for variables in (inputs, outputs)]
        calls = list(map(call_of, names))
        self.ports = tuple(map(Port._make, zip(calls, *shapes, *map(_slices, shapes), strict=True)))
        self.key = (jaxprs.identity(self._jaxpr), program.tree)

    @cached_property
    def digest(self) -> str:
        """The same at two levels only if nothing but the black boxes tells them apart."""
        return jaxprs.content_digest(self.key[0], tuple(self.program.closed.consts))

    def depends_on_outputs(self, name: str) -> bool:
        """Whether the program's result of this name does."""
        jaxpr, count = self._jaxpr, len(self.ports)
        result = self.program.tree.unflatten(jaxpr.outvars[:-count])[name]
        return any(result is own for own in jaxprs.downstream(jaxpr, jaxpr.invars[-count:])[1])

    @property
    def output_size(self) -> int:
        return self.ports[-1].outputs.stop

    def __call__(self, constants: Any, outputs: Any, *arguments: Any) -> tuple[Any, jax.Array]:
        """The program's results, and the flat inputs of all calls, given their flat outputs."""
        given = [outputs[port.outputs].reshape(port.output_shape) for port in self.ports]
        values = jax.core.eval_jaxpr(self._jaxpr, constants, *arguments, *given)
        results, inputs = values[: -len(given)], values[-len(given) :]
        return self.program.tree.unflatten(results), jnp.concatenate(list(map(jnp.ravel, inputs)))


class Emulators(NamedTuple):
    """Emulators that answer for a model's black boxes, in the order of their calls."""

    boxes: tuple[BoxFunction, ...]
    weights: Array  # of their layers
    # (power, offset): the likelihood L is averaged with exp(offset) L^power, whose tails are wider.
    flattening: Array

    def run(self, opened: Opened, z: jax.Array) -> tuple[Any, Any]:
        """The program's results under the emulators, and the log chance that every solve works."""
        constants, log_chance = opened.program.constants, 0.0
        coarse = fine = jnp.zeros(opened.output_size)
        for box, port in zip(self.boxes, opened.ports, strict=True):
            # A box that feeds on another has learned from that one's coarsest outputs.
            parts, chance = box.parts(opened(constants, coarse, z)[1][port.inputs], jnp)
            coarse = coarse.at[port.outputs].set(box.outputs.outputs(parts[:, 0], jnp))
            fine = fine.at[port.outputs].set(box.outputs.outputs(parts @ self.weights, jnp))
            log_chance += chance
        # The edge of a failing region is too steep for a trajectory, so chains meet it as a wall.
        walled = jnp.where(log_chance < SURE_TO_FAIL, -jnp.inf, log_chance)
        return opened(constants, fine, z)[0], jax.lax.stop_gradient(walled)

    def flattened(self, log_likelihood: jax.Array) -> jax.Array:
        power, offset = self.flattening
        return jnp.logaddexp(log_likelihood, power * log_likelihood + offset) - math.log(2)
