"""The user's own functions, wherever they run: on a thread of the fit, or in a process of theirs.

That process runs this file as a script. It imports nothing of the package, and so starts quickly.
"""

import os
import pickle
import shutil
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

HELD = 4  # forward solves that a thread keeps for their adjoints: a chunk of gradients
IDLE = 120.0  # seconds, after which a process that nobody has closed ends by itself


class UserSide:
    """`vjp` or `jacobian` is True if the function returns it beside its outputs."""

    def __init__(self, function: Callable[..., Any], vjp: Any, jacobian: Any) -> None:
        self._function, self._derivative = function, vjp or jacobian
        self._threads = threading.local()

    @property
    def _held(self) -> dict[Any, Any]:
        return vars(self._threads).setdefault("held", {})

    def solve(self, key: Any, *arguments: Any) -> Any:
        value = self._function(*arguments)
        if self._derivative is not True:
            return value
        if not isinstance(value, tuple) or len(value) != 2:
            return NotImplemented
        value, self._held[key] = value
        if len(self._held) > HELD:
            del self._held[next(iter(self._held))]
        return value

    def holds(self, key: Any) -> bool:
        """Whether a derivative there can be had without another forward solve."""
        return self._derivative is not True or key in self._held

    def derive(self, key: Any, arguments: tuple[Any, ...], *cotangent: Any) -> Any:
        if self._derivative is not True:
            return self._derivative(*arguments, *cotangent)
        return own(*cotangent) if callable(own := self._held[key]) else own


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
    os.set_inheritable(descriptor := int(sys.argv[1]), False)
    with suppress(EOFError, ConnectionError):
        _serve(Connection(descriptor))
    shutil.rmtree(sys.argv[2], ignore_errors=True)
