"""The user's own functions, wherever they run: on a thread of the fit, or in a process of theirs.

That process runs this file as a script. It imports nothing of the package, and so starts quickly.
"""

import hashlib
import os
import pickle
import shutil
import sys
from collections.abc import Callable
from contextlib import chdir, suppress
from multiprocessing.connection import Connection
from multiprocessing.reduction import ForkingPickler
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

IDLE = 120.0  # seconds, after which a process that nobody has closed ends by itself
SEED, WHOLE = "<seed>", "<parameters>"  # among a stochastic solver's inputs; see `seeds.with_seed`


def _called(function: Callable[..., Any], *arguments: Any) -> Any:
    """A script that was made into a function often changes folder, and exits when it fails."""
    try:
        with chdir(os.curdir):
            return function(*arguments)
    except SystemExit as error:
        raise RuntimeError(f"it exited with {error.code!r}") from error


def _with_keyword(function: Callable[..., Any], named: dict[str, Any], *levels: Any) -> Any:
    seed = named.pop(SEED).astype(int)
    return function(named.get(WHOLE, named), *levels, seed=seed if seed.ndim else int(seed))


def is_users(module: Any) -> bool:
    """Whether a module is the user's own, rather than a script, a library or part of Python."""
    path, name = vars(module).get("__file__") or "", module.__name__
    installed = "-packages" in path or path.startswith(os.path.dirname(os.__file__))
    return (
        bool(path) and not installed and name.partition(".")[0] not in ("__main__", "numpyro_mismc")
    )


def _digest(value: Any) -> bytes | None:
    if isinstance(value, type):  # which is pickled by its name alone
        value = [own for own in vars(value).values() if isinstance(own, int | float | str | dict)]
    with suppress(Exception):
        return hashlib.blake2b(cloudpickle.dumps(value)).digest()
    return None


def module_state(names: list[str]) -> dict[tuple[str, str], bytes | None]:
    """A digest of each variable in these modules."""
    return {
        (name, variable): _digest(value)
        for name in names
        for variable, value in list(getattr(sys.modules.get(name), "__dict__", {}).items())
        if variable.isidentifier() and not variable.startswith("__")
    }


class UserSide:
    """`vjp` or `jacobian` is True if the function returns it beside its outputs.

    That may rest on a workspace which the next solve overwrites, so each workspace holds only its
    latest. A key is a workspace and a point.
    """

    def __init__(
        self, function: Callable[..., Any], vjp: Any, jacobian: Any, stochastic: bool
    ) -> None:
        self._function, self._derivative, self._stochastic = function, vjp or jacobian, stochastic
        self.held: dict[Any, tuple[Any, Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return UserSide, (self._function, self._derivative, None, self._stochastic)

    def solve(self, key: tuple[Any, Any], *arguments: Any) -> Any:
        self.held.pop(key[0], None)
        if self._stochastic:
            return _called(_with_keyword, self._function, *arguments)
        value = _called(self._function, *arguments)
        if self._derivative is not True:
            return value
        if not isinstance(value, tuple) or len(value) != 2:
            return NotImplemented
        self.held[key[0]] = key, value[1]
        return value[0]

    def modules(self) -> dict[tuple[str, str], bytes | None]:
        """The state of the solver's own module, and of all the user's that have been imported."""
        own = getattr(getattr(self._function, "func", self._function), "__module__", None)
        modules = [(name, m) for name, m in list(sys.modules.items()) if isinstance(m, ModuleType)]
        return module_state([n for n, m in modules if is_users(m) or n == own != "__main__"])

    def holds(self, key: tuple[Any, Any]) -> bool:
        return key[0] in self.held and self.held[key[0]][0] == key

    def derive(self, key: tuple[Any, Any], arguments: tuple[Any, ...], *cotangent: Any) -> Any:
        if self._derivative is not True:
            return _called(self._derivative, *arguments, *cotangent)
        return _called(own, *cotangent) if callable(own := self.held[key[0]][1]) else own


def _by_value(_: object, value: Any) -> Any:
    """The functions of the user's script have no names here, by which its own pools could go."""
    if isinstance(value, FunctionType | type) and value.__module__ == "__main__":
        return pickle.loads, (cloudpickle.dumps(value),)
    return NotImplemented


def _serve(parent: Connection) -> None:
    """Each reply is a value, or the name and the text of an exception."""
    sys.path[:], side = parent.recv(), None
    while parent.poll(IDLE):
        method, arguments = parent.recv()
        try:
            if method == "load":
                side, value = UserSide(*pickle.loads(*arguments)), None
            else:
                value = getattr(side, method)(*arguments)
            reply = pickle.dumps((value, None))
        except Exception as error:
            reply = pickle.dumps((None, (type(error).__name__, str(error))))
        sys.stdout.flush()
        parent.send_bytes(reply)


if __name__ == "__main__":
    ForkingPickler.reducer_override = _by_value  # type: ignore[method-assign, assignment]
    os.set_inheritable(descriptor := int(sys.argv[1]), False)
    with suppress(EOFError, ConnectionError):
        _serve(Connection(descriptor))
    shutil.rmtree(sys.argv[2], ignore_errors=True)
