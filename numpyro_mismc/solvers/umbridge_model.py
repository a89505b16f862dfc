"""A UM-Bridge server as a black box.

This speaks the protocol itself. The `umbridge` package's client hides the HTTP status, without
which a busy gateway cannot be told from a solve that failed, and it sets no time-out.
"""

import base64
import http.client
import json
import os
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from typing import Any, Literal
from urllib.parse import unquote_to_bytes, urlsplit

import jax
import numpy as np

from ..arrays import Array
from ..errors import MISMCError, OptionError
from ..options import require_count, require_positive
from . import umbridge_protocol as protocol
from .black_box import BlackBox, black_box
from .umbridge_protocol import Crashed, Lost, Refused

FIRST_PAUSE = 0.25  # seconds before a retry, doubled each time
LONGEST_PAUSE = 10.0  # seconds; a server that restarts is soon noticed
TOGETHER = 0.2  # seconds within which two requests may reach the server in either order


def _as_json(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray | jax.Array):
        return value.tolist()
    raise OptionError(f"A UM-Bridge `config` must be JSON, which {value!r} cannot be written as.")


class Queue:
    """This process's requests to one server. A request's clock starts anew whenever one that was
    sent before it is answered, so that time in the server's queue does not count against it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._since: dict[Future[Any], float] = {}
        self._sent: dict[Future[Any], float] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Queue, ()

    def call(self, function: Callable[[], Any], timeout: float) -> Any:
        outcome: Future[Any] = Future()

        def run() -> None:
            try:
                outcome.set_result(function())
            except Exception as error:
                outcome.set_exception(error)

        with self._lock:
            self._sent[outcome] = self._since[outcome] = time.monotonic()
        threading.Thread(target=run, daemon=True).start()  # abandoned if no answer comes
        try:
            while not outcome.done():
                if (left := self._since[outcome] + timeout - time.monotonic()) <= 0:
                    raise Lost(f"no answer in {timeout:g} s")
                wait([outcome], left)
            return outcome.result()
        finally:
            with self._lock:
                sent = self._sent.pop(outcome)
                del self._since[outcome]
                if outcome.done():
                    behind = (other for other, when in self._sent.items() if when > sent - TOGETHER)
                    self._since |= dict.fromkeys(behind, time.monotonic())


class Server:
    """One model on one server. It holds no connection, so it can be sent to workers."""

    def __init__(
        self, url: str, name: str, config: Mapping[str, Any], timeout: float, retries: int
    ) -> None:
        parts, self._headers = urlsplit(url.rstrip("/")), {"Content-Type": "application/json"}
        credentials, _, host = parts.netloc.rpartition("@")
        if credentials:  # which then appear in no message
            encoded = base64.b64encode(unquote_to_bytes(credentials)).decode()
            self._headers["Authorization"] = f"Basic {encoded}"
        self.url, self.__name__, self.config = (
            parts._replace(netloc=host).geturl(),
            name,
            dict(config),
        )
        self.timeout, self.retries, self._queue = timeout, retries, Queue()
        self._sizes: dict[str, tuple[list[int], list[int]]] = {}
        try:
            models = protocol.read_models(self._request("Info"))
        except Refused as error:
            raise self._refusal(error) from error
        if name not in models:
            raise self._refusal(f"it has no model {name!r}, only {models}")
        support = self._request("ModelInfo", {}).get("support")
        if not (isinstance(support, dict) and support.get("Evaluate")):
            raise self._refusal(f"its model {name!r} cannot be evaluated")
        self.has_gradient = bool(support.get("Gradient"))

    def _refusal(self, why: object) -> MISMCError:
        return MISMCError(f"The UM-Bridge server at {self.url} refused a request: {why}.")

    def _send(self, path: str, fields: dict[str, Any] | None) -> dict[str, Any]:
        body = None
        if fields is not None:
            body = json.dumps({"name": self.__name__, **fields}, default=_as_json).encode()
        request = urllib.request.Request(f"{self.url}/{path}", body)
        for header in self._headers.items():
            request.add_unredirected_header(*header)

        def exchange() -> tuple[int, bytes, str]:
            try:
                response = urllib.request.urlopen(request)
            except urllib.error.HTTPError as error:
                response = error
            with response:
                return response.status, response.read(), response.headers.get("EXCEPTION_WHAT", "")

        try:
            return protocol.read_reply(*self._queue.call(exchange, self.timeout))
        except (OSError, http.client.HTTPException) as error:
            raise Lost(f"{type(error).__name__}: {error}") from error

    def _request(self, path: str, fields: dict[str, Any] | None = None) -> dict[str, Any]:
        """Retry with back-off. Only a model that crashes twice on a live server fails its solve."""
        solving, crashes, losses = path in ("Evaluate", "Gradient"), 0, 0
        while True:
            try:
                return self._send(path, fields)
            except Refused as error:
                raise self._refusal(error) from error
            except (Lost, Crashed) as error:
                if isinstance(error, Crashed) and solving and self._is_up():
                    if (crashes := crashes + 1) > min(self.retries, 1):
                        raise
                    continue
                if (losses := losses + 1) > self.retries:
                    raise MISMCError(
                        f"The UM-Bridge server at {self.url} failed {losses} times in a row "
                        f"({error}). Check that it is running, or raise `timeout` or `retries`."
                    ) from error
                time.sleep(min(FIRST_PAUSE * 2 ** (losses - 1), LONGEST_PAUSE))

    def _is_up(self) -> bool:
        try:
            return "models" in self._send("Info", None)
        except (Lost, Crashed, Refused):
            return False

    def sizes(self, levels: dict[str, Any]) -> tuple[list[int], list[int]]:
        """The lengths of the model's input vectors and output vectors."""
        if (key := repr(levels)) not in self._sizes:
            fields = {"config": self.config | levels}
            try:
                self._sizes[key] = (
                    protocol.read_sizes(self._request("InputSizes", fields), "inputSizes"),
                    protocol.read_sizes(self._request("OutputSizes", fields), "outputSizes"),
                )
            except Refused as error:
                raise self._refusal(error) from error
        return self._sizes[key]

    def _split(self, flat: Array, sizes: list[int]) -> list[list[float]]:
        if flat.size != sum(sizes):
            raise MISMCError(
                f"UM-Bridge model {self.__name__!r} takes vectors of the sizes {sizes}, but got "
                f"{flat.size} numbers. Pass them joined into one array."
            )
        return [part.tolist() for part in np.split(flat.ravel(), np.cumsum(sizes)[:-1])]

    def __call__(self, parameters: Array, levels: dict[str, Any]) -> Array:
        inputs, outputs = self.sizes(levels)
        fields = {"input": self._split(parameters, inputs), "config": self.config | levels}
        return protocol.read_output(self._request("Evaluate", fields), outputs)

    def vjp(self, parameters: Array, levels: dict[str, Any], cotangent: Array) -> Array:
        inputs, outputs = self.sizes(levels)
        fields = {"input": self._split(parameters, inputs), "config": self.config | levels}

        def gradient(i: int, o: int, sens: list[float]) -> Array:
            reply = self._request("Gradient", fields | {"inWrt": i, "outWrt": o, "sens": sens})
            return protocol.read_vector(reply.get("output"), inputs[i])

        parts = list(enumerate(self._split(cotangent, outputs)))
        sums = [np.sum([gradient(i, *part) for part in parts], axis=0) for i in range(len(inputs))]
        return np.concatenate(sums).reshape(parameters.shape)


def umbridge_model(
    url: str,
    name: str = "forward",
    *,
    config: Mapping[str, Any] | None = None,
    timeout: float = 600.0,
    retries: int = 3,
    on_error: Literal["reject", "raise"] = "reject",
    store: str | os.PathLike[str] | None = None,
) -> Callable[..., jax.Array]:
    """Connect to a UM-Bridge server, for use inside a model: `solve(parameters, level=n)`.

    The keywords of that call join `config`, under whatever names the server expects. The
    parameters are all input vectors joined, and the result is all output vectors joined. The
    server's gradient is used if it has one. A server that is down or silent is always an error.

    Args:
        url: Such as "http://localhost:4242". Any "user:password@" is sent as basic authentication.
        name: The model's name on the server.
        config: Settings sent with every request.
        timeout: Seconds to wait for one answer, once the requests before it have theirs.
        retries: Further attempts after a time-out, a lost connection or a busy gateway.
        on_error: As in `black_box`, for a solve that raises or gives invalid output on a server
            that is up.
        store: As in `black_box`.
    """
    require_positive("timeout", timeout)
    require_count("retries", retries, least=0)
    if not isinstance(url, str) or not url.startswith(("http://", "https://")):
        raise OptionError("`url` must begin with http:// or https://.")
    server = Server(url, name, config or {}, timeout, retries)
    box: BlackBox = black_box(
        server,
        lambda levels: sum(server.sizes(levels)[1]),
        vjp=server.vjp if server.has_gradient else None,
        on_error=on_error,
        store=store,
        parallel=True,  # it is for the server to queue what it cannot do at once
    )
    box.may_crash = False
    return lambda parameters, /, **levels: box(parameters, server.config | levels)
