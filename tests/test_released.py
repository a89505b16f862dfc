"""Every name and argument that was released is still there, in its place and with its default."""

import inspect
import json
from operator import attrgetter

import pytest

import numpyro_mismc as mismc

from .support import STORED

RELEASED = json.loads((STORED / "interface-1.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_the_signature_only_grows(name):
    found = attrgetter(name)(mismc)
    now = [] if not RELEASED[name] else inspect.signature(found).parameters.values()
    now = [[own.name, own.kind.name, repr(own.default)] for own in now]
    positional = [own for own in RELEASED[name] if own[1] != "KEYWORD_ONLY"]
    assert now[: len(positional)] == positional
    assert [own for own in RELEASED[name] if own not in now] == []
