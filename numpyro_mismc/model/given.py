"""A model at one level, evaluated from its black boxes' outputs, and those outputs themselves."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, Level, Rng
from ..solvers.calls import running
from .opened import Opened
from .problem import Problem
from .programs import Job, Optimisation, by_row
from .solver import BLACK_BOX_CHUNK, log_likelihood, naming_level

CHUNK = 64  # rows in one call; what is left of the model is cheap, and runs on thousands at most


class Given(NamedTuple):
    """One row for each point."""

    log_likelihood: Array  # minus infinity where it is NaN
    quantities: Array
    inputs: Array  # of all the calls
    failed: Array

    @property
    def table(self) -> Array:
        """log L and the quantities, as in `Problem.outputs`."""
        return np.column_stack([self.log_likelihood, self.quantities])


def _run(
    problem: Problem, opened: Opened, tag: Hashable, function: Callable[..., Any], *rows: Array
) -> Any:
    chunk = BLACK_BOX_CHUNK if tag == "inputs" else CHUNK
    job = Job((opened.key, tag), by_row(function), opened.program.constants, chunk)
    with naming_level(problem.describe(problem.start), False):
        return job._replace(optimisation=Optimisation.NONE).run(rows, [], problem.stopped)


def _quantities(problem: Problem, out: dict[str, Any]) -> jax.Array:
    parts = (jnp.ravel(out["sites"][name]).astype(float) for name in problem.quantities.shapes)
    return jnp.concatenate([jnp.zeros(0), *parts])


def given(problem: Problem, z: Array, outputs: Array) -> Given:
    """Any level would give the same, since only its black boxes tell it from the others."""
    opened = problem.at(problem.start).opened

    def evaluate(constants: Any, z: jax.Array, outputs: jax.Array) -> Any:
        out, inputs = opened(constants, outputs, z)
        return log_likelihood(out), _quantities(problem, out), inputs

    logs, *rest = _run(problem, opened, tuple(problem.quantities.shapes), evaluate, z, outputs)
    return Given._make((np.where(logs < np.inf, logs, -np.inf), *rest, ~(logs < np.inf)))


def sensitivity(problem: Problem, z: Array, outputs: Array, factors: Array) -> Array:
    """The gradient of log L + factors . quantities by the outputs; 0 if JAX cannot take it."""
    opened = problem.at(problem.start).opened

    def total(outputs: jax.Array, constants: Any, z: jax.Array, factors: jax.Array) -> jax.Array:
        out = opened(constants, outputs, z)[0]
        return log_likelihood(out) + factors @ _quantities(problem, out)

    def slopes(constants: Any, outputs: jax.Array, *row: jax.Array) -> jax.Array:
        try:
            return jax.grad(total)(outputs, constants, *row)
        except Exception:  # JAX reports a missing rule with many exception types
            return 0 * outputs

    return _run(
        problem, opened, ("slopes", *problem.quantities.shapes), slopes, outputs, z, factors
    )


def predict(problem: Problem, z: Array, outputs: Array, rng: Rng) -> dict[str, dict[str, Array]]:
    """As `Solver.predict`, with no solve."""
    opened, seeds = Opened(problem.at(problem.start).predictor), rng.integers(2**62, size=len(z))
    return _run(problem, opened, "predict", lambda *row: opened(*row)[0], outputs, z, seeds)


def solve_boxes(problem: Problem, level: Level, z: Array) -> tuple[Array, Array, str]:
    """The inputs and the true outputs of every call, and what the last failure raised."""
    solver = problem.at(level)
    opened, outputs = solver.opened, np.zeros((len(z), solver.opened.output_size))
    for port in opened.ports:  # in order, since one may feed the next
        inputs = _run(problem, opened, "inputs", lambda *row: opened(*row)[1], outputs, z)
        with running([port.call], problem.stopped):
            outputs[:, port.outputs] = port.call.forward(inputs[:, port.inputs]).reshape(len(z), -1)
    return inputs, outputs, solver.last_failures()


def solve_call(problem: Problem, level: Level, number: int, inputs: Array) -> Array:
    """One of the program's calls, at inputs that need not come from any latents."""
    with running([call := problem.at(level).program.calls[number]], problem.stopped):
        return call.forward(inputs)


def jacobians(problem: Problem, level: Level, inputs: Array) -> list[Array]:
    """Of each call at one point, output x input."""
    ports = problem.at(level).opened.ports
    with running([port.call for port in ports], problem.stopped):
        return [port.call.backward(inputs[port.inputs])[0] for port in ports]
