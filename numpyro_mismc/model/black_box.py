"""Solvers that JAX cannot trace, called from inside a model."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Array
from ..errors import MISMCError, OptionError

Shape = int | Sequence[int]
_collected: ContextVar[list["BlackBox"] | None] = ContextVar("mismc_black_boxes", default=None)


@contextmanager
def collecting() -> Iterator[list["BlackBox"]]:
    """Gather the black boxes that a model calls while it is traced."""
    boxes: list[BlackBox] = []
    token = _collected.set(boxes)
    try:
        yield boxes
    finally:
        _collected.reset(token)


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


class BlackBox:
    """A wrapped solver: `box(parameters, levels)` is a JAX array inside a model."""

    def __init__(
        self,
        function: Callable[..., Any],
        shape: Shape | Callable[..., Shape],
        vjp: Callable[..., Any] | None,
        batched: bool,
        on_error: str,
    ) -> None:
        self.function, self.shape, self.vjp = function, shape, vjp
        self.batched, self.on_error = batched, on_error
        self.name = getattr(function, "__name__", type(function).__name__)
        self.last_failure = ""
        self._pending: list[BaseException] = []

    def __call__(self, parameters: Any, *levels: Any) -> jax.Array:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(levels)):
            raise MISMCError(
                f"Black box {self.name!r} got a latent value after its first argument. Put all "
                "latent values in the first argument, as one array, and the levels after it."
            )
        boxes = _collected.get()
        if boxes is not None and self not in boxes:
            boxes.append(self)
        parameters = jnp.asarray(parameters, float)
        given = self.shape(*levels) if callable(self.shape) else self.shape
        shape = tuple(int(n) for n in np.atleast_1d(given))
        deferred = boxes is not None

        def forward(rows: Array) -> Array:
            inputs = [rows.reshape(-1, *parameters.shape)]
            return self._solve(self.function, inputs, levels, shape, deferred)

        def backward(rows: Array, cotangents: Array) -> Array:
            assert self.vjp is not None
            inputs = [rows.reshape(-1, *parameters.shape), cotangents.reshape(-1, *shape)]
            return self._solve(self.vjp, inputs, levels, parameters.shape, deferred)

        def solve(flat: jax.Array) -> jax.Array:
            return _on_host(forward, math.prod(shape), flat)

        if self.vjp is None:
            # The integer words would otherwise pass for a zero gradient.
            wrapped: Any = jax.custom_jvp(solve)
            wrapped.defjvp(self._no_gradient)
        else:
            wrapped = jax.custom_vjp(solve)
            wrapped.defvjp(
                lambda flat: (solve(flat), flat),
                lambda flat, cotangent: (_on_host(backward, flat.size, flat, cotangent),),
            )
        return wrapped(parameters.ravel()).reshape(shape)

    def _no_gradient(self, primals: Any, tangents: Any) -> Any:
        raise MISMCError(f"Black box {self.name!r} has no gradient. Give it a `vjp`.")

    def _solve(
        self,
        function: Callable[..., Any],
        inputs: list[Array],
        levels: tuple[Any, ...],
        shape: tuple[int, ...],
        deferred: bool,
    ) -> Array:
        """Solve the finite rows. The others are padding, and come back as NaN at no cost."""
        count = len(inputs[0])
        result = np.full((count, *shape), np.nan)
        live = np.flatnonzero(np.isfinite(inputs[0].reshape(count, -1)).all(axis=1))

        def attempt(rows: Any) -> bool:
            try:
                value = function(inputs[0][rows], *levels, *(a[rows] for a in inputs[1:]))
            except (MISMCError, MemoryError):
                raise
            except Exception as error:
                self.last_failure = f"{type(error).__name__}: {error}"
                if self.on_error == "raise":
                    raise MISMCError(
                        f"Black box {self.name!r} raised {self.last_failure} at levels {levels}. "
                        "Set `finest` if it cannot go that far, or on_error='reject' to count "
                        "such a solve as zero likelihood."
                    ) from error
                return False
            if np.shape(value) != np.shape(rows) + shape:
                raise MISMCError(
                    f"Black box {self.name!r} returned the shape {np.shape(value)} at levels "
                    f"{levels}, not {np.shape(rows) + shape}. Correct its `shape`."
                )
            result[rows] = value
            return True

        try:
            # After a failed batch, its rows go one by one so that only the culprits are lost.
            if len(live) and not (self.batched and attempt(live)):
                for row in live:
                    if self._pending:
                        break
                    attempt(np.array([row]) if self.batched else row)
        except BaseException as error:
            if not deferred:
                raise
            self._pending.append(error)  # an exception cannot pass through XLA intact
        return result

    def raise_pending(self) -> None:
        """Raise what a solve raised inside a compiled program."""
        if self._pending:
            raise self._pending[0]

    def reset(self) -> None:
        """Forget the errors of an earlier fit."""
        self._pending, self.last_failure = [], ""


def black_box(
    function: Callable[..., Any],
    shape: Shape | Callable[..., Shape],
    *,
    vjp: Callable[..., Any] | None = None,
    batched: bool = False,
    on_error: Literal["reject", "raise"] = "reject",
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
    """
    if not callable(function) or not (vjp is None or callable(vjp)):
        raise OptionError("black_box needs functions for `function` and `vjp`.")
    if on_error not in ("reject", "raise"):
        raise OptionError(f"`on_error` must be 'reject' or 'raise', not {on_error!r}.")
    return BlackBox(function, shape, vjp, batched, on_error)
