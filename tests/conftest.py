import gc
import os
import shutil
import tempfile

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

matplotlib.use("Agg")
gc.set_threshold(50_000)  # JAX's caches fill a worker with objects that each collection would walk


def pytest_configure(config):
    """The workers, and the processes that tests start, share the programs that they compile."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp()
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def pytest_collection_modifyitems(items):
    """A module that runs whole fits is left out of the quick set."""
    for item in items:
        if {"fit", "fit_quietly"} & set(vars(item.module)):
            item.add_marker(pytest.mark.slow)
