"""A model at one level, evaluated from its black boxes' outputs, and those outputs themselves."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array, Level, Rng
from ..emulator.scales import OutputScale
from ..solvers.calls import running
from .extrapolation import Extrapolation
from .opened import Opened
from .problem import Problem
from .programs import Job, Optimisation, by_row
from .solver import BLACK_BOX_CHUNK, Solves, log_likelihood, naming_level

CHUNK = 256  # rows in one call; what is left of the model is cheap, and runs on thousands at most
MANY_OUTPUTS = 4096  # from which such a chunk overflows the cache, and optimising the model pays


class Given(NamedTuple):
    """One row for each point."""

    log_likelihood: Array  # NaN where a solve has failed
    quantities: Array
    prior: Array  # the log density by coordinate
    inputs: Array  # of all the calls
    outputs: Array
    unwalled: Array  # log L without the sites whose likelihood is zero

    @property
    def failed(self) -> Array:
        return ~(self.log_likelihood < np.inf)

    @property
    def logs(self) -> Array:
        """log L, with a failure as zero likelihood."""
        return np.where(self.failed, -np.inf, self.log_likelihood)


def _run(
    problem: Problem,
    opened: Opened,
    tag: Hashable,
    function: Callable[..., Any],
    *rows: Array,
    chunk: int = CHUNK,
    shared: Any = None,
) -> Any:
    """`function` takes the program's constants, or else `shared`, and then one of each row."""
    many = chunk == CHUNK and opened.output_size > MANY_OUTPUTS
    size = (BLACK_BOX_CHUNK, Optimisation.FULL) if many else (chunk, Optimisation.NONE)
    job = Job((opened.key, tag), by_row(function), shared or opened.program.constants, *size)
    with naming_level(problem.describe(problem.start), False):
        return job.run(rows, [], problem.stopped)


def _quantities(problem: Problem, out: dict[str, Any]) -> jax.Array:
    parts = (jnp.ravel(out["sites"][name]).astype(float) for name in problem.quantities.shapes)
    return jnp.concatenate([jnp.zeros(0), *parts])


def _evaluated(problem: Problem, opened: Opened, constants: Any, z: Any, outputs: Any) -> Any:
    out, inputs = opened(constants, outputs, z)
    unwalled = sum((jnp.where(v == -jnp.inf, 0.0, v) for v in out["factors"].values()), 0.0)
    return log_likelihood(out), _quantities(problem, out), out["prior"], inputs, unwalled


def given(problem: Problem, level: Level, z: Array, outputs: Array) -> Given:
    opened, tag = problem.at(level).opened, tuple(problem.quantities.shapes)
    evaluate = partial(_evaluated, problem, opened)
    *values, unwalled = _run(problem, opened, tag, evaluate, z, outputs)
    return Given._make([*values, outputs, unwalled])


def given_encoded(
    problem: Problem, level: Level, z: Array, scales: list[OutputScale], encoded: list[Array]
) -> Given:
    """The same from each call's components. The outputs, which may be very many, are not kept."""
    opened, tag = problem.at(level).opened, ("encoded", *problem.quantities.shapes)

    def evaluate(shared: Any, z: jax.Array, *encoded: jax.Array) -> Any:
        pairs = zip(shared[1], encoded, strict=True)
        outputs = jnp.concatenate([scale.outputs(own, jnp).ravel() for scale, own in pairs])
        return _evaluated(problem, opened, shared[0], z, outputs)

    shared = opened.program.constants, scales
    *values, unwalled = _run(problem, opened, tag, evaluate, z, *encoded, shared=shared)
    return Given._make([*values, z[:, :0], unwalled])


def extrapolated(
    problem: Problem, rule: Extrapolation, level: Level, z: Array, outputs: Callable[[Level], Array]
) -> tuple[Given, Given]:
    """With Richardson's rule applied to the `outputs` of each level, and without it.

    A point keeps its plain values if the rule leaves the model's domain or a coarser solve fails.
    """
    plain = given(problem, level, z, fine := outputs(level))
    coarser = [(factor, outputs(own)) for factor, own in rule.coarser(level)]
    if not (steps := [c * (fine - own) for c, own in coarser if own.shape == fine.shape]):
        return plain, plain
    values = given(problem, level, z, fine + np.nan_to_num(sum(steps), posinf=0.0, neginf=0.0))
    keep = values.failed | (np.isfinite(plain.quantities) & ~np.isfinite(values.quantities)).any(1)
    return Given._make(
        np.where(keep, a.T, b.T).T for a, b in zip(plain, values, strict=True)
    ), plain


def as_solves(values: Given, plain: Given) -> Solves:
    table = np.column_stack([plain.log_likelihood, plain.quantities])
    return Solves(values.log_likelihood, values.quantities, values.prior, plain=table)


def sensitivity(problem: Problem, level: Level, z: Array, outputs: Array, factors: Array) -> Array:
    """The gradient of log L + factors . quantities by the outputs; 0 if JAX cannot take it."""
    opened, tag = problem.at(level).opened, ("slopes", *problem.quantities.shapes)

    def total(outputs: jax.Array, constants: Any, z: jax.Array, factors: jax.Array) -> jax.Array:
        out = opened(constants, outputs, z)[0]
        return log_likelihood(out) + factors @ _quantities(problem, out)

    def slopes(constants: Any, outputs: jax.Array, *row: jax.Array) -> jax.Array:
        try:
            return jax.grad(total)(outputs, constants, *row)
        except Exception:  # JAX reports a missing rule with many exception types
            return 0 * outputs

    return _run(problem, opened, tag, slopes, outputs, z, factors)


def outputs_read(problem: Problem, level: Level, z: Array, values: Given) -> Array:
    """Those by which log L has a slope at any of these points."""
    slopes = sensitivity(problem, level, z, values.outputs, np.zeros(values.quantities.shape))
    return np.count_nonzero(np.nan_to_num(slopes), axis=0) > 0


def sites(problem: Problem, level: Level, z: Array, outputs: Array) -> dict[str, Array]:
    """As `Problem.sites`, with no solve."""
    opened = problem.at(level).opened
    values = _run(problem, opened, "sites", lambda *row: opened(*row)[0]["sites"], outputs, z)
    return {name: values[name] for name in problem.at(level).structure.sites}


def predict(
    problem: Problem, level: Level, kind: str, z: Array, outputs: Array, rng: Rng
) -> dict[str, Any]:
    """As `Solver.predict`, with no solve."""
    opened, seeds = Opened(problem.at(level).of_the_data(kind)), rng.integers(2**62, size=len(z))
    return _run(problem, opened, kind, lambda *row: opened(*row)[0], outputs, z, seeds)


def inputs_of(
    problem: Problem, level: Level, z: Array, outputs: Array, chunk: int = BLACK_BOX_CHUNK
) -> Array:
    """Those of every call, with no likelihood evaluated.

    In the default chunks they are, to the last bit, those that its solver gets.
    """
    opened = problem.at(level).opened
    if not len(z):
        return np.zeros((0, opened.ports[-1].inputs.stop))
    return _run(problem, opened, "inputs", lambda *row: opened(*row)[1], outputs, z, chunk=chunk)


def solve_call(problem: Problem, level: Level, number: int, inputs: Array) -> Array:
    """One of the program's calls, at inputs that need not come from any latents."""
    with running([call := problem.at(level).program.calls[number]], problem.stopped):
        return call.forward(inputs)
