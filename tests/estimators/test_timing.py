"""How `max_time` is shared out."""

import time

import pytest

from numpyro_mismc.estimators.timing import TimeLimit


def test_the_time_is_shared_out():
    limit = TimeLimit(time.monotonic() - 50, 100.0)
    assert limit.hard - limit.soft == pytest.approx(10)
    assert limit.soft - limit.for_rounds(1000.0) == pytest.approx(15)
    assert 0 < limit.next_round(10.0) <= 0.6 * 40
    assert TimeLimit(time.monotonic() - 99, 100.0).next_round(0.0) == 0
