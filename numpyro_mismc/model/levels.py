"""Directions of refinement: `level` declares one and `at_level` pins it.

Levels travel in a context variable, not in NumPyro messages, because `scan` and `cond` block
messages from their bodies.
"""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar, Token
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import jax
from numpyro.primitives import Messenger

from ..errors import MISMCError, OptionError
from ..limits import MAX_DIRECTIONS, MAX_LEVEL


@dataclass(frozen=True)
class Direction:
    """One direction of refinement, as the model declares it."""

    name: str
    start: int = 0
    finest: int | None = None
    cost_rate: float | None = None


Resolver = Callable[[Direction], int | None]
_resolvers: ContextVar[tuple[Resolver, ...]] = ContextVar("mismc_levels", default=())
_recording: ContextVar[bool] = ContextVar("mismc_recording", default=False)
# A level read under a user's float64 `jit` may sit in JAX's cache, where `fit` would not see it.
_maybe_cached = threading.Event()


def _whole(value: object, what: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise OptionError(f"{what} must be a whole number, not {value!r}.")
    if not 0 <= int(value) <= MAX_LEVEL:
        raise OptionError(
            f"{what} is {value}, but levels run from 0 to {MAX_LEVEL}. A level is an exponent: "
            "write n = 2 ** mismc.level(...)."
        )
    return int(value)


def level(
    name: str, start: int = 0, finest: int | None = None, cost_rate: float | None = None
) -> int:
    """Declare a direction of refinement and return its current level, a Python int.

    Args:
        name: The direction. One name used twice refines two axes together.
        start: The coarsest level the model supports, and the value outside `fit`.
        finest: The target level. By default the target is the continuum.
        cost_rate: A solve costs 2**cost_rate times more at each level. By default the cost is
            counted from the traced program.
    """
    if not isinstance(name, str) or not name:
        raise OptionError(f"A level's name must be a non-empty string, not {name!r}.")
    start = _whole(start, f"`start` of level {name!r}")
    if finest is not None:
        finest = _whole(finest, f"`finest` of level {name!r}")
        if finest < start:
            raise OptionError(f"Level {name!r} has finest={finest} below start={start}.")
    if cost_rate is not None and not (isinstance(cost_rate, Real) and 0 <= cost_rate < math.inf):
        raise OptionError(f"`cost_rate` of level {name!r} must be 0 or more, not {cost_rate!r}.")
    direction = Direction(name, start, finest, cost_rate)
    outside = not _recording.get() and jax.dtypes.canonicalize_dtype(float) == "float64"
    if outside and isinstance(jax.lax.add(0.0, 0.0), jax.core.Tracer):
        _maybe_cached.set()
    for resolve in reversed(_resolvers.get()):
        if (value := resolve(direction)) is not None:
            return value
    return start


class at_level(Messenger):
    """Effect handler that pins levels: `at_level(model, z1=5)`, or `with at_level(z1=5): ...`.

    The pinned model runs under NumPyro's `MCMC`, `Predictive` and `render_model`. Under `fit`,
    a pinned direction is not refined.
    """

    def __init__(self, fn: Callable[..., Any] | None = None, /, **levels: int) -> None:
        self.levels = {name: _whole(value, f"Level {name!r}") for name, value in levels.items()}
        self._seen: set[str] = set()
        self._tokens: list[Token[tuple[Resolver, ...]]] = []
        super().__init__(fn)

    def _resolve(self, direction: Direction) -> int | None:
        self._seen.add(direction.name)
        value = self.levels.get(direction.name)
        if value is not None and value < direction.start:
            raise OptionError(
                f"Level {direction.name!r} is pinned at {value}, below the model's "
                f"start={direction.start}."
            )
        return value

    def __enter__(self) -> None:
        self._tokens.append(_resolvers.set((*_resolvers.get(), self._resolve)))
        super().__enter__()

    def __exit__(self, exc_type: Any, exc_value: Any, traceback: Any) -> None:
        _resolvers.reset(self._tokens.pop())
        super().__exit__(exc_type, exc_value, traceback)
        if exc_type is None and (unknown := sorted(set(self.levels) - self._seen)):
            raise OptionError(
                f"at_level pins {unknown}, but the levels free to pin are {sorted(self._seen)}."
            )


def pinned_levels() -> dict[str, int]:
    """What the `at_level` handlers around the caller pin. The caller takes over their duties."""
    pins: dict[str, int] = {}
    for resolve in _resolvers.get():
        if isinstance(handler := getattr(resolve, "__self__", None), at_level):
            pins |= handler.levels
            handler._seen |= set(handler.levels)
    return pins


@contextmanager
def recording(levels: Mapping[str, int]) -> Iterator[dict[str, Direction]]:
    """Run a model at `levels`, other directions at their start, and collect its declarations."""
    declared: dict[str, Direction] = {}

    def resolve(direction: Direction) -> int:
        first = declared.setdefault(direction.name, direction)
        # A bare `level(name)` after the declaration only reads the level again.
        if direction not in (first, Direction(direction.name)):
            raise MISMCError(
                f"Level {direction.name!r} is declared twice with different options: {first} and "
                f"{direction}. Give the options at its first use only, or use two names."
            )
        if len(declared) > MAX_DIRECTIONS:
            raise MISMCError(
                f"The model declares the levels {list(declared)}, and the limit is "
                f"{MAX_DIRECTIONS} directions. Use one name for axes that can refine together."
            )
        return levels.get(direction.name, first.start)

    if _maybe_cached.is_set():
        _maybe_cached.clear()
        jax.clear_caches()
    token, flag = _resolvers.set((resolve, *_resolvers.get())), _recording.set(True)
    try:
        yield declared
    finally:
        _recording.reset(flag)
        _resolvers.reset(token)
