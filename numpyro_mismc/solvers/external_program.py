"""A program that reads files and writes files, as a black box. Each solve has its own folder."""

import errno
import os
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..errors import MISMCError, OptionError
from ..options import require_positive
from .black_box import BlackBox, Shape, black_box
from .isolation import environment
from .packing import ComplexOutput, Misshapen, as_numbers, packing_at
from .processes import REAPER, Died, Process, ending

FilePath = str | os.PathLike[str]
LOG = "mismc.log"  # what the program printed
LOG_TAIL = 300  # bytes of that, in a message
BINARIES = b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe"  # how they begin on Linux and macOS
_warming = threading.RLock()


class ProgramFailed(Exception):
    """The program ended normally, but left no outputs that could be read."""


def _kept(folder: Path) -> str:
    with (folder / LOG).open("a+b") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - LOG_TAIL, 0))
        tail = " ".join(file.read().decode(errors="replace").split())
    printed = f", and its output in {LOG} ends {tail!r}" * bool(tail)
    return f"Its folder is kept as {folder}{printed}"


def _copy(source: str, target: str) -> None:
    """A link to a compiled program stays a link, since its libraries lie beside the real file."""
    if os.path.islink(source) and os.access(source, os.X_OK):
        with open(source, "rb") as file:
            if file.read(4) in BINARIES:
                return os.symlink(os.path.realpath(source), target)
    shutil.copy2(source, target)


@dataclass
class ExternalProgram:
    """The arguments of `external_program`, with absolute paths."""

    command: list[str]
    shape: Any
    write: Callable[..., Any]
    read: Callable[..., Any]
    outputs: list[str]
    template: Any
    timeout: float | None
    parent: Path | None

    def __post_init__(self) -> None:
        self.__name__, self._outside = Path(self.command[0]).name, os.path.abspath(self.command[0])
        self._warm: set[bool] = set()

    def files(self) -> list[Path]:
        """The program, any file that its command names, and those of a fixed template."""
        named = [Path(shutil.which(part) or part) for part in self.command]
        inside = self.template.rglob("*") if isinstance(self.template, Path) else ()
        return sorted(path for path in (*named, *inside) if os.path.isfile(path))

    def _first_alone(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Libraries that handle such files, FloPy among them, are not thread-safe at first use."""
        with nullcontext() if (function is self.read) in self._warm else _warming:
            value = function(*arguments)
            self._warm.add(function is self.read)
        return value

    def _fill(self, folder: Path, parameters: Any, levels: tuple[Any, ...], **seed: int) -> None:
        template = self.template(*levels) if callable(self.template) else self.template
        if template is not None:
            try:
                shutil.copytree(template, folder, copy_function=_copy, dirs_exist_ok=True)
            except OSError as error:
                raise MISMCError(f"Cannot copy the template folder {template}: {error}.") from error
            for path in (folder, *folder.rglob("*")):  # a template is often made read-only
                if not path.is_symlink():
                    path.chmod(path.stat().st_mode | 0o200)
        self._first_alone(partial(self.write, **seed), folder, parameters, *levels)
        for stale in [path for pattern in self.outputs for path in folder.glob(pattern)]:
            shutil.rmtree(stale) if stale.is_dir() else stale.unlink(missing_ok=True)

    def _run(self, folder: Path) -> None:
        program, *arguments = self.command
        if os.sep in program and not (folder / program).exists():
            program = self._outside
        with (folder / LOG).open("wb") as log:
            options = {"cwd": folder, "stdout": log, "stderr": subprocess.STDOUT}
            settings = environment(True) | {"PWD": str(folder)}
            try:
                process = Process([program, *arguments], folder, env=settings, **options)
            except OSError as error:
                raise MISMCError(f"Cannot start {self.command[0]!r}: {error}.") from error
        try:
            process.wait_until(process.has_ended, self.timeout)
        finally:
            process.kill()
        if status := process.popen.returncode:
            raise Died(ending(status))

    def _read(self, folder: Path, levels: tuple[Any, ...]) -> Any:
        if missing := [pattern for pattern in self.outputs if not any(folder.glob(pattern))]:
            raise ProgramFailed(f"it did not write {missing[0]!r}")
        value = self._first_alone(self.read, folder, *levels)
        packing = packing_at(self.shape, levels)
        with suppress(ComplexOutput):  # the shapes are checked while there is a folder to keep
            packing.packed(value)
        if packing.size and not any(
            np.isfinite(as_numbers(own)).any() for own in packing.parts(value)
        ):
            raise ProgramFailed("its outputs are NaN")
        return value

    def __call__(self, parameters: Any, *levels: Any, **seed: int) -> Any:
        try:
            if self.parent:
                self.parent.mkdir(parents=True, exist_ok=True)
            folder, keep = Path(tempfile.mkdtemp(prefix="mismc-solve-", dir=self.parent)), False
        except OSError as error:
            raise MISMCError(f"Cannot make a folder for a solve: {error}.") from error
        try:
            REAPER.watch(folder)
            self._fill(folder, parameters, levels, **seed)
            self._run(folder)
            return self._read(folder, levels)
        except Died as death:
            keep = True
            raise Died(f"the program {death}, twice. {_kept(folder)}", folder) from None
        except Exception as error:
            if _ends_the_fit(error):
                raise
            keep, name = True, f"{type(error).__name__}: " * (not isinstance(error, ProgramFailed))
            raise ProgramFailed(f"{name}{error}. {_kept(folder)}") from error
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)
            REAPER.forget(folder)


def _ends_the_fit(error: Exception) -> bool:
    """Rather than one solve. A full disk must not pass for a region of zero likelihood."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        raise MISMCError(f"A solve's files cannot be written: {error}.") from error
    return isinstance(error, Misshapen | MISMCError | CancelledError | MemoryError)


def _command(command: Any, template: Any) -> list[str]:
    parts = list(command) if isinstance(command, list | tuple) else []
    if not parts or not all(isinstance(part, str | os.PathLike) for part in parts):
        raise OptionError(
            f"`command` must be a list of strings, such as ['mf6', '-s'], not {command!r}. It is "
            "not passed through a shell."
        )
    program, *arguments = map(os.fspath, parts)
    if isinstance(parts[0], os.PathLike) and not os.path.isabs(program):
        program = os.path.join(os.curdir, program)
    in_template = callable(template) or (template and (template / program).exists())
    if not (os.sep in program and in_template) and shutil.which(program) is None:
        raise OptionError(f"The program {program!r} was not found, or is not executable.")
    return [program, *arguments]


def external_program(
    command: Sequence[FilePath],
    shape: Shape | Callable[..., Shape],
    *,
    write: Callable[..., Any],
    read: Callable[..., Any],
    outputs: str | Sequence[str],
    template: FilePath | Callable[..., FilePath] | None = None,
    timeout: float | None = None,
    store: FilePath | None = None,
    folder: FilePath | None = None,
    on_error: Literal["reject", "raise"] = "reject",
    parallel: bool = True,
    stochastic: bool = False,
) -> BlackBox:
    """Wrap an executable for use inside a model: `solve(parameters, levels)`, as from `black_box`.

    A solve copies the template to a new folder, calls `write`, runs the command there, and calls
    `read`. The folder is then removed, unless the solve has failed.

    Args:
        command: The program and its arguments. No shell reads them.
        shape: Of what `read` returns, as in `black_box`.
        write: `write(folder, parameters, *levels)` writes the input files. `folder` is a `Path`.
        read: `read(folder, *levels)` returns an array, or a dict of arrays.
        outputs: The names or glob patterns of the files that `read` reads. They are deleted before
            the program runs and must exist after it, so stale output is never read.
        template: A folder of files that every solve needs, or a function of the levels for one.
        timeout: Seconds for one run. A program that passes it, or whose exit status is not 0, is
            killed with its children and run again. A second time, the solve has failed.
        store: As in `black_box`.
        folder: Where the solves' folders are made. By default, among the temporary files.
        on_error: As in `black_box`.
        parallel: Whether several solves may run at once, by default one on each core.
        stochastic: Whether the program is a random simulator. `write` then gets an int `seed` by
            keyword, to pass on to it.
    """
    if not callable(write) or not callable(read):
        raise OptionError("external_program needs functions for `write` and `read`.")
    patterns = [outputs] if isinstance(outputs, str | os.PathLike) else outputs
    valid = isinstance(patterns, list | tuple) and patterns
    if not valid or not all(_is_inside(pattern) for pattern in patterns):
        raise OptionError(f"`outputs` must name files inside a solve's folder, not {outputs!r}.")
    if timeout is not None:
        require_positive("timeout", timeout)
    parent = None if folder is None else Path(folder).expanduser().resolve()
    if template is not None and not callable(template):
        if not (template := Path(template).expanduser().resolve()).is_dir():
            raise OptionError(f"`template` must be a folder, and {template} is not one.")
        if (parent or Path(tempfile.gettempdir()).resolve()).is_relative_to(template):
            raise OptionError("The solves' folders would lie inside `template`. Set `folder`.")
    names = list(map(os.fspath, patterns))
    program = ExternalProgram(
        _command(command, template), shape, write, read, names, template, timeout, parent
    )
    box = black_box(
        program, shape, on_error=on_error, parallel=parallel, store=store, stochastic=stochastic
    )
    box.may_crash = False
    return box


def _is_inside(pattern: Any) -> bool:
    if not isinstance(pattern, str | os.PathLike):
        return False
    path = Path(pattern)
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts
