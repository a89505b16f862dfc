"""Read a traced program without running it: its cost, its memory and its identity.

Cost is counted, not timed, so that the same seed always gives the same plan. One unit is an
elementwise operation on one number, a fraction of a nanosecond. XLA's own analysis will not do,
as it counts the body of a loop once.
"""

import enum
import hashlib
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import Literal, Primitive, primitives

ASSUMED_ITERATIONS = 20  # of a while loop, whose trip count the program does not show
SLOW_COST = 10  # of a special function, or of a step that waits for the one before
COMPLEX_COST = 8  # of an operation on complex numbers, which XLA does not vectorise
_FREE = {"reshape", "broadcast_in_dim", "squeeze", "convert_element_type", "stop_gradient"}
_SPECIAL = {"exp", "log", "log1p", "expm1", "sin", "cos", "tan", "tanh", "erf", "erfc", "pow"}
_CUBIC = {"cholesky": 0.3, "lu": 0.5, "qr": 1.0, "eigh": 5.0, "svd": 10.0, "eig": 15.0}
# Upper bounds on jaxlib's count of operations over n^3, and the count at which it splits a batch.
_LAPACK = {"cholesky": 1, "lu": 1, "triangular_solve": 1, "tridiagonal_solve": 16} | dict.fromkeys(
    ("eig", "eigh", "geqrf", "geqp3", "hessenberg", "householder_product", "qr", "schur", "svd"), 32
)
SPLIT_WORK = 2e5
COPIED_APART = 100 * 2**10  # bytes, from which XLA copies an array on another thread
# Any other may hide any amount of work, unless it shows the programs that it runs.
_KNOWN = {"platform_index", "random_wrap", "random_unwrap", "empty", *_LAPACK} | {
    value.name
    for module in (primitives, jax.lax, jax.lax.linalg)
    for value in vars(module).values()
    if isinstance(value, Primitive)
}
_unknown = map("unknown {}".format, itertools.count())
_identities: WeakKeyDictionary[Any, str] = WeakKeyDictionary()  # JAX reuses inner programs


class Footprint(NamedTuple):
    cost: float
    largest: int  # bytes in the largest array that it makes
    opaque: bool  # a while loop, a callback or an unknown primitive hides some of the cost


def _is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def unwrapped(closed: Any) -> Any:
    """The program without its constants. Newer versions of JAX keep both in one object."""
    return closed.jaxpr if type(closed).__name__ == "ClosedJaxpr" else closed


def parameters(equation: Any) -> dict[str, Any]:
    """Newer versions of JAX hold those of some primitives in an object of their own."""
    inner = (getattr(value, "params", None) for value in equation.params.values())
    return {k: v for own in (equation.params, *inner) if type(own) is dict for k, v in own.items()}


def is_unknown(equation: Any) -> bool:
    shown = "name" in parameters(equation) or any(True for _ in _bodies(equation))
    return equation.primitive.name not in _KNOWN and not shown


def _bodies(equation: Any) -> Iterator[Any]:
    if equation.primitive.name == "custom_linear_solve":  # its other bodies serve derivatives
        yield equation.params["jaxprs"].solve
        return
    for value in parameters(equation).values():
        yield from filter(_is_jaxpr, value if isinstance(value, tuple | list) else (value,))


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _operation_cost(equation: Any) -> float:
    name = equation.primitive.name
    written = max(map(_size, equation.outvars), default=0)
    if name in _FREE:
        return 0.0
    if name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        return written * (1 + math.prod(equation.invars[0].aval.shape[i] for i in contracted) / 4)
    if name == "fft":
        return 2 * written * math.log2(max(math.prod(equation.params["fft_lengths"]), 2))
    if name in _CUBIC:
        return _CUBIC[name] * _size(equation.invars[0]) * equation.invars[0].aval.shape[-1]
    if name == "triangular_solve":
        return written * equation.invars[0].aval.shape[-1] / 2
    if name == "conv_general_dilated":
        return written * _size(equation.invars[1])
    if name == "dynamic_update_slice" or name.startswith("scatter"):  # done in place
        return 2 * _size(equation.invars[1 if name == "dynamic_update_slice" else 2])
    if name in ("slice", "dynamic_slice", "gather"):
        return written
    touched = max(written, max(map(_size, equation.invars), default=0))
    return touched * (SLOW_COST if name in _SPECIAL or name.startswith(("cum", "tridiag")) else 1)


def _width(equation: Any) -> int:
    if equation.primitive.name == "fft":  # whose count is of complex numbers already
        return 1
    kinds = (getattr(own.aval, "dtype", None) for own in equation.outvars)
    return COMPLEX_COST if any(kind in (np.complex64, np.complex128) for kind in kinds) else 1


def _repeats(equation: Any) -> Any:
    loops = {"scan": equation.params.get("length"), "while": ASSUMED_ITERATIONS}
    return loops.get(equation.primitive.name, 1)


def _total(equations: Any) -> Footprint:
    cost, largest, opaque = 0.0, 0, False
    for equation in equations:
        name = equation.primitive.name
        inner = [_total(body.eqns) for body in _bodies(equation)]
        costs = [part.cost for part in inner] or [_operation_cost(equation) * _width(equation)]
        cost += sum(costs) * _repeats(equation)
        sizes = [8 * _size(variable) for variable in equation.outvars]
        largest = max([largest, *sizes, *(part.largest for part in inner)])
        opaque |= name == "while" or is_unknown(equation) or any(part.opaque for part in inner)
    return Footprint(cost, largest, opaque)


def varying(closed: Any) -> tuple[list[Any], set[Any]]:
    """The equations and variables that depend on the last input, z. A batch runs others once."""
    return downstream(closed, unwrapped(closed).invars[-1:])


def downstream(jaxpr: Any, sources: Any) -> tuple[list[Any], set[Any]]:
    """The equations and variables that depend on some variables."""
    variables, equations = set(sources), []
    for equation in jaxpr.eqns:
        if any(not isinstance(v, Literal) and v in variables for v in equation.invars):
            variables.update(equation.outvars)
            equations.append(equation)
    return equations, variables


def footprints(closed: Any) -> tuple[Footprint, Footprint]:
    """What each particle costs, and what a batch costs besides, in work that no latent touches."""
    own = set(map(id, each := varying(closed)[0]))
    return _total(each), _total([equation for equation in closed.eqns if id(equation) not in own])


def split_off_fixed(closed: Any) -> tuple[Any, Any]:
    """The work that no input touches; and the rest, whose leading inputs are the results of that.

    Callbacks stay with the rest, where their errors are caught.
    """
    jaxpr = unwrapped(closed)
    calling = [e for e in jaxpr.eqns if any(map(is_unknown, _within(e)))]
    sources = [*jaxpr.invars, *(v for e in calling for v in e.outvars)]
    moving = set(map(id, [*calling, *downstream(jaxpr, sources)[0]]))
    fixed, rest = ([e for e in jaxpr.eqns if (id(e) in moving) == own] for own in (False, True))
    used = set(map(id, [*(v for e in rest for v in e.invars), *jaxpr.outvars]))
    results = [v for e in fixed for v in e.outvars if id(v) in used]
    return (
        jaxpr.replace(invars=[], outvars=results, eqns=fixed),
        jaxpr.replace(invars=[*results, *jaxpr.invars], eqns=rest),
    )


def _within(equation: Any) -> Iterator[Any]:
    yield equation
    for body in _bodies(equation):
        yield from equations(body)


def equations(closed: Any) -> Iterator[Any]:
    """Those of the program and of all the programs inside it."""
    return itertools.chain.from_iterable(map(_within, closed.eqns))


def has_rules(equation: Any) -> bool:
    """Whether it has derivative rules of its own, which a program does not show."""
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def waits_for_threads(closed: Any) -> bool:
    """Whether it may hand work to XLA's other threads: part of a batch of factorisations, or the
    copy of a callback's argument.
    """
    for equation in equations(closed):
        if "callback" in equation.primitive.name:
            sizes = (own.aval.size * own.aval.dtype.itemsize for own in equation.invars)
            if max(sizes, default=0) >= COPIED_APART:
                return True
        if factor := _LAPACK.get(equation.primitive.name):
            shape: list[int] = [1, *equation.invars[-1].aval.shape]
            *batch, rows, columns = shape
            depth = 1 if "tridiagonal_" in equation.primitive.name else max(rows, columns)
            work = factor * math.prod(batch) * rows * columns * depth
            if math.prod(batch) > 1 and work >= SPLIT_WORK:
                return True
    return False


def triangular_factors(jaxpr: Any) -> set[int]:
    """The positions, among its constants and inputs, of square matrices that it may solve with."""
    used = {
        id(variable)
        for equation in jaxpr.eqns
        if any(inner.primitive.name == "triangular_solve" for inner in _within(equation))
        for variable in equation.invars
    }
    variables = enumerate([*jaxpr.constvars, *jaxpr.invars])
    shapes = {position: own.aval.shape for position, own in variables if id(own) in used}
    return {position for position, own in shapes.items() if len(own) == 2 and own[0] == own[1]}


def constant_bytes(closed: Any) -> int:
    """Of the arrays that the program and its inner programs close over."""
    inner = (body for equation in closed.eqns for body in _bodies(equation))
    own = sum(8 * np.size(constant) for constant in getattr(closed, "consts", ()))
    return own + sum(map(constant_bytes, inner))


def _describe(value: Any, out: list[Any]) -> None:
    if _is_jaxpr(value):
        _describe(tuple(getattr(value, "consts", ())), out)
        out.append(identity(value))
    elif isinstance(value, tuple | list):
        out.append(len(value))
        for item in value:
            _describe(item, out)
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        _describe(jax.random.key_data(value), out)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        out.append((array.dtype.str, array.shape, hashlib.blake2b(array.tobytes()).digest()))
    elif isinstance(value, Mapping):
        _describe(list(value.items()), out)
    elif _is_plain(value):
        out.append(repr(value))
    else:  # such as a callback: nothing shows what it does, so it is like no other
        out.append(next(_unknown))


def _is_plain(value: Any) -> bool:
    """Whether a value's repr says all there is to it."""
    if callable(value) and not isinstance(value, type | jax.sharding.Mesh):
        return False
    known = type(value).__module__.partition(".")[0] in ("builtins", "jax", "jaxlib", "numpy")
    return (known or isinstance(value, enum.Enum | type)) and " at 0x" not in repr(value)


def _settings(equation: Any) -> list[Any]:
    # Derivative rules leave the values unchanged. `Solver.derivative_key` sees what they do.
    return [v for v in equation.params.values() if not has_rules(equation) or _is_jaxpr(v)]


def _describe_jaxpr(jaxpr: Any, out: list[Any]) -> None:
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> None:
        for variable in variables:
            numbers[variable] = len(out)
            out.append(variable.aval.str_short())

    def use(variables: Any) -> None:
        for variable in variables:
            if isinstance(variable, Literal):
                _describe(variable.val, out)
            else:
                out.append(numbers[variable])

    define((*jaxpr.constvars, *jaxpr.invars))
    for equation in jaxpr.eqns:
        out.append(equation.primitive.name)
        use(equation.invars)
        _describe(_settings(equation), out)
        define(equation.outvars)
    use(jaxpr.outvars)


def identity(closed: Any) -> str:
    """A digest equal for programs that compute the same function of inputs and constants.

    The values of the top-level constants are left out: they are passed as arguments, so new
    data of the same shape reuse a compilation.
    """
    jaxpr = unwrapped(closed)
    if (known := _identities.get(jaxpr)) is None:
        out: list[Any] = []
        _describe_jaxpr(jaxpr, out)
        known = _identities[jaxpr] = hashlib.blake2b(repr(out).encode(), digest_size=20).hexdigest()
    return known


def content_digest(*values: Any) -> str:
    """Of arrays, settings and programs, with the values of those programs' constants."""
    out: list[Any] = []
    _describe(values, out)
    return hashlib.blake2b(repr(out).encode(), digest_size=20).hexdigest()


def output_marks(closed: Any) -> list[str]:
    """For each output, a digest of all that it is computed from, constants' values included."""
    jaxpr = unwrapped(closed)
    marks = dict(zip(jaxpr.constvars, map(content_digest, closed.consts), strict=True))
    marks |= dict.fromkeys(jaxpr.invars, "input")

    def of(variable: Any) -> str:
        return content_digest(variable.val) if isinstance(variable, Literal) else marks[variable]

    for equation in closed.eqns:
        whole = content_digest(
            equation.primitive.name, _settings(equation), *map(of, equation.invars)
        )
        marks |= {variable: f"{whole}{k}" for k, variable in enumerate(equation.outvars)}
    return list(map(of, jaxpr.outvars))


def numbers(closed: Any) -> list[float]:
    """One number for each constant and literal, which changes if any of its elements does."""
    values = list(getattr(closed, "consts", ()))
    for equation in closed.eqns:
        values += [v.val for v in equation.invars if isinstance(v, Literal)]
        values += [number for body in _bodies(equation) for number in numbers(body)]
    plain = (
        v for v in values if not jax.dtypes.issubdtype(jax.typeof(v).dtype, jax.dtypes.prng_key)
    )
    real = (np.abs(v) + v.real / 2 for v in (np.ravel(v).astype(complex) for v in plain))
    return [
        float(np.nan_to_num(v, posinf=3, neginf=5) @ (2 + np.sin(np.arange(v.size)))) for v in real
    ]


def length(closed: Any) -> int:
    """The number of equations, which is what compilation takes time and memory for."""
    return sum(1 for _ in equations(closed))


def operations(closed: Any) -> float:
    """The number of equations that run one after another. A small batch pays for each in full."""
    return sum(1 + _repeats(e) * sum(map(operations, _bodies(e))) for e in closed.eqns)
