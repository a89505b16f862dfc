"""Black boxes under their emulators. Each truth is from a grid or from linear algebra."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from models.support.exact import on_grid
from numpyro_mismc.estimators.allocation import MIXED_DRAWS
from tests.fits.decay import (
    NOISE,
    READINGS,
    counted,
    decay,
    decay_model,
    decay_truth,
    means,
    solves_of,
    truth_of,
)
from tests.support import assert_matches, assert_same, fit, fit_quietly, quadrature, reloaded


@pytest.fixture(scope="module")
def fitted():
    box, calls = counted(decay, 6)
    extras = ["posterior_predictive", "log_likelihood"]
    asked = {"quantiles": {"last": [0.1]}, "exceedance": {"last": 0.2}}
    return fit(decay_model, box, draws=1000, extra_groups=extras, spot_check=0, **asked), calls


def test_the_continuum_answer_from_few_solves_which_are_all_recorded(fitted):
    result, calls = fitted
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))
    table = result["solves"]
    assert dict(zip(table["level"].values[:, 0], table["solves"].values, strict=True)) == calls
    assert solves_of(result) < 500
    assert calls[max(calls)] <= 32


def test_spreads_quantiles_and_draws_are_the_continuum_problems(fitted):
    result, axis = fitted[0], np.linspace(-0.5, 1, 1500)
    x = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    last = (predicted := decay(x, np.inf))[:, -1]
    mass = stats.norm.pdf(x).prod(1) * stats.norm.pdf(READINGS, predicted, NOISE).prod(1)
    truth = {
        "last quantile 0.1": (np.quantile(last, 0.1, weights=mass, method="inverted_cdf"), 1e-5),
        "P(last > 0.2)": (np.average(last > 0.2, weights=mass), 1e-4),
    }
    assert_matches(result, truth)
    sd = np.sqrt(np.cov(last, aweights=mass, ddof=0))
    assert mismc.summary(result)["sd"]["last"] == pytest.approx(
        sd, rel=4 / (2 * MIXED_DRAWS) ** 0.5
    )
    draws = result["posterior"]["last"].values
    assert abs(draws.mean() - np.average(last, weights=mass)) < 4 * sd * (2 / 1000) ** 0.5
    assert result["posterior"].attrs["source"] == "emulator"
    replicated = result["posterior_predictive"]["y"].values[..., -1]
    assert (replicated - draws).std() == pytest.approx(NOISE, rel=0.1)


def test_each_fixed_level_is_told(fitted):
    table = mismc.by_level(fitted[0], ["x", "log_evidence"])
    assert len(table) >= 9
    for (name, level), row in table.iterrows():
        assert abs(row["mean"] - decay_truth(level)[name][0]) < 4 * row["mcse"]


def test_the_result_is_stored_and_plotted(fitted, tmp_path):
    result = reloaded(fitted[0], tmp_path)
    solved, emulated = mismc.plot_emulator(result)[0].lines[0].get_data()
    assert 0 < np.abs(solved - emulated).max() < NOISE / 4
    for plot in ("by_level", "lattice", "rates", "history", "tempering", "marginal"):
        getattr(mismc, f"plot_{plot}")(result)
    assert np.isfinite(az.loo(result).se)


def test_it_can_be_turned_off(fitted):
    result = fit(decay_model, mismc.black_box(decay, 6, batched=True), emulate=False)
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))
    assert result["solves"]["solves"].sum() > 5 * solves_of(fitted[0])
    with pytest.raises(mismc.MISMCError, match="not used: it was turned off"):
        mismc.plot_emulator(result)


def test_latents_that_the_solver_does_not_see_cost_no_solves():
    def model():
        x = numpyro.sample("x", dist.Normal().expand([2]))
        offsets = numpyro.sample("offsets", dist.Normal(0, 0.01).expand([9, 6]))
        misfit = READINGS - mismc.black_box(decay, 6)(x, np.inf) - offsets.sum(axis=0)
        numpyro.factor("misfit", dist.Normal(0, NOISE).log_prob(misfit).sum())

    result = fit(model)
    assert_matches(result, truth_of(lambda x: decay(x, np.inf), noise=0.05), means(decay_truth()))
    assert solves_of(result) < 120


def test_two_directions_of_which_one_ends():
    def solver(x, levels):
        return decay(x, levels[0]) * (1 + 0.2 * 2.0 ** -levels[1])

    def model():
        levels = mismc.level("time"), mismc.level("gain", finest=2)
        decay_model(mismc.black_box(solver, 6), levels)

    result, truth = fit(model), truth_of(lambda x: solver(x, (np.inf, 2)))
    assert_matches(result, truth, unlike=means(decay_truth()))
    assert solves_of(result) < 1000


def test_boxes_that_feed_one_another_and_one_under_vmap():
    first = mismc.black_box(lambda x: np.exp(x), ())
    second = mismc.black_box(lambda u, level: decay(np.log(u), level), 6)
    result = fit(decay_model, lambda x, level: second(jax.vmap(first)(x), level))
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))
    assert solves_of(result) < 1200


def test_thousands_of_outputs():
    times = np.linspace(0, 3, 3000)
    y = decay(np.array([0.2, 0.3]), np.inf, times) + np.cos(1e3 * times) / 2

    def model():
        x = numpyro.sample("x", dist.Normal().expand([2]))
        predicted = mismc.black_box(lambda x: decay(x, np.inf, times), len(times))(x)
        numpyro.sample("y", dist.Normal(predicted, 1.0), obs=y)

    axis = np.linspace(-0.3, 0.8, 81)
    x = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    mass = stats.norm.logpdf(x).sum(1) + stats.norm.logpdf(y, decay(x, np.inf, times)).sum(1)
    truth = np.average(x, axis=0, weights=np.exp(mass - mass.max()))
    assert_matches(result := fit(model), {"x[0]": truth[0], "x[1]": truth[1]}, {"x[1]": 0.0})
    assert solves_of(result) < 150


def test_solves_that_fail_in_the_middle_of_the_posterior():
    def solver(x, level):
        return np.where(x[..., 1:] > 0.255, np.nan, decay(x, level))

    with pytest.warns(mismc.MISMCWarning, match="Some solves failed"):
        result = fit(decay_model, mismc.black_box(solver, 6), np.inf)
    truth = truth_of(lambda x: solver(x, np.inf))  # the wall lies between two lines of its grid
    assert_matches(result, {k: (v, 2e-3) for k, v in means(truth).items()}, means(decay_truth()))
    assert solves_of(result) < 1000


def test_a_start_that_fails_where_the_next_level_works_is_left():
    def solver(x, level):
        return np.where((x[1] > 0.255) & (level == 0), np.nan, decay(x, level))

    result = fit(decay_model, mismc.black_box(solver, 6))
    assert_matches(result, decay_truth(), means(truth_of(lambda x: decay(x, 0))))
    assert result["increments"]["start"].item() > 0
    assert solves_of(result) < 1000


def test_a_solvers_own_noise_or_a_box_of_fixed_inputs_does_not_raise_the_start_for_ever():
    rounded = mismc.black_box(lambda x, level: np.round(decay(x, level), 4), 6)
    constant = mismc.black_box(lambda x, level: 0.01 * x * 4.0**-level, ())
    result = fit(decay_model, lambda x, k: rounded(x, k) + constant(1.0, k), spot_check=0)
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))
    assert result["solves"]["level"].max() <= 6


def test_an_output_that_is_often_zero_is_never_emulated_below_it():
    def solver(x):
        return np.stack([np.maximum(x[..., 0], 0) ** 2, x[..., 1]], axis=-1)

    def model():
        outputs = mismc.black_box(solver, 2)(numpyro.sample("x", dist.Normal().expand([2])))
        root = jnp.sqrt(numpyro.deterministic("amount", outputs[0]))
        numpyro.sample("y", dist.Normal(jnp.stack([root, outputs[1]]), 0.7), obs=np.full(2, 0.2))

    result = fit(model, draws=400)
    truth = truth_of(lambda x: np.maximum(x, [0, -np.inf]), np.full(2, 0.2), 0.7)
    assert_matches(result, truth, unlike={"x[0]": 0.0})
    assert result["posterior"]["amount"].min() == 0
    assert solves_of(result) < 1500


def test_an_unused_output_or_a_site_that_is_not_finite_is_no_failed_solve():
    box = mismc.black_box(lambda x, k: np.append(decay(x, k), np.nan if x[1] > 0.25 else 1), 7)

    def solve(x, level):
        numpyro.deterministic("wild", jnp.where(x[0] > 0.3, jnp.inf, 0.0))
        return box(x, level)[:6]

    with pytest.warns(mismc.MISMCWarning, match="Site 'wild' is NaN or infinite"):
        result = fit(decay_model, solve, np.inf)
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))
    assert solves_of(result) < 200


def test_a_batched_solver_gets_the_same_batches_on_any_workers():
    def run(workers):
        with ThreadPoolExecutor(workers) as pool:
            return fit(decay_model, box, np.inf, executor=pool)

    box = mismc.black_box(lambda x, k: decay(x, k) + 1e-15 * len(x), 6, batched=True)
    assert_same(run(1), run(8))


def test_an_adjoint_saves_solves():
    mixing = np.random.default_rng(0).standard_normal((2, 40)) / 40**0.5

    def solver(x):
        return np.sinh(mixing @ x)

    def vjp(x, cotangent):
        return (cotangent * np.cosh(mixing @ x)) @ mixing

    def model(vjp):
        x = numpyro.sample("x", dist.Normal().expand([40]))
        numpyro.deterministic("u", mixing @ x)
        y = mismc.black_box(solver, 2, vjp=vjp)(x)
        numpyro.sample("y", dist.Normal(y, 0.3), obs=np.array([1.5, -0.5]))

    def given(a, b):
        u = np.stack([a, b], axis=-1) @ np.linalg.cholesky(mixing @ mixing.T).T
        return stats.norm.logpdf([1.5, -0.5], np.sinh(u), 0.3).sum(-1), {"u[0]": u[..., 0]}

    with_adjoint, without = fit(model, vjp), fit(model, None)
    assert_matches(with_adjoint, on_grid(given), unlike={"u[0]": 0.0})
    assert solves_of(with_adjoint) + with_adjoint["solves"]["adjoints"].sum() < solves_of(without)


@pytest.mark.parametrize("kernel", ["auto", "langevin"])
def test_a_jacobian_reuses_its_forward_solve(kernel):
    mixing, workspace, seen = np.array([0.5, 0.5, -0.5, 0.5]), np.zeros(4), Counter()

    def solver(x):
        workspace[:] = x
        seen.update([tuple(x)])
        return np.sinh(mixing @ x), lambda: np.cosh(mixing @ workspace) * mixing

    def model(box):
        numpyro.deterministic("u", mixing @ (x := numpyro.sample("x", dist.Normal().expand([4]))))
        numpyro.sample("y", dist.Normal(box(x), 0.1), obs=1.5)

    result = fit(model, mismc.black_box(solver, (), jacobian=True), kernel=kernel, tol=0.1)
    u = np.linspace(-6, 6, 2001)
    truth = quadrature(u, stats.norm.pdf(u) * stats.norm.pdf(1.5, np.sinh(u), 0.1), u=u)
    assert_matches(result, truth, unlike={"u": 1.5})
    assert result["solves"]["adjoints"].sum() > 0
    assert (
        seen.total() - len(seen) <= 6 + (kernel != "auto") * result["solves"]["adjoints"].sum() / 2
    )


def test_levels_that_do_not_converge_are_warned_of():
    box = mismc.black_box(lambda x, level: decay(x, np.inf) + 0.005 * (-1) ** level, 6)
    assert "variance_decay" in mismc.diagnose(fit_quietly(decay_model, box))


def test_where_it_cannot_apply_true_solves_run():
    result = fit(decay_model, jax.jit(mismc.black_box(decay, 6), static_argnums=1), tol=0.05)
    assert "under jit" in result["solves"].attrs["emulator"]
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))


def test_a_forward_problem_with_no_data():
    def model():
        x = numpyro.sample("x", dist.Normal(0, 0.3).expand([2]))
        numpyro.deterministic("last", mismc.black_box(decay, 6)(x, mismc.level("time"))[-1])

    exact, coarse = (
        on_grid(lambda a, b, k=k: (0 * a, {"last": decay(0.3 * np.stack([a, b], -1), k)[..., -1]}))
        for k in (np.inf, 0)
    )
    assert_matches(result := fit(model), {"last": exact["last"]}, unlike=means(coarse))
    assert solves_of(result) < 600
