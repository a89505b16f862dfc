"""The worth of a measurement, from independent draws of known posteriors."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import softmax

import numpyro_mismc as mismc


def result_of(**sites):
    arrays = {
        name: (
            ("chain", "draw", *[f"{name}_dim"] * (own.ndim - 1)),
            own.reshape(4, -1, *own.shape[1:]),
        )
        for name, own in sites.items()
    }
    return {"posterior": xr.Dataset(arrays)}


@pytest.mark.parametrize("noise", [0.0, 0.05, 1.0, [0.1, 0.5, 3.0]])
def test_a_gaussian_matches_its_closed_form(noise, rng):
    x, correlations = rng.standard_normal((1000, 4)), np.array([0.0, 0.6, 0.98])
    candidates = correlations * x[:, :1] + np.sqrt(1 - correlations**2) * x[:, 1:]
    table = mismc.data_worth(result_of(t=3 * x[:, 0], c=candidates), "t", "c", noise=noise)
    exact = 3 * np.sqrt(1 - correlations**2 / (1 + np.square(noise)))
    assert list(table.index) == ["c[0]", "c[1]", "c[2]"]
    assert (abs(table["sd"] - exact) < 4 * table["mcse"]).all()
    assert table["mcse"].between(0.01 * exact, 0.05 * exact).all()


def test_a_forecast_that_is_not_linear_matches_nested_monte_carlo(rng):
    """x squared is uncorrelated with x, so a linear rule would find that reading worthless."""
    x, grid = rng.standard_normal(2000), np.linspace(-7, 7, 1401)
    table = mismc.data_worth(result_of(t=x**2, c=x[:, None]), "t", "c", noise=0.3)
    readings = np.hypot(1, 0.3) * rng.standard_normal((4000, 1))
    weights = softmax(-(grid**2 + ((readings - grid) / 0.3) ** 2) / 2, axis=1)
    nested = np.sqrt(weights @ grid**4 - (weights @ grid**2) ** 2).mean()
    assert abs(table["sd"].item() - nested) < 4 * np.hypot(table["mcse"].item(), 0.005) < 0.1
    assert nested < 0.5 * 2**0.5


def test_an_array_as_the_target_and_mistakes(rng):
    x = rng.standard_normal((400, 2))
    result = result_of(x=x, c=np.column_stack([x[:, 0], np.ones(400), np.full(400, np.nan)]))
    sds = mismc.data_worth(result, "x", "c", noise=0.0)["sd"]
    np.testing.assert_allclose(sds, [0.5**0.5, 1, np.nan], rtol=4 / 800**0.5)
    assert mismc.data_worth(result, "x[0]", "c[0]", noise=0.0)["reduction"].item() > 0.99
    for arguments, cause in [
        (("z", "c", 1), "`target` must be one of"),
        (("x[5]", "c", 1), "the elements are"),
        (("x", "c", [1, 2]), "`noise` must be"),
        (("c", "x", 1), "finite in all"),
    ]:
        with pytest.raises(mismc.MISMCError, match=cause):
            mismc.data_worth(result, *arguments)
