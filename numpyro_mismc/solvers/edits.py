"""Tell whether a solver has been edited between two runs of a script."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from .external_program import ExternalProgram
from .user_side import is_users


def _of_code(code: CodeType) -> Iterator[object]:
    yield code.co_code, code.co_names
    for own in code.co_consts:
        yield from (
            _of_code(own) if isinstance(own, CodeType) else [own] * (type(own) is not frozenset)
        )


def marks(value: Any, seen: set[int]) -> Iterator[object]:
    """The code of a solver and of the user's functions and modules that it names, but no data."""
    if id(value) in seen:
        return
    seen.add(id(value))
    module = value if isinstance(value, ModuleType) else inspect.getmodule(value)
    if isinstance(value, ExternalProgram):
        yield [path.stat().st_mtime for path in value.files()]
        yield from (mark for own in (value.write, value.read) for mark in marks(own, seen))
    if module and is_users(module):
        yield Path(str(module.__file__)).read_bytes()
    if inspect.isfunction(value) and (
        module in (None, sys.modules["__main__"]) or is_users(module)
    ):
        yield from _of_code(value.__code__)
        named = list(map(value.__globals__.get, value.__code__.co_names))
        with suppress(ValueError):  # a variable that has no value yet
            named += [own.cell_contents for own in value.__closure__ or ()]
    else:
        named = [getattr(value, name, None) for name in ("func", "__func__", "__wrapped__")]
        named += [vars(type(value)).get("__call__")]
    for own in named:
        yield from marks(own, seen) if callable(own) or isinstance(own, ModuleType) else ()
