"""A UM-Bridge server as a black box.

The `umbridge` client sets no time-out and retries nothing, so each call runs on a thread that
can be abandoned. It reports a server's error object as a bare Exception, and lets the exceptions
of `requests` through.
"""

import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, Literal

import jax
import numpy as np

from ..arrays import Array
from ..errors import MISMCError, OptionError
from ..options import require_count, require_positive
from .black_box import BlackBox, black_box

FIRST_PAUSE = 0.25  # seconds before a retry, doubled each time
LONGEST_PAUSE = 10.0


class SolveFailed(Exception):
    """The server is up, and its model raised for these parameters."""


def _within(seconds: float, function: Callable[[], Any]) -> Any:
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(function())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result(seconds)


class Server:
    """One model on one server. It holds no connection, so it can be sent to workers."""

    def __init__(
        self, url: str, name: str, config: Mapping[str, Any], timeout: float, retries: int
    ) -> None:
        try:
            import umbridge
        except ImportError as error:
            raise MISMCError("UM-Bridge needs its client: pip install umbridge.") from error
        self.url, self.config, self.timeout, self.retries = (
            url.rstrip("/"),
            dict(config),
            timeout,
            retries,
        )
        self.__name__ = name
        self.client = self._request(lambda: umbridge.HTTPModel(self.url, name))
        self._sizes: dict[str, tuple[list[int], list[int]]] = {}

    def _request(self, call: Callable[[], Any], solving: bool = False) -> Any:
        for attempt in range(self.retries + 1):
            try:
                return _within(self.timeout, call)
            except TimeoutError:
                cause = f"no answer in {self.timeout:g} s"
            except OSError as error:  # every exception of `requests` is one
                cause = f"{type(error).__name__}: {error}"
                # A model that raises makes the server answer with a page that is not JSON. So does
                # a proxy whose server is gone, but then no other request succeeds either.
                if solving and isinstance(error, ValueError) and self._is_up():
                    if attempt:
                        raise SolveFailed("the server's model gave no result, twice") from error
                    if self.retries:
                        continue
                    raise SolveFailed("the server's model gave no result") from error
            except Exception as error:
                raise MISMCError(
                    f"The UM-Bridge server at {self.url} refused a request: {error}"
                ) from error
            if attempt < self.retries:
                time.sleep(min(FIRST_PAUSE * 2**attempt, LONGEST_PAUSE))
        raise MISMCError(
            f"The UM-Bridge server at {self.url} failed {self.retries + 1} times in a row "
            f"({cause}). Check that it is running, or raise `timeout` or `retries`."
        )

    def _is_up(self) -> bool:
        import umbridge

        try:
            return self.__name__ in _within(
                self.timeout, lambda: umbridge.supported_models(self.url)
            )
        except Exception:
            return False

    def sizes(self, levels: dict[str, Any]) -> tuple[list[int], list[int]]:
        """The lengths of the model's input vectors and output vectors."""
        if (key := repr(levels)) not in self._sizes:
            config = self.config | levels
            self._sizes[key] = self._request(
                lambda: (self.client.get_input_sizes(config), self.client.get_output_sizes(config))
            )
        return self._sizes[key]

    def _split(self, flat: Array, sizes: list[int]) -> list[list[float]]:
        if flat.size != sum(sizes):
            raise MISMCError(
                f"UM-Bridge model {self.__name__!r} takes vectors of the sizes {sizes}, but got "
                f"{flat.size} numbers. Pass them joined into one array."
            )
        return [part.tolist() for part in np.split(flat.ravel(), np.cumsum(sizes)[:-1])]

    def __call__(self, parameters: Array, levels: dict[str, Any]) -> Array:
        inputs = self._split(parameters, self.sizes(levels)[0])
        outputs = self._request(lambda: self.client(inputs, self.config | levels), solving=True)
        return np.concatenate([np.array(output, float) for output in outputs])

    def vjp(self, parameters: Array, levels: dict[str, Any], cotangent: Array) -> Array:
        inputs, outputs = (
            self._split(*pair)
            for pair in zip((parameters, cotangent), self.sizes(levels), strict=True)
        )

        def gradient() -> list[Array]:
            config = self.config | levels
            return [
                np.sum(
                    [
                        self.client.gradient(o, i, inputs, part, config)
                        for o, part in enumerate(outputs)
                    ],
                    axis=0,
                )
                for i in range(len(inputs))
            ]

        return np.concatenate(self._request(gradient, solving=True)).reshape(parameters.shape)


def umbridge_model(
    url: str,
    name: str = "forward",
    *,
    config: Mapping[str, Any] | None = None,
    timeout: float = 600.0,
    retries: int = 3,
    on_error: Literal["reject", "raise"] = "reject",
) -> Callable[..., jax.Array]:
    """Connect to a UM-Bridge server, for use inside a model: `solve(parameters, level=n)`.

    The keywords of that call join `config`, under whatever names the server expects. The
    parameters are all input vectors joined, and the result is all output vectors joined. The
    server's gradient is used if it has one. A server that is down or silent is always an error.

    Args:
        url: Such as "http://localhost:4242".
        name: The model's name on the server.
        config: Settings sent with every request.
        timeout: Seconds to wait for one answer.
        retries: Further attempts after a time-out or a lost connection.
        on_error: As in `black_box`, for a solve that raises on a server that is up.
    """
    require_positive("timeout", timeout)
    require_count("retries", retries, least=0)
    if not isinstance(url, str) or not url.startswith(("http://", "https://")):
        raise OptionError(f"`url` must begin with http:// or https://, not {url!r}.")
    server = Server(url, name, config or {}, timeout, retries)
    box: BlackBox = black_box(
        server,
        lambda levels: sum(server.sizes(levels)[1]),
        vjp=server.vjp if server.client.supports_gradient() else None,
        on_error=on_error,
    )
    return lambda parameters, /, **levels: box(parameters, levels)
