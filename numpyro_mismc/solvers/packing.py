"""A solver's inputs or outputs, an array or a dict of arrays, as one flat row of numbers."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import OptionError

Shape = tuple[int, ...]


class Misshapen(Exception):
    """A value has other names or shapes than were declared."""


class ShortOutput(Exception):
    """A value has too few numbers, as from an integrator that gave up and returned what it had."""


class ComplexOutput(Exception):
    """A part that was taken to be real is not. The argument is its position."""


def as_numbers(value: Any) -> Any:
    """Floats, with NaN for what is masked; or complex numbers, if any has an imaginary part."""
    array = value if type(value) is np.ndarray else np.ma.asarray(value)
    if np.iscomplexobj(array) and np.nan_to_num(np.ma.filled(array.imag, 0)).any():
        return np.ma.filled(array.astype(complex), np.nan)
    return np.ma.filled(array.real.astype(float), np.nan)


class Packing(NamedTuple):
    """A complex part is its real numbers followed by its imaginary ones."""

    names: tuple[str, ...] | None  # sorted, as JAX sorts a dict; None for one array
    shapes: tuple[Shape, ...]
    complex_parts: tuple[int, ...] = ()  # their positions

    @property
    def size(self) -> int:
        sizes = list(map(math.prod, self.shapes))
        return sum(sizes) + sum(sizes[k] for k in self.complex_parts)

    def parts(self, value: Any) -> list[Any]:
        if self.names is None and not isinstance(value, Mapping):
            return [value]
        if not isinstance(value, Mapping) or set(value) != set(self.names or [None]):
            found = f"a dict of {sorted(value)}" if isinstance(value, Mapping) else "one array"
            wanted = f"a dict of {list(self.names)}" if self.names else "one array"
            raise Misshapen(f"{found}, not {wanted}")
        return [value[name] for name in self.names or ()]

    def packed(self, value: Any, leading: Shape = ()) -> Any:
        """Each array may have the same further axes before its own."""
        flat = []
        for k, (part, shape) in enumerate(zip(self.parts(value), self.shapes, strict=True)):
            if (found := np.shape(part)) != (wanted := (*leading, *shape)):
                short = len(found) == len(wanted) and math.prod(found) < math.prod(wanted)
                name = f" for {self.names[k]!r}" if self.names else ""
                raise (ShortOutput if short else Misshapen)(
                    f"the shape {found}{name}, not {wanted}"
                )
            numbers = as_numbers(part).reshape(*leading, -1)
            if np.iscomplexobj(numbers) and k not in self.complex_parts:
                raise ComplexOutput(k)
            flat += [numbers.real, numbers.imag] if k in self.complex_parts else [numbers]
        return np.concatenate(flat, axis=len(leading))

    def unpacked(self, flat: Any, imaginary: complex = 1j) -> Any:
        """From the last axis of a NumPy or a JAX array."""
        parts, first = [], 0
        for k, shape in enumerate(self.shapes):
            own = flat[..., first : (first := first + math.prod(shape))]
            if k in self.complex_parts:
                own = own + imaginary * flat[..., first : (first := first + math.prod(shape))]
            parts.append(own.reshape(flat.shape[:-1] + shape))
        parts = [own[()] if isinstance(own, np.ndarray) else own for own in parts]
        return parts[0] if self.names is None else dict(zip(self.names, parts, strict=True))


def _shape(given: Any) -> Shape:
    sizes = list(np.atleast_1d(given))
    if not all(isinstance(n, np.integer | float) and n >= 0 and n == int(n) for n in sizes):
        raise OptionError(
            f"`shape` must be whole numbers, or a dict of such shapes by name, not {given!r}."
        )
    return tuple(map(int, sizes))


def packing(shape: Any) -> Packing:
    """From one shape, or a dict of them."""
    if not isinstance(shape, Mapping):
        return Packing(None, (_shape(shape),))
    if not shape or not all(isinstance(name, str) for name in shape):
        raise OptionError(f"A black box's dicts need strings as keys, not {list(shape)}.")
    return Packing(tuple(sorted(shape)), tuple(_shape(shape[name]) for name in sorted(shape)))


def packing_at(shape: Any, levels: tuple[Any, ...]) -> Packing:
    """From a black box's `shape`, which may be a function of the levels."""
    return packing(shape(*levels) if callable(shape) else shape)


def packing_of(value: Any) -> Packing:
    if not isinstance(value, Mapping):
        return packing(np.shape(value))
    if nested := [name for name, own in value.items() if isinstance(own, Mapping)]:
        raise OptionError(f"A black box takes a dict of arrays, but {nested[0]!r} is a dict too.")
    return packing({name: np.shape(own) for name, own in value.items()})


def each_array(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply it to an array, or to each one in a dict."""
    if not isinstance(value, Mapping):
        return function(value)
    return {name: each_array(function, own) for name, own in value.items()}


def jacobian_matrix(blocks: Any, outputs: Packing, inputs: Packing, leading: Shape) -> Any:
    """Output x input, from blocks laid out as by `jax.jacobian`: by output, and then by input."""
    try:
        rows = [
            inputs.packed(each_array(half, own), leading + outputs.shapes[k])
            for k, own in enumerate(outputs.parts(blocks))
            for half in (np.real, np.imag)[: 1 + (k in outputs.complex_parts)]
        ]
    except (Misshapen, ShortOutput) as error:
        raise Misshapen(f"a Jacobian with {error}") from None
    return np.concatenate([own.reshape(*leading, -1, inputs.size) for own in rows], axis=-2)
