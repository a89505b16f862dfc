"""Solvers that JAX cannot trace, called from inside a model."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from ..arrays import Array
from ..errors import MISMCError, OptionError
from ..options import require_choice

Shape = int | Sequence[int]
# One lock for all, since a solver and its adjoint, or two solvers, may share a workspace.
_one_at_a_time = threading.RLock()
_numbers = itertools.count()
_calls: WeakValueDictionary[str, "Call"] = WeakValueDictionary()


def call_named(name: str) -> "Call | None":
    """Each call leaves its name in the traced program, where it is found even under `jax.jit`."""
    return _calls.get(name)


@contextmanager
def running(calls: Sequence["Call"], halted: threading.Event | None = None) -> Iterator[None]:
    """While a compiled program runs. No exception passes through XLA intact, so they wait."""
    with ExitStack() as stack:
        for call in calls:
            stack.enter_context(call.deferring(halted))
        yield
    for call in calls:
        if call.pending:
            raise call.pending[0]


def _on_host(function: Callable[..., Array], size: int, *inputs: jax.Array) -> jax.Array:
    """Call `function` on rows of the flat inputs, for `size` numbers a row.

    Numbers cross as raw 32-bit words. XLA may run the callback on a thread where 64-bit mode
    is off, and JAX would round them to float32 there.
    """
    dtype = inputs[0].dtype
    words = [jax.lax.bitcast_convert_type(array, jnp.uint32) for array in inputs]
    tail = (size, *words[0].shape[1:])

    def callback(*arrays: Any) -> Array:
        batch = arrays[0].shape[: -len(tail)]
        rows = [np.array(a).reshape(math.prod(batch), -1).view(dtype) for a in arrays]
        result = np.ascontiguousarray(function(*(row.astype(float) for row in rows)), dtype)
        return result.view(np.uint32).reshape(batch + tail)

    result = jax.ShapeDtypeStruct(tail, jnp.uint32)
    return jax.lax.bitcast_convert_type(
        jax.pure_callback(callback, result, *words, vmap_method="broadcast_all"), dtype
    )


@dataclass(eq=False)
class BlackBox:
    """A wrapped solver: `box(parameters, levels)` is a JAX array inside a model."""

    function: Callable[..., Any]
    shape: Shape | Callable[..., Shape]
    vjp: Callable[..., Any] | None
    batched: bool
    on_error: str
    parallel: bool | None

    def __post_init__(self) -> None:
        self.name = getattr(self.function, "__name__", type(self.function).__name__)
        self.concurrent = bool(self.parallel)  # what the fit under way has settled on

    def __call__(self, parameters: Any, *levels: Any) -> jax.Array:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(levels)):
            raise MISMCError(
                f"Black box {self.name!r} got a latent value after its first argument. Put all "
                "latent values in the first argument, as one array, and the levels after it."
            )
        parameters = jnp.asarray(parameters, float)
        given = self.shape(*levels) if callable(self.shape) else self.shape
        shape, inner = tuple(int(n) for n in np.atleast_1d(given)), parameters.shape
        call = Call(self, levels, inner, shape)

        def solve(flat: jax.Array) -> jax.Array:
            return _on_host(call.forward, math.prod(shape), flat)

        if self.vjp is None:
            # The integer words would otherwise pass for a zero gradient.
            wrapped: Any = jax.custom_jvp(solve)
            wrapped.defjvp(self._no_gradient)
        else:
            wrapped = jax.custom_vjp(solve)
            wrapped.defvjp(
                lambda flat: (solve(flat), flat),
                lambda flat, cotangent: (_on_host(call.backward, flat.size, flat, cotangent),),
            )
        flat = parameters.reshape(-1, 1).ravel()  # a true reshape, which puts any vmap's axis first
        return checkpoint_name(wrapped(flat), call.name).reshape(shape)

    def _no_gradient(self, primals: Any, tangents: Any) -> Any:
        raise MISMCError(f"Black box {self.name!r} has no gradient. Give it a `vjp`.")


class Call:
    """One use of a black box in one traced program. Its failures are those of that level alone."""

    def __init__(self, box: BlackBox, levels: tuple[Any, ...], *shapes: tuple[int, ...]) -> None:
        self.box, self.levels, self.name = box, levels, f"mismc_call_{next(_numbers)}"
        self.input_shape, self.output_shape = shapes
        self.count: Callable[[bool, int], None] = lambda adjoint, solves: None  # `fit` sets it
        self.last_failure, self.seconds = "", 0.0  # of the last solve that ended
        self.pending: list[BaseException] = []
        self._runs: list[threading.Event | None] = []
        _calls[self.name] = self

    @contextmanager
    def deferring(self, halted: threading.Event | None) -> Iterator[None]:
        self._runs.append(halted)
        try:
            yield
        finally:
            self._runs.remove(halted)

    def reset(self) -> None:
        """Forget the errors of an earlier fit, whose trace JAX may have kept."""
        self.pending, self.last_failure = [], ""

    def _attempt(self, function: Callable[..., Any], inputs: list[Any], shape: Any) -> Any:
        """The function's value, or None if it failed and that is to count as zero likelihood."""
        box = self.box
        try:
            with nullcontext() if box.concurrent else _one_at_a_time:
                if any(halted and halted.is_set() for halted in self._runs):
                    raise CancelledError
                self.count(len(inputs) > 1, len(inputs[0]) if box.batched else 1)
                began = time.monotonic()
                value = function(inputs[0], *self.levels, *inputs[1:])
                self.seconds = time.monotonic() - began
            if np.shape(value) != shape:
                # An integrator that gives up returns the part that it had finished.
                if np.ndim(value) == len(shape) and np.size(value) < math.prod(shape):
                    raise ShortOutput(f"it returned the shape {np.shape(value)}, not {shape}")
                raise MISMCError(
                    f"Black box {box.name!r} returned the shape {np.shape(value)} at levels "
                    f"{self.levels}, not {shape}. Correct its `shape`."
                )
        except (MISMCError, CancelledError):
            raise
        except Exception as error:
            self.last_failure = f"{type(error).__name__}: {error}"
            if box.on_error == "raise" or isinstance(error, MemoryError):
                raise MISMCError(
                    f"Black box {box.name!r} raised {self.last_failure} at levels {self.levels}. "
                    "Set `finest` if it cannot go that far, or on_error='reject' to count such a "
                    "solve as zero likelihood."
                ) from error
            return None
        return value

    def forward(self, rows: Array) -> Array:
        inputs = [rows.reshape(-1, *self.input_shape)]
        return self._solve(self.box.function, inputs, self.output_shape)

    def backward(self, rows: Array, cotangents: Array) -> Array:
        assert self.box.vjp is not None
        inputs = [rows.reshape(-1, *self.input_shape), cotangents.reshape(-1, *self.output_shape)]
        return self._solve(self.box.vjp, inputs, self.input_shape)

    def _solve(
        self, function: Callable[..., Any], inputs: list[Array], shape: tuple[int, ...]
    ) -> Array:
        """Solve the finite rows. The others are padding or follow a failure, and come back NaN."""
        count, batched = len(inputs[0]), self.box.batched
        result = np.full((count, *shape), np.nan)
        finite = [np.isfinite(array.reshape(count, -1)).all(axis=1) for array in inputs]
        live = np.flatnonzero(np.all(finite, axis=0))

        def attempt(rows: Any) -> bool:
            value = self._attempt(function, [a[rows] for a in inputs], np.shape(rows) + shape)
            if value is not None:
                result[rows] = value
            return value is not None

        try:
            # After a failed batch, its rows go one by one so that only the culprits are lost.
            if len(live) and not self.pending and not (batched and attempt(live)):
                for row in live:
                    if self.pending:
                        break
                    attempt(np.array([row]) if batched else row)
        except CancelledError:  # whoever halted the program does not want its results
            pass
        except BaseException as error:
            if not self._runs:
                raise
            self.pending.append(error)
        return result


class ShortOutput(Exception):
    """A solve returned too few numbers."""


def black_box(
    function: Callable[..., Any],
    shape: Shape | Callable[..., Shape],
    *,
    vjp: Callable[..., Any] | None = None,
    batched: bool = False,
    on_error: Literal["reject", "raise"] = "reject",
    parallel: bool | None = None,
) -> BlackBox:
    """Wrap a NumPy function of (parameters, levels) for use inside a model.

    The result is called as the function is: `solve(parameters, levels)`. The first argument is
    an array that may depend on latents. The rest are passed on untouched, so levels can be
    ints, a tuple or a dict.

    Args:
        function: `function(parameters, *levels)` returns an array.
        shape: The shape of that array, or a function of the levels that gives it.
        vjp: `vjp(parameters, *levels, cotangent)` returns the cotangent times the Jacobian.
        batched: Whether `function` and `vjp` take and return a leading axis of particles.
        on_error: What an exception in one solve means. "reject" gives that point zero
            likelihood, and `fit` warns with the share of such solves. "raise" ends the fit.
            Output that is too short counts as an exception.
        parallel: Whether several solves may run at once. By default they do only on an `executor`
            that is given to `fit`, and only if a trial there gives the same answers as one by one.
    """
    if not callable(function) or not (vjp is None or callable(vjp)):
        raise OptionError("black_box needs functions for `function` and `vjp`.")
    if on_error not in ("reject", "raise"):
        raise OptionError(f"`on_error` must be 'reject' or 'raise', not {on_error!r}.")
    require_choice("parallel", parallel, (None, True, False))
    return BlackBox(function, shape, vjp, batched, on_error, parallel)
