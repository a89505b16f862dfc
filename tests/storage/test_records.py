"""The checkpoint's schema and its files."""

import dataclasses
import json
from collections import Counter
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from numpyro_mismc.smc.kernels import KERNELS
from numpyro_mismc.smc.target import increment
from numpyro_mismc.storage import records, schema
from tests.support import STORED, seeded

LEAVES = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=5)
    | arrays(
        st.sampled_from([float, int, bool]), st.lists(st.integers(0, 3), max_size=2).map(tuple)
    )
    | st.builds(
        lambda kind, moves: kind(moves=moves),
        st.sampled_from([*KERNELS.values()]),
        st.integers(1, 9),
    )
)
KEYS = st.tuples(st.integers(0, 9)) | st.text(max_size=3)


def fields_of(kind):
    return getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]


def record_of(name, inner):
    fields = st.fixed_dictionaries(dict.fromkeys(fields_of(schema.RECORDS[name]), inner))
    return fields.map(partial(schema.from_record, name))


def containers(inner):
    named = st.sampled_from(sorted(schema.RECORDS)).flatmap(lambda name: record_of(name, inner))
    counters = st.dictionaries(KEYS, st.integers(), max_size=2).map(Counter)
    return (
        named
        | counters
        | st.lists(inner, max_size=3).map(tuple)
        | st.dictionaries(KEYS, inner, max_size=2)
    )


def assert_identical(found, expected):
    assert type(found) is type(expected)
    if dataclasses.is_dataclass(found):
        found, expected = vars(found), vars(expected)
    if isinstance(found, dict):
        found, expected = tuple(found.items()), tuple(expected.items())
    if isinstance(found, tuple):
        for pair in zip(found, expected, strict=True):
            assert_identical(*pair)
    elif isinstance(found, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    else:
        assert repr(found) == repr(expected)


@seeded(100)
@given(containers(LEAVES | containers(LEAVES)))
def test_any_record_makes_the_round_trip(tmp_path_factory, value):
    path = tmp_path_factory.getbasetemp() / "record.npz"
    records.write(path, value)
    assert_identical(records.read(path), (schema.FORMAT_VERSION, value))


def test_the_records_have_the_fields_of_their_version():
    stored = json.loads((STORED / f"schema-{schema.FORMAT_VERSION}.json").read_text())
    assert {name: list(fields_of(kind)) for name, kind in schema.RECORDS.items()} == stored


def arrays_in(value):
    if isinstance(value, np.ndarray):
        return [value]
    parts = vars(value) if hasattr(value, "__dict__") and not isinstance(value, dict) else value
    parts = tuple(parts.values()) if isinstance(parts, dict) else parts
    return [own for part in parts for own in arrays_in(part)] if isinstance(parts, tuple) else []


@pytest.mark.parametrize("folder", sorted(STORED.glob("checkpoint-*")), ids=lambda path: path.name)
def test_every_stored_file_gives_back_all_its_arrays(folder):
    paths = list(folder.glob("*.npz"))
    assert len(paths) > 4
    for path in paths:
        version, value = records.read(path)
        assert version == int(folder.name.split("-")[1])
        with np.load(path) as file:
            stored = sorted(file[name].tobytes() for name in file if name != "tree")
        assert sorted(own.tobytes() for own in arrays_in(value)) == stored


def test_the_names_of_random_streams_do_not_follow_the_code():
    assert repr(increment((1,), (0,))) == "Term(levels=((1,), (0,)), signs=(1.0, -1.0))"
