"""Read the replies of a UM-Bridge server (protocol 1.0), and tell whose fault a failure is.

It matters, because a solve that fails counts as zero likelihood, while a request that is lost on
the way says nothing about the parameters and must be sent again.
"""

import json
import re
from typing import Any

import numpy as np

from ..arrays import Array

# Statuses by which a server or a proxy says "not now". A model that raises gives 500.
BUSY = frozenset({408, 425, 429, 502, 503, 504, *range(520, 531)})
# What the HPC load balancer catches, and reports with status 500, if it cannot reach its job.
JOB_LOST = "failed with error type"
WRONG_REQUEST = ("InvalidInput", "ModelNotFound", "UnsupportedFeature")  # the protocol's names
# C, C++, Julia and MATLAB each print the values that JSON lacks in their own way.
_BARE_WORD = re.compile(r'"(?:[^"\\]|\\.)*"|([-+]?)\b(inf(?:inity)?|nan)\b', re.IGNORECASE)
SHOWN = 200  # characters of a reply, in a message


class Lost(Exception):
    """The request or its answer did not get through."""


class SolveFailed(Exception):
    """The server's model gave no usable result for these parameters."""


class Crashed(SolveFailed):
    """Status 500 with no reason: the model raised, or a proxy's server is gone."""


class Refused(Exception):
    """The server holds the request itself to be wrong."""


def _standard_word(match: re.Match[str]) -> str:
    if not match[2]:
        return match[0]
    return "NaN" if match[2].lower() == "nan" else match[1].replace("+", "") + "Infinity"


def read_reply(status: int, body: bytes, exception: str = "") -> dict[str, Any]:
    """The reply's JSON object, or one of the exceptions above.

    `exception` is the header in which a C++ server says what it has caught.
    """
    text = body.decode(errors="replace")
    try:
        reply = json.loads(_BARE_WORD.sub(_standard_word, text))
    except (ValueError, RecursionError):
        reply = None
    error = reply.get("error") if isinstance(reply, dict) else None
    kind = error.get("type") if isinstance(error, dict) else None
    said = f"status {status}: {' '.join(f'{exception} {text}'.split())[:SHOWN]}"
    if status in BUSY or (status == 500 and JOB_LOST in exception):
        raise Lost(said)
    if kind == "InvalidOutput":
        raise SolveFailed(said)
    if status == 500 and kind not in WRONG_REQUEST:
        raise Crashed(said)
    if error is not None or not 200 <= status < 300:
        raise Refused(said)
    if not isinstance(reply, dict):  # cut short, or a proxy's own page
        raise Lost(said)
    return reply


def read_models(info: dict[str, Any]) -> list[Any]:
    """The protocol makes its version a string, and its own servers send a number."""
    if (version := info.get("protocolVersion")) not in (1.0, "1.0"):
        raise Refused(f"it speaks protocol {version!r}, not 1.0")
    return info["models"] if isinstance(info.get("models"), list) else []


def _is_number(value: Any) -> bool:
    return value is None or type(value) is float or (type(value) is int and abs(value) < 1e308)


def read_vector(value: Any, size: int) -> Array:
    """`null` is how several JSON libraries write NaN."""
    if not (isinstance(value, list) and len(value) == size and all(map(_is_number, value))):
        raise SolveFailed(f"expected {size} numbers, and got {str(value)[:SHOWN]}")
    return np.array(value, float)


def read_output(reply: dict[str, Any], sizes: list[int]) -> Array:
    """All the output vectors of an evaluation, joined."""
    vectors = reply.get("output")
    if not (isinstance(vectors, list) and len(vectors) == len(sizes)):
        raise SolveFailed(f"expected {len(sizes)} vectors, and got {str(vectors)[:SHOWN]}")
    return np.concatenate([np.zeros(0), *map(read_vector, vectors, sizes)])


def read_sizes(reply: dict[str, Any], key: str) -> list[int]:
    sizes = reply.get(key)
    if not (isinstance(sizes, list) and all(type(n) is int and n >= 0 for n in sizes)):
        raise Refused(f"{key} is not a list of sizes in {str(reply)[:SHOWN]}")
    return sizes
