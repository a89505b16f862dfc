import os
import subprocess
import sys

import pytest

from numpyro_mismc.model import solver
from numpyro_mismc.model.devices import ACCELERATOR, CPU, MOST_ROWS
from tests.support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit, linear


def test_an_accelerator_takes_as_many_dear_solves_at_once_as_its_memory_holds():
    assert CPU.rows(1e8, 2**17, 0) == 1
    assert ACCELERATOR.rows(1e8, 2**17, 0) == ACCELERATOR.bytes // 2**17
    assert ACCELERATOR.rows(1e8, 2**30, 0) == 1
    assert CPU.rows(10.0, 8, 0) == ACCELERATOR.rows(10.0, 8, 0) == MOST_ROWS


def test_an_accelerators_chunks_give_the_right_answer_on_any_device(monkeypatch):
    monkeypatch.setattr(solver, "current_device", lambda: ACCELERATOR)
    assert_matches(fit(linear, Y), LINEAR, LINEAR_COARSE)


@pytest.mark.parametrize(("given", "kept"), [(None, "false"), ("true", "true")])
def test_no_process_takes_a_gpus_memory_in_advance_unless_asked(given, kept):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    others = {key: value for key, value in os.environ.items() if key != name}
    script = f"import os, numpyro_mismc; assert os.environ[{name!r}] == {kept!r}"
    settings = others | ({name: given} if given else {})
    subprocess.run([sys.executable, "-c", script], env=settings, check=True)
