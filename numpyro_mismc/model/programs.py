"""Traced programs, their compiled batches, and the bounded cache that holds those."""

import enum
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ..arrays import Array
from ..errors import MISMCError
from ..limits import MAX_ALONE_BYTES, MAX_SOLVE_BYTES
from ..solvers.calls import Call, call_named, running
from . import jaxprs
from .devices import current_device

CACHE_SIZE = 256  # programs: several fits' worth, at a few megabytes each
COMPILE_COST = 1e9  # of one level, in the units of `jaxprs`
WORTH_DOING_ONCE = 1e7  # cost of work that every batch would repeat: a few milliseconds
# Compilation is most of a short fit. These halve it, and leave the programs no slower.
QUICK_COMPILATION: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,  # the cores are busy already
}
# From 0.10.2 until 0.12.2, XLA's YNN fusions miscompile some sums of products, and give garbage
# or crash (jax issues 39103 and 39257).
if (0, 10, 1) < jax.__version_info__ < (0, 12, 2):
    QUICK_COMPILATION["xla_cpu_experimental_ynn_fusion_type"] = ""

_cache: OrderedDict[Hashable, Future[Any]] = OrderedDict()
_cache_lock = threading.Lock()
_x64_users, _x64_before = 0, False
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# A program may hold one of XLA's threads while it waits for the others. If all of them do so at
# once, none is left for the work, and the process hangs.
_waiting = threading.Semaphore(max(CORES - 1, 1))


class Optimisation(enum.IntEnum):
    """How much LLVM optimises a program, which is most of the time that compiling it takes."""

    FULL = 0
    LIGHT = 1  # 40% quicker, for a program that runs as fast if its arrays are small
    NONE = 2  # three times quicker, for one that runs two to six times slower


def call_of(equation: Any) -> Call | None:
    """The call of a black box whose outputs this equation names, if any."""
    name = jaxprs.parameters(equation).get("name")
    return call_named(name) if isinstance(name, str) else None


class Program:
    """A pure function of one particle. Its constants are explicit, as the first argument.

    `settings` are its leading inputs. They join the constants, and can be changed without a trace.
    """

    def __init__(self, closed: Any, tree: Any, settings: Sequence[Array] = ()) -> None:
        self.closed, self.tree = closed, tree
        every = list(jaxprs.equations(closed))
        self.calls = tuple(dict.fromkeys(filter(None, map(call_of, every))))  # of black boxes
        self.own_callbacks = sum("callback" in e.primitive.name for e in every) > len(self.calls)
        # An unknown primitive may be a callback too, as a sparse solve is on the CPU.
        self.may_call_back = sum(map(jaxprs.is_unknown, every)) > len(self.calls)
        # Copied, so that changing an array in place cannot reach a fit that is under way.
        self._given = [
            jax.device_put(c if isinstance(c, jax.Array) else np.array(c))
            for c in (*closed.consts, *settings)
        ]
        self.key = (jaxprs.identity(closed), tree)
        self.each, self.fixed = jaxprs.footprints(closed)
        self.setup, self.jaxpr = None, jaxprs.unwrapped(closed)
        if self.fixed.cost > WORTH_DOING_ONCE:
            self.setup, self.jaxpr = jaxprs.split_off_fixed(closed)
        # LAPACK reads a matrix column by column. One that is stored row by row would be copied for
        # every batch, which takes as long as the solves.
        self._transposed = jaxprs.triangular_factors(self.jaxpr)

    def _fixed_results(self, setup: Any) -> list[jax.Array]:
        own, settings = self._given[: len(setup.constvars)], self._given[len(setup.constvars) :]
        job = Job(("setup", jaxprs.identity(setup)), partial(jax.core.eval_jaxpr, setup), own, 1)
        return [*own, *job.compiled([])[0](own), *settings]

    def _turned(self, constants: Sequence[Any]) -> list[Any]:
        return [own.T if k in self._transposed else own for k, own in enumerate(constants)]

    @cached_property
    def constants(self) -> list[jax.Array]:
        """With the results of any dear work that no input touches, such as a factorisation."""
        with jax.core.eval_context():
            return self._turned(self._fixed_results(self.setup) if self.setup else self._given)

    def evaluated(self, jaxpr: Any, constants: Sequence[Any], *inputs: Any) -> list[Any]:
        """`jaxpr` is its own, or one that is cut from that."""
        count, constants = len(jaxpr.constvars), self._turned(constants)
        return jax.core.eval_jaxpr(jaxpr, constants[:count], *constants[count:], *inputs)

    def __call__(self, constants: Sequence[Any], *inputs: Any) -> Any:
        return self.tree.unflatten(self.evaluated(self.jaxpr, constants, *inputs))


def _with_options(lowered: Any, optimisation: Optimisation) -> Any:
    """Compile, leaving out any option that this version of XLA complains of."""
    llvm = {"xla_backend_optimization_level": Optimisation.NONE - optimisation}
    # Other devices ignore the CPU's options, which `jax.default_device` may still call for.
    options = QUICK_COMPILATION | (llvm if optimisation and current_device().llvm else {})
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            known = {name: value for name, value in options.items() if name not in str(error)}
            if known == options:
                raise
            options = known


@contextmanager
def _float64_on_every_thread() -> Iterator[None]:
    """XLA runs callbacks on its own threads, where JAX would round their arguments to float32."""
    global _x64_users, _x64_before
    with _cache_lock:
        if not _x64_users:
            with ThreadPoolExecutor(1) as elsewhere:  # this thread has its own setting
                _x64_before = elsewhere.submit(jax.config.read, "jax_enable_x64").result()
            jax.config.update("jax_enable_x64", True)
        _x64_users += 1
    try:
        yield
    finally:
        with _cache_lock:
            _x64_users -= 1
            if not _x64_users:
                jax.config.update("jax_enable_x64", _x64_before)


def _leaving_a_thread(executable: Any) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        with _waiting:
            return jax.block_until_ready(executable(*args))

    return call


def over_rows(function: Callable[..., Any], *rows: Any) -> Any:
    """All at once, or one after another if some primitive has no rule for batches."""
    try:
        return jax.vmap(function)(*rows)
    except NotImplementedError:
        return jax.lax.map(lambda row: function(*row), rows)


def by_row(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `function(shared, *row)` into a function of a batch of rows."""
    return lambda shared, *rows: over_rows(partial(function, shared), *rows)


def _working_bytes(executable: Any) -> int:
    """By the compiler's own account, which no primitive can hide from."""
    found = executable.memory_analysis()
    return 0 if found is None else found.temp_size_in_bytes + found.output_size_in_bytes


class Job(NamedTuple):
    """`function(shared, *rows)`, compiled for `chunk` rows. `key` must identify the function.

    Each optimisation rounds differently, so none ever stands in for another.
    """

    key: Hashable
    function: Callable[..., Any]
    shared: Any
    chunk: int
    optimisation: Optimisation = Optimisation.FULL

    def compiled(self, rows: Sequence[Array]) -> tuple[Any, int]:
        """For a chunk like these rows, and its bytes. One thread compiles, and the others wait."""
        leaves, tree = jax.tree.flatten((self.shared, list(rows)))
        types = tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
        devices = frozenset(leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array))
        key = (self.key, tree, types, devices, jax.default_device.value, self.optimisation)
        with _cache_lock:
            mine = key not in _cache
            slot = _cache.setdefault(key, Future())
            _cache.move_to_end(key)
            while len(_cache) > CACHE_SIZE:
                _cache.popitem(last=False)
        if mine:
            try:
                traced = jax.jit(self.function).trace(self.shared, *rows)
                executable = _with_options(traced.lower(), self.optimisation)
                size, waits = _working_bytes(executable), jaxprs.waits_for_threads(traced.jaxpr)
                slot.set_result((_leaving_a_thread(executable) if waits else executable, size))
            except BaseException as error:
                with _cache_lock:
                    _cache.pop(key, None)
                slot.set_exception(error)
        return slot.result()

    def _smaller(self, size: int) -> "Job":
        if self.chunk == 1:
            raise MISMCError(
                f"One solve needs {size / 2**30:.1f} GiB once it is compiled, and the limit is "
                f"{MAX_ALONE_BYTES / 2**30:.0f} GiB. Lower `start`, or set `finest`."
            )
        return self._replace(chunk=max(self.chunk >> (size // MAX_SOLVE_BYTES).bit_length(), 1))

    def run(
        self, rows: Sequence[Array], programs: Sequence[Program], halted: threading.Event
    ) -> Any:
        """NumPy results for any number of rows. `programs` are those that the function runs.

        The last chunk is padded; for black boxes with NaN, which they skip.
        """
        count, executable, parts = len(rows[0]), None, []
        calls = [call for program in programs for call in program.calls]
        callbacks = any(program.may_call_back for program in programs)
        with _float64_on_every_thread() if callbacks else nullcontext():
            for first in range(0, count, self.chunk):
                piece = [row[first : first + self.chunk] for row in rows]
                if missing := self.chunk - len(piece[0]):
                    piece = [np.concatenate([p, np.repeat(p[:1], missing, axis=0)]) for p in piece]
                    if calls:
                        piece[0][-missing:] = np.nan
                if executable is None:
                    executable, size = self.compiled(piece)
                    if size > (MAX_SOLVE_BYTES if self.chunk > 1 else MAX_ALONE_BYTES):
                        return self._smaller(size).run(rows, programs, halted)
                with running(calls, halted):
                    parts.append(executable(self.shared, *piece))
                    # Keeping one chunk ahead hides the hand-over between threads.
                    jax.block_until_ready(parts[-1:] if calls or callbacks else parts[-2:-1])
                if halted.is_set():
                    raise CancelledError
        return jax.tree.map(lambda *own: np.concatenate(list(map(np.asarray, own)))[:count], *parts)
