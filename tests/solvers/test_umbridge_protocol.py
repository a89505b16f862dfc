"""The reader of UM-Bridge replies, against any input."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_mismc.solvers.umbridge_protocol import (
    Lost,
    Refused,
    SolveFailed,
    read_models,
    read_output,
    read_reply,
)
from tests.support import seeded

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["output", "error", "type", "message"]), inner, max_size=3
        )
    ),
    max_leaves=10,
)


BODIES = st.binary(max_size=40) | JSON.map(lambda value: json.dumps({"output": value}).encode())


@seeded(400)
@given(
    st.sampled_from([200, 400, 404, 500, 502, 503]), BODIES | JSON.map(json.dumps).map(str.encode)
)
def test_any_reply_is_a_value_or_a_known_failure(status, body):
    try:
        output = read_output(read_reply(status, body), [2])
    except Lost:
        assert status in (200, 502, 503)
    except (SolveFailed, Refused):
        assert status not in (502, 503)
    else:
        assert status == 200
        assert output.shape == (2,)


@seeded(200)
@given(st.lists(st.floats(), max_size=4), st.sampled_from(["{!r}", "{:.17g}", "{:.17E}"]))
def test_numbers_are_read_however_a_server_prints_them(values, style):
    body = f'{{"note": "-inf \\" nan", "output": [[{", ".join(map(style.format, values))}]]}}'
    reply = read_reply(200, body.encode())
    np.testing.assert_array_equal(read_output(reply, [len(values)]), values)
    assert reply["note"] == '-inf " nan'


@pytest.mark.parametrize("version", [1, 1.0, "1.0"])
def test_the_version_may_be_a_number_or_a_string(version):
    assert read_models({"protocolVersion": version, "models": ["forward"]}) == ["forward"]
    with pytest.raises(Refused, match=r"protocol 0\.9"):
        read_models({"protocolVersion": 0.9, "models": ["forward"]})


@pytest.mark.parametrize("kind", ["InvalidInput", "ModelNotFound", "UnsupportedFeature"])
def test_a_wrong_request_is_never_a_failed_solve(kind):
    with pytest.raises(Refused, match=kind):
        read_reply(500, f'{{"error": {{"type": "{kind}"}}}}'.encode())
