"""The checkpoint's schema, its migrations and its files."""

import dataclasses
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


def record_of(name, inner):
    fields = st.fixed_dictionaries(dict.fromkeys(schema.attributes(name), inner))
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
    assert_identical(records.read(path), value)


@pytest.mark.parametrize("name", schema.RECORDS)
def test_the_schema_covers_every_field(name):
    def paths(kind, nested):
        for field, inner in kind.__annotations__.items():
            yield from (
                (f"{field}.{own}" for own in paths(inner, ())) if field in nested else [field]
            )

    stored = set(schema.attributes(name).values())
    assert (
        set(paths(schema.RECORDS[name][0], {path.split(".")[0] for path in stored if "." in path}))
        == stored
    )


@pytest.mark.parametrize("version", range(1, schema.FORMAT_VERSION + 1))
def test_every_stored_file_opens_and_is_the_same_in_todays_format(version, tmp_path):
    paths = list((STORED / f"checkpoint-{version}").glob("*.npz"))
    assert len(paths) > 4
    for path in paths:
        records.write(tmp_path / "new.npz", old := records.read(path))
        assert_identical(records.read(tmp_path / "new.npz"), old)


def test_the_names_of_random_streams_do_not_follow_the_code():
    assert repr(increment((1,), (0,))) == "Term(levels=((1,), (0,)), signs=(1.0, -1.0))"
