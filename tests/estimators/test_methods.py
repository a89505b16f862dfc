"""Every method and kernel, through `fit`."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from models.support.catalogue import problem
from models.support.truths import TRUTHS
from tests.support import (
    LINEAR,
    LINEAR_COARSE,
    Y,
    assert_matches,
    fit,
    fit_quietly,
    gain,
    linear,
    linear_truth,
    start_level_answer,
)


def planar(y):
    factor = gain(mismc.level("a")) * gain(mismc.level("b", start=1))
    numpyro.sample("y", dist.Normal(factor * numpyro.sample("x", dist.Normal()), 1.0), obs=y)


PLANAR_COARSE = linear_truth(factor=gain(0) * gain(1))
FIXED = {"raise_start": False}
METHODS = {
    "stratified": mismc.RMISMC(**FIXED),
    "multinomial": mismc.RMISMC(allocation="multinomial", **FIXED),
    "algorithm_1": mismc.RMISMC(
        allocation="multinomial", reference="prior", recycle=False, **FIXED
    ),
    "profit": mismc.MISMC(**FIXED),
    "total_degree": mismc.MISMC(index_set="total_degree", **FIXED),
    "tensor": mismc.MISMC(index_set="tensor", **FIXED),
    "mlsmc": mismc.MLSMC(**FIXED),
    "smc": mismc.SMC(**FIXED),
    **{
        f"umimc_{'coupled' if c else 'independent'}_{'diagonal' if d else 'vector'}": mismc.UMIMC(
            coupled=c, diagonal=d, **FIXED
        )
        for c in (False, True)
        for d in (False, True)
    },
}


@pytest.fixture(scope="module")
def toy_coarse():
    model, *data = problem("toy_1d")
    return start_level_answer(model, data, {"phi": 1e-4})


@pytest.mark.parametrize("name", METHODS)
def test_each_method_on_toy_1d(name, toy_coarse):
    kernel = "rwm" if name == "algorithm_1" else "auto"
    result = fit(*problem("toy_1d"), tol={"phi": 1e-3}, method=METHODS[name], kernel=kernel)
    assert result["estimates"].attrs["method"] == METHODS[name].name
    assert_matches(result, TRUTHS["toy_1d"], unlike=toy_coarse)


@pytest.fixture(scope="module")
def elliptic_coarse():
    model, *data = problem("elliptic_2d")
    return start_level_answer(model, data, {"phi": 1e-3})


@pytest.mark.parametrize("name", METHODS)
def test_each_method_on_elliptic_2d(name, elliptic_coarse):
    result = fit(*problem("elliptic_2d"), tol={"log_evidence": 0.015}, method=METHODS[name])
    assert_matches(result, TRUTHS["elliptic_2d"], unlike=elliptic_coarse)


@pytest.mark.parametrize(
    "name", ["stratified", "multinomial", "profit", "mlsmc", "smc", "umimc_coupled_vector"]
)
def test_each_method_spends_a_fixed_budget(name):
    result = fit(planar, Y, num_particles=20_000, method=METHODS[name])
    assert 16_000 < result["increments"]["particles"].sum() < 21_000
    assert_matches(result, LINEAR, unlike=PLANAR_COARSE)


@pytest.mark.parametrize("name", ["mlsmc", "smc", "umimc_coupled_diagonal", "total_degree"])
def test_each_method_with_a_growing_latent(name):
    model = problem("noisy_field")[0]
    result = fit(model, method=type(METHODS[name])(**{**vars(METHODS[name]), "raise_start": True}))
    assert_matches(result, TRUTHS["noisy_field"], unlike=start_level_answer(model, [], 0.02))


@pytest.mark.parametrize("kernel", ["rwm", "pcn", "langevin", "nuts"])
@pytest.mark.parametrize("reference", ["fitted", "prior"])
def test_a_named_kernel_really_runs(kernel, reference):
    def model(y):
        mismc.level("z", finest=1)
        linear(y)

    method = mismc.RMISMC(reference=reference, raise_start=False)
    result = fit(model, Y, tol={"x": 5e-3}, kernel=kernel, method=method)
    increments = result["increments"]
    assert increments.attrs["kernel"] == kernel
    assert ((increments["acceptance"] > 0.1) & (increments["moves"] > 0)).all()
    assert_matches(result, linear_truth(factor=gain(1)), unlike=LINEAR_COARSE)


def test_a_given_level_reports_its_true_bias():
    result = fit(linear, Y, tol={"x": 2e-4}, method=mismc.SMC(level={"z": 2}))
    row, exact = mismc.summary(result).loc["x"], linear_truth(factor=gain(2))["x"]
    assert abs(row["mean"] - exact) < 4 * row["mcse"] < abs(exact - LINEAR["x"])
    assert 0.7 < row["bias"] / abs(exact - LINEAR["x"]) < 2


def test_split_and_confidence_bound_both_errors():
    result = fit(planar, Y, tol={"x": 4e-3}, method=mismc.MISMC(split=0.66, confidence=0.99))
    row = mismc.summary(result).loc["x"]
    assert 0 < row["bias"] <= 0.34 * 4e-3
    assert stats.norm.ppf(0.995) * row["mcse"] <= 0.66 * 4e-3
    assert_matches(result, LINEAR, unlike=PLANAR_COARSE)


def test_excluded_indices_never_run_and_show_as_bias():
    def stretched(levels):
        return abs(levels["a"] - levels["b"]) > 2

    with pytest.warns(mismc.MISMCWarning, match="`tol` is unmet"):
        result = fit(planar, Y, tol={"x": 1e-3}, method=mismc.UMIMC(exclude=stretched, **FIXED))
    a, b = result["increments"]["level"].values.T
    assert (abs(a - b) <= 2).all()
    assert mismc.summary(result)["bias"]["x"] > 1e-3
    assert_matches(result, LINEAR, unlike=PLANAR_COARSE)


@pytest.mark.parametrize("allocation", ["stratified", "multinomial"])
def test_the_evidence_is_unbiased_for_a_small_fixed_budget(allocation):
    def model():
        x = numpyro.sample("x", dist.Uniform(0, 1))
        numpyro.factor("f", np.log(1 + 0.5 * 4.0 ** -mismc.level("z")) + 0.1 * x)

    method = mismc.RMISMC(allocation=allocation, **FIXED)
    fits = (fit_quietly(model, num_particles=64, method=method, rng_key=seed) for seed in range(60))
    values = np.exp([result["evidence"]["log_evidence"].values[0] for result in fits])
    slack, exact = 4 * stats.sem(values), np.expm1(0.1) / 0.1
    assert abs(values.mean() - exact) < slack < 0.125 * exact  # stopping at level 1 would fail


def test_rates_measures_the_order_of_convergence():
    def model(y):
        mismc.level("a", cost_rate=1.5)
        factor = gain(mismc.level("a") + 1) * (1 + 0.1 * 2.0 ** -mismc.level("b"))
        numpyro.sample("y", dist.Normal(factor * numpyro.sample("x", dist.Normal()), 1.0), obs=y)

    table = mismc.rates(model, Y, depth=5, progress_bar=False)
    assert table["level"].max("index").values.tolist() == [5, 5]
    for name, expected in (("mean_rate", [2, 1]), ("variance_rate", [4, 2])):
        assert (abs(table[name] - expected) < 4 * table[f"{name}_se"]).all()
        assert (table[f"{name}_se"] < 0.15).all()
    np.testing.assert_allclose(table["cost_rate"], [1.5, 0])
    assert len(mismc.plot_rates(table)) == 3


def test_sobol_points_are_chosen_where_they_pay_and_can_be_switched_off():
    on, off = (
        fit(linear, Y, tol={"x": 5e-4}, method=mismc.RMISMC(quasi_random=q)) for q in (None, False)
    )
    assert on["increments"]["quasi_random"].all()
    assert not off["increments"]["quasi_random"].any()
    assert 10 * on["increments"]["particles"].sum() < off["increments"]["particles"].sum()
    for result in (on, off):
        assert_matches(result, LINEAR, unlike=LINEAR_COARSE)
