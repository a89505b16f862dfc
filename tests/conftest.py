import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

matplotlib.use("Agg")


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
