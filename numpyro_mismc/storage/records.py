"""One file of a checkpoint: a zip of NumPy arrays and one JSON tree of records, with no pickle."""

import json
import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..errors import MISMCError
from .schema import FORMAT_VERSION, from_record, to_record

RELEASED = 1, 6, 7, FORMAT_VERSION


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, np.generic):
        return value.item()
    if record := to_record(value):
        fields = {name: _encode(item, arrays) for name, item in record[1].items()}
        return {"type": record[0], "fields": fields}
    if isinstance(value, dict):
        kind = "counter" if isinstance(value, Counter) else "dict"
        return {kind: [_encode(item, arrays) for item in value.items()]}
    if isinstance(value, tuple | list):
        return [_encode(item, arrays) for item in value]
    return value


def _decode(node: Any, arrays: Any, build: Callable[[str, dict[str, Any]], Any]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, arrays, build) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "type" in node:
        fields = {name: _decode(item, arrays, build) for name, item in node["fields"].items()}
        return build(node["type"], fields)
    if "counter" in node:
        return Counter(dict(_decode(node["counter"], arrays, build)))
    return dict(_decode(node["dict"], arrays, build))


def write(path: Path, value: Any) -> None:
    """Write to a temporary name and rename, so that `path` is whole or absent."""
    arrays: dict[str, Any] = {}
    tree = json.dumps({"format_version": FORMAT_VERSION, "value": _encode(value, arrays)})
    temporary = path.with_suffix(".partial")
    try:
        with temporary.open("wb") as file:
            np.savez(file, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _plain(name: str, fields: dict[str, Any]) -> SimpleNamespace:
    return SimpleNamespace(type=name, **fields)


def read(path: Path) -> tuple[int, Any]:
    """The version and the value. An earlier release's records come as plain namespaces."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        tree = json.loads(arrays["tree"].tobytes())
        if (version := tree["format_version"]) not in RELEASED:
            advice = "Upgrade numpyro-mismc" if version > FORMAT_VERSION else "Use a new folder"
            raise MISMCError(
                f"{path} has format version {version}, and this release reads {RELEASED}. {advice}."
            )
        build = from_record if version == FORMAT_VERSION else _plain
        return version, _decode(tree["value"], arrays, build)
