"""Solvers that JAX cannot trace, called from inside a model."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from ..arrays import Array
from ..errors import MISMCError, OptionError
from ..options import require_choice, require_positive
from .calls import Box, Call, TraceAgain
from .packing import each_array, packing_at, packing_of
from .seeds import with_seed
from .store import store_path

Shape = int | Sequence[int] | Mapping[str, int | Sequence[int]]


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


def _real_input(value: Any) -> jax.Array:
    if jnp.iscomplexobj(array := jnp.asarray(value)):
        raise OptionError(
            "A black box takes real numbers. Pass the real and imaginary parts apart."
        )
    return array.astype(float)


class BlackBox(Box):
    """A wrapped solver: `box(parameters, levels)` gives JAX arrays inside a model."""

    def __call__(self, given: Any, *levels: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(levels)):
            raise MISMCError(
                f"Black box {self.name!r} got a latent value after its first argument. Put all "
                "latent values in the first argument, as an array or a dict of arrays, and the "
                "levels after it."
            )
        parameters = each_array(_real_input, with_seed(given) if self.stochastic else given)
        outputs = packing_at(self.shape, levels)._replace(complex_parts=self.complex_parts)
        call = Call(self, levels, packing_of(parameters), outputs)
        flat = jnp.concatenate([own.ravel() for own in call.inputs.parts(parameters)])
        if not isinstance(flat, jax.core.Tracer):
            try:
                return outputs.unpacked(jnp.asarray(call.forward(np.array(flat, float))[0]))
            except TraceAgain:
                return self(given, *levels)

        def solve(flat: jax.Array) -> jax.Array:
            return _on_host(call.forward, outputs.size, flat)

        if self.vjp is None and self.jacobian is None:
            # The integer words would otherwise pass for a zero gradient.
            wrapped: Any = jax.custom_jvp(solve)
            wrapped.defjvp(self._no_gradient)
        else:
            wrapped = jax.custom_vjp(solve)
            wrapped.defvjp(
                lambda flat: (solve(flat), flat),
                lambda flat, cotangent: (_on_host(call.backward, flat.size, flat, cotangent),),
            )
        flat = flat.reshape(-1, 1).ravel()  # a true reshape, which puts any vmap's axis first
        return outputs.unpacked(checkpoint_name(wrapped(flat), call.name))

    def _no_gradient(self, primals: Any, tangents: Any) -> Any:
        raise MISMCError(
            f"Black box {self.name!r} has no gradient. Give it a `vjp` or a `jacobian`."
        )


def black_box(
    function: Callable[..., Any],
    shape: Shape | Callable[..., Shape],
    *,
    vjp: Callable[..., Any] | Literal[True] | None = None,
    jacobian: Callable[..., Any] | Literal[True] | None = None,
    batched: bool = False,
    on_error: Literal["reject", "raise"] = "reject",
    parallel: bool | None = None,
    timeout: float | None = None,
    store: str | os.PathLike[str] | None = None,
    stochastic: bool = False,
) -> BlackBox:
    """Wrap a NumPy function of (parameters, levels) for use inside a model.

    The result is called as the function is: `solve(parameters, levels)`. The first argument is
    an array, or a dict of arrays, that may depend on latents. The rest are passed on untouched, so
    levels can be ints, a tuple or a dict.

    Args:
        function: `function(parameters, *levels)` returns an array, or a dict of arrays. They may
            be complex, and masked entries count as NaN.
        shape: Its shape or a dict of shapes, or a function of the levels that gives it.
        vjp: `vjp(parameters, *levels, cotangent)` returns the cotangent times the Jacobian. Or
            True, if `function` returns its outputs and a function of the cotangent, as `jax.vjp`
            does; that one can reuse the forward solve.
        jacobian: In place of `vjp`: `jacobian(parameters, *levels)` returns the Jacobian, laid out
            as by `jax.jacobian`. Or True, if `function` returns its outputs and either the
            Jacobian or a function of no arguments that gives it.
        batched: Whether these functions take and return a leading axis of particles.
        on_error: What an exception, a crash or too short an output means. "reject" gives that point
            zero likelihood, and `fit` warns with the share of such solves. To survive crashes it
            runs the function in a process of its own, unless that changes what the function does.
            "raise" runs it in the fit's process, as a debugger needs, and ends the fit.
        parallel: Whether several solves may run at once. By default they do only on an `executor`
            that is given to `fit`, and only if a trial there gives the same answers as one by one.
        timeout: Seconds for one call, which then always runs in a process of its own. One that
            hangs or dies is killed with its children and tried again. A second time, it has failed.
        store: A SQLite file that keeps every solve, and that later fits learn from.
        stochastic: Whether the function is a random simulator. It then gets an int `seed` by
            keyword, or an array of them if it is `batched`, and the fit integrates over that.
    """
    derivatives = [own for own in (vjp, jacobian) if own is not None]
    if not callable(function) or not all(own is True or callable(own) for own in derivatives):
        raise OptionError("black_box needs functions for `function`, `vjp` and `jacobian`.")
    if len(derivatives) > 1:
        raise OptionError("Give `vjp` or `jacobian`, not both.")
    if batched and True in derivatives:
        raise OptionError("A batched black box needs a function for its derivative, not True.")
    require_choice("stochastic", stochastic, (True, False))
    if stochastic and derivatives:
        raise OptionError("A stochastic black box takes no `vjp` or `jacobian`.")
    if on_error not in ("reject", "raise"):
        raise OptionError(f"`on_error` must be 'reject' or 'raise', not {on_error!r}.")
    require_choice("parallel", parallel, (None, True, False))
    if timeout is not None:
        require_positive("timeout", timeout)
    path = None if store is None else store_path(store)
    options = batched, on_error, parallel, jacobian, timeout, path, stochastic
    return BlackBox(function, shape, vjp, *options)
