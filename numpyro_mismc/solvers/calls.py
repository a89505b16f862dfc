"""A black box on the host: each solve is looked up, or else counted, tried and recorded."""

import itertools
import json
import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ..arrays import Array
from ..errors import MISMCError, OptionError
from .isolation import Workers
from .ledger import Ledger, Named
from .memory import Memory, Source
from .packing import ComplexOutput, Misshapen, Packing, ShortOutput, each_array, jacobian_matrix
from .processes import Died, is_halted
from .store import NOT_FINITE, Kind, Solve, levels_text
from .user_side import UserSide

# One lock for all, since a solver and its adjoint, or two solvers, may share a workspace.
_one_at_a_time = threading.RLock()
_one_program_at_a_time = threading.RLock()  # or a solve would come between another and its adjoint
_numbers = itertools.count()
_calls: WeakValueDictionary[str, "Call"] = WeakValueDictionary()
Side = Any  # a `UserSide`, or the `Worker` that stands for one


@dataclass(eq=False)
class Box:
    """A solver and how to run it; see `black_box`."""

    function: Callable[..., Any]
    shape: Any
    vjp: Any
    batched: bool
    on_error: str
    parallel: bool | None
    jacobian: Any = None
    timeout: float | None = None
    store: Path | None = None
    stochastic: bool = False

    def __post_init__(self) -> None:
        self.name = getattr(self.function, "__name__", type(self.function).__name__)
        self.concurrent = bool(self.parallel)  # what the fit under way has settled on
        functions = self.function, self.vjp, self.jacobian, self.stochastic
        self.side = UserSide(*functions)
        self.workers = Workers(self.name, functions, self.timeout)
        self.may_crash = os.name == "posix"  # and is not known to run elsewhere
        self.complex_parts: tuple[int, ...] = ()  # of its outputs, as its solves have shown
        code = getattr(getattr(self.function, "func", self.function), "__code__", None)
        # The same in every process, and for a box that the model makes anew in each of its runs.
        self.key = self.name, code and code.co_filename, code and code.co_firstlineno

    @property
    def may_move(self) -> bool:
        """Whether it is for a trial to decide that it runs in processes of its own."""
        return self.may_crash and self.on_error == "reject" and not self.timeout

    @property
    def reuses(self) -> bool:
        """Whether its derivative comes with a forward solve, and must follow that at once."""
        return (self.vjp or self.jacobian) is True


class Failed(Exception):
    """A solve has failed, and that is to count as zero likelihood."""


class TraceAgain(MISMCError):
    """A solve has shown that the box's outputs are complex, which its next call will know."""

    complex_parts: dict[str, tuple[int, ...]]  # by the call's place, for other processes


def call_named(name: str) -> "Call | None":
    """Each call leaves its name in the traced program, where it is found even under `jax.jit`."""
    return _calls.get(name)


@contextmanager
def running(calls: Sequence["Call"], halted: threading.Event | None = None) -> Iterator[None]:
    """While a compiled program runs. No exception passes through XLA intact, so they wait."""
    with ExitStack() as stack:
        if any(call.box.reuses and not call.box.concurrent for call in calls):
            stack.enter_context(_one_program_at_a_time)
        for call in calls:
            stack.enter_context(call.deferring(halted))
        yield


class Call:
    """One use of a black box in one traced program. Its failures are those of that level alone."""

    def __init__(self, box: Box, levels: tuple[Any, ...], inputs: Packing, outputs: Packing):
        self.box, self.levels, self.name = box, levels, f"mismc_call_{next(_numbers)}"
        self.inputs, self.outputs = inputs, outputs
        if (text := levels_text(levels)) is None and box.store:
            raise OptionError(
                f"Black box {box.name!r} has a `store`, so its arguments after the first must be "
                f"numbers or text, or arrays, lists or dicts of them; got {levels!r}."
            )
        self.source = Source(id(box.function), Kind(text or self.name, inputs, outputs), box.store)
        self.last_failure, self.seconds = "", 0.0  # of the last solve that ended
        self.pending: list[BaseException] = []
        self._runs: list[threading.Event | None] = []
        self._lock = threading.Lock()
        self._ledger: Ledger | None = None
        self._named: Named = ()
        self.position = 0  # among the calls of its program
        _calls[self.name] = self

    def join(self, ledger: Ledger, levels: Mapping[str, int], position: int = 0) -> None:
        """Begin a fit, and forget the errors of an earlier one, whose trace JAX may have kept."""
        self._ledger, self._named, self.position = ledger, tuple(levels.items()), position
        self.source = self.source._replace(place=json.dumps([position, *levels.values()]))
        self.pending, self.last_failure = [], ""
        ledger.at_close(self._leave)
        if self.box.timeout:
            self.box.workers.refresh()

    @property
    def isolated(self) -> bool:
        moved = self.box.may_move and self._ledger and self.box.key in self._ledger.isolated
        return bool(self.box.timeout or moved)

    def _leave(self) -> None:
        self._ledger = None
        self.box.side.held.clear()
        self.box.workers.close()

    @contextmanager
    def deferring(self, halted: threading.Event | None) -> Iterator[None]:
        """An error ends every run that overlaps it, since they all skip their solves."""
        with self._lock:
            self._runs.append(halted)
        try:
            yield
        finally:
            with self._lock:
                self._runs.remove(halted)
                errors, self.pending = self.pending, self.pending if self._runs else []
        if errors:
            raise errors[0]

    def timed(self, *seconds: float) -> None:
        if self._ledger:
            self._ledger.timed(self._named, self.box.name, *seconds)

    def _halted(self) -> bool:
        return any(halted and halted.is_set() for halted in self._runs)

    def _once(self, work: Callable[[Side], Array]) -> Array:
        box = self.box
        with (
            nullcontext() if box.concurrent else _one_at_a_time,
            box.workers.one(box.concurrent) if self.isolated else nullcontext(box.side) as side,
        ):
            return work(side)

    def _attempt(self, work: Callable[[Side], Array]) -> Array:
        """A solve that hangs or dies is tried again. Raises `Failed`, or what ends the fit."""
        box = self.box
        try:
            try:
                return self._once(work)
            except Died as death:
                if death.folder:
                    shutil.rmtree(death.folder, ignore_errors=True)
                return self._once(work)
        except (MISMCError, CancelledError):
            raise
        except ComplexOutput as error:
            box.complex_parts = tuple(sorted({*box.complex_parts, *error.args}))
            again = TraceAgain(
                f"Black box {box.name!r} returned complex numbers where it was traced as real. If "
                "they mark a failure, return NaN. If not, make the box outside the model, and call "
                "it once on plain numbers that give complex outputs."
            )
            again.complex_parts = {self.source.place: box.complex_parts}
            raise again from None
        except Exception as error:
            if isinstance(error, Misshapen):
                raise MISMCError(
                    f"Black box {box.name!r} returned {error}, at levels {self.levels}. Correct "
                    "its `shape`."
                ) from error
            text = f"it returned {error}" if isinstance(error, ShortOutput) else error
            self.last_failure = f"{type(error).__name__}: {text}"
            raise Failed(self.last_failure) from error

    def _unless_fatal(self, failure: Failed) -> None:
        if self.box.on_error == "raise" or isinstance(failure.__cause__, MemoryError):
            raise MISMCError(
                f"At levels {self.levels}, black box {self.box.name!r} raised {failure}. Use "
                "on_error='reject' to count such a solve as zero likelihood, or set `finest` if "
                "only fine levels fail."
            ) from failure.__cause__

    def _charge(self, adjoint: bool, rows: Array) -> None:
        if self._halted():
            raise CancelledError
        if self._ledger:
            self._ledger.charge(
                (self._named, adjoint, self.position), len(rows) if rows.ndim > 1 else 1
            )

    def _arguments(self, rows: Array) -> tuple[Any, ...]:
        return self.inputs.unpacked(rows.copy()), *self.levels

    def _key(self, rows: Array) -> tuple[int, tuple[str, bytes]]:
        own_workspace = self.box.concurrent and not self.isolated
        return threading.get_ident() * own_workspace, (self.source.kind.levels, rows.tobytes())

    def _solved(self, side: Side, rows: Array, times: list[float]) -> Array:
        """`rows` is one row, or for a batched solver several."""
        self._charge(False, rows)
        began = time.monotonic()
        try:
            value = side.solve(self._key(rows), *self._arguments(rows))
        finally:
            times.append(time.monotonic() - began)
        if value is NotImplemented:
            raise MISMCError(
                f"Black box {self.box.name!r} has vjp=True or jacobian=True, so its function must "
                "return a pair: its outputs, and that derivative."
            )
        self.seconds = times[-1]
        return self.outputs.packed(value, rows.shape[:-1])

    def _recorded(self, rows: Array, memory: Memory) -> Array:
        times, failure, each = [np.nan], None, np.atleast_2d(rows)
        try:
            outputs = np.atleast_2d(self._attempt(lambda side: self._solved(side, rows, times)))
        except Failed as error:
            if len(each) > 1:
                raise
            outputs, failure = np.full((1, self.outputs.size), np.nan), error
        seconds, why = times[-1] / len(each), str(failure or NOT_FINITE)
        worked = np.isfinite(outputs).any(axis=1) | (not self.outputs.size)
        pairs = zip(each, outputs, worked, strict=True)
        kind = self.source.kind
        memory.add(self.source, [Solve(kind, x, y, seconds, why * (not ok)) for x, y, ok in pairs])
        if failure:
            self._unless_fatal(failure)
        else:
            self.timed(seconds)
        return outputs

    def _derived(self, side: Side, rows: Array, cotangents: Array | None) -> Array:
        """Cotangents times the Jacobian; or that whole, output x input, if there are none."""
        box, key, leading = self.box, self._key(rows), rows.shape[:-1]
        if box.reuses and not side.holds(key):
            self._solved(side, rows, [])
        if box.vjp is None:
            self._charge(True, rows)
            blocks = side.derive(key, self._arguments(rows))
            whole = jacobian_matrix(blocks, self.outputs, self.inputs, leading)
            return whole if cotangents is None else np.einsum("...o,...oi->...i", cotangents, whole)

        def pulled(cotangent: Array) -> Array:
            self._charge(True, rows)
            value = side.derive(key, self._arguments(rows), self.outputs.unpacked(cotangent, -1j))
            return self.inputs.packed(each_array(np.real, value), leading)

        if cotangents is not None:
            return pulled(cotangents)
        units = np.eye(self.outputs.size)
        return np.stack([pulled(np.tile(unit, (*leading, 1))) for unit in units], axis=-2)

    def _in_turn(self, solve: Callable[[Any], None], live: Array) -> None:
        """After a failed batch, its rows go one by one so that only the culprits are lost."""

        def worked(rows: Any) -> bool:
            try:
                solve(rows)
            except Failed as failure:
                self._unless_fatal(failure)
                return False
            return True

        batched, token = self.box.batched, is_halted.set(self._halted)
        try:
            if self.isolated and not self._ledger:
                self.box.workers.refresh()
            if not self.pending and not (batched and len(live) > 1 and worked(live)):
                for row in live:
                    if self.pending:
                        break
                    worked(np.array([row]) if batched else row)
        except CancelledError:  # whoever halted the program does not want its results
            pass
        except BaseException as error:
            if not self._runs:
                raise
            self.pending.append(error)
        finally:
            is_halted.reset(token)

    def recalled(self, row: Array, memory: Memory) -> Array | None:
        """The outputs, if this fit or a killed run of it has solved that point."""
        found = memory.find(self.source, row)
        if found is None and (solve := memory.replayed(self.source, row)):
            memory.remember(self.source, row, found := solve.outputs)
            self.timed(*[solve.seconds] * bool(solve.seconds and not solve.failure))
            self.last_failure = solve.failure or self.last_failure
        return found

    def forward(self, rows: Array) -> Array:
        """Rows that are not finite are padding or follow a failure, and come back NaN."""
        rows, source = rows.reshape(-1, self.inputs.size), self.source
        result = np.full((len(rows), self.outputs.size), np.nan)

        def known(row: int) -> bool:
            if (found := self.recalled(rows[row], memory)) is not None:
                result[row] = found
            return found is not None

        def solve(own: Any) -> None:
            if self.box.batched:
                if new := [row for row in own if not known(row)]:
                    result[new] = self._recorded(rows[new], memory)
                return
            # One that runs alone is stored before the next begins, so a kill loses only that.
            with memory.claim(source, rows[own]) if self.box.concurrent else _one_at_a_time:
                if not known(own):
                    result[own] = self._recorded(rows[own], memory)[0]

        with nullcontext(self._ledger.memory) if self._ledger else closing(Memory()) as memory:
            self._in_turn(solve, np.flatnonzero(np.isfinite(rows).all(axis=1)))
        return result

    def backward(self, rows: Array, cotangents: Array | None = None) -> Array:
        """With no cotangents, each row's Jacobian."""
        rows = rows.reshape(-1, self.inputs.size)
        live = np.isfinite(rows).all(axis=1)
        if cotangents is None:
            result = np.full((len(rows), self.outputs.size, self.inputs.size), np.nan)
        else:
            cotangents, result = cotangents.reshape(len(rows), -1), np.full(rows.shape, np.nan)
            live &= np.isfinite(cotangents).all(axis=1)

        def solve(own: Any) -> None:
            given = None if cotangents is None else cotangents[own]
            result[own] = self._attempt(lambda side: self._derived(side, rows[own], given))

        self._in_turn(solve, np.flatnonzero(live))
        return result
