"""Black boxes under their emulators. Each truth is from a grid or from linear algebra."""

import shutil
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
from numpyro_mismc.estimators.emulated import rounds
from numpyro_mismc.planning.emulation import learning, trainer
from tests.support import STORED, assert_matches, assert_same, fit, fit_quietly, reloaded

TIMES = np.linspace(0.3, 3, 6)
READINGS, NOISE = np.array([1.07, 0.83, 0.51, 0.42, 0.27, 0.2]), 0.04


def decay(x, level, times=TIMES):
    """The midpoint rule for u' = -k u, of second order. x holds the logs of u(0) and of 2 k."""
    first, rate = np.exp(x[..., :1]), np.exp(x[..., 1:]) / 2
    if level == np.inf:
        return first * np.exp(-rate * times)
    step = rate * times / 2 ** (level + 1)
    return first * (1 - step + step**2 / 2) ** 2 ** (level + 1)


def decay_model(solve, level=None):
    x = numpyro.sample("x", dist.Normal().expand([2]))
    predicted = solve(x, mismc.level("time", cost_rate=1) if level is None else level)
    numpyro.deterministic("last", predicted[-1])
    numpyro.sample("y", dist.Normal(predicted, NOISE), obs=READINGS)


def truth_of(solver, readings=READINGS, noise=NOISE):
    def given(a, b):
        predicted = solver(np.stack([a, b], axis=-1))
        logs = np.nan_to_num(stats.norm.logpdf(readings, predicted, noise).sum(-1), nan=-np.inf)
        return logs, {"x[0]": a, "x[1]": b}

    return on_grid(given)


def decay_truth(level=np.inf):
    return truth_of(lambda x: decay(x, level))


def means(truth):
    return {name: value for name, (value, _) in truth.items()}


def counted(solver, shape, **options):
    calls = Counter()

    def solve(x, level):
        calls[level] += 1
        return solver(x, level)

    return mismc.black_box(solve, shape, **options), calls


def solves_of(result):
    assert result["solves"].attrs["emulator"] == "used"
    return int(result["solves"]["solves"].sum())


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
    assert mismc.summary(result)["sd"]["last"] == pytest.approx(sd, rel=0.03)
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


def test_a_resumed_fit_is_spot_checked_too(tmp_path):
    box = mismc.black_box(lambda x, level: decay(x, level + 3) + 0.1 * (level >= 6), 6)
    for _ in range(2):
        assert "deep_levels" in mismc.diagnose(fit_quietly(decay_model, box, checkpoint=tmp_path))


def test_max_time_is_named_if_the_run_on_the_emulator_lacks_time():
    with pytest.warns(mismc.MISMCWarning, match="`max_time` ran out"):
        result = fit(decay_model, mismc.black_box(decay, 6), np.inf, tol=1e-5, max_time=10)
    assert_matches(result, decay_truth(), unlike=means(decay_truth(1)))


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


def mirrored(x):
    """The sign of x[1] hardly shows, so there are two modes, of unequal mass."""
    return np.stack(
        [x[..., 0] + 0.3 * x[..., 1] ** 2, x[..., 1] ** 2 + 0.2 * x[..., 0] * x[..., 1]], -1
    )


def two_modes():
    x = numpyro.sample("x", dist.Normal().expand([2]))
    y = mismc.black_box(mirrored, 2, batched=True)(x)
    numpyro.sample("y", dist.Normal(y, 0.15), obs=np.array([1.0, 1.5]))


TWO_MODES = truth_of(mirrored, np.array([1.0, 1.5]), 0.15)
ONE_MODE = {"x[1]": 1.15, "log_evidence": TWO_MODES["log_evidence"][0] - 0.5}


def test_two_modes():
    assert_matches(result := fit(two_modes), TWO_MODES, unlike=ONE_MODE)
    assert solves_of(result) < 200


def poisoned(monkeypatch, change, when=lambda: True):
    """The regression learns from outputs that are wrong."""
    learn_box = trainer.learn_box

    def wrong(scale, cloud, solved, *rest):
        first = solved[0]._replace(outputs=solved[0].outputs + when() * change(solved[0].inputs))
        return learn_box(scale, cloud, [first, *solved[1:]], *rest)

    monkeypatch.setattr(trainer, "learn_box", wrong)


@pytest.mark.parametrize("after", [0, 1], ids=["from the start", "later"])
def test_an_emulator_that_hides_a_mode_costs_solves_and_no_truth(after, monkeypatch):
    fits = iter(range(10**6))
    poisoned(monkeypatch, lambda x: 3 / (1 + np.exp(6 * x[:, 1:])), lambda: next(fits) >= after)
    monkeypatch.setattr(learning, "MOST_SOLVES", 0)
    result = fit(two_modes)
    assert_matches(result, TWO_MODES, unlike=ONE_MODE)
    assert "not used" in result["solves"].attrs["emulator"]


def test_a_biased_emulator_is_corrected_and_its_draws_are_not_used(monkeypatch):
    poisoned(monkeypatch, lambda x: 0.008)
    monkeypatch.setattr(rounds, "MOST_THAWS", 0)
    result = fit(decay_model, mismc.black_box(decay, 6, batched=True), np.inf, draws=2000)
    emulated = means(truth_of(lambda x: decay(x, np.inf) + 0.008))
    assert_matches(result, decay_truth(), unlike=emulated)
    assert solves_of(result) > 2000
    assert result["posterior"].attrs["source"] == "solves"
    draws, truth = result["posterior"]["x"].values[..., 1], decay_truth()["x[1]"][0]
    assert abs(draws.mean() - truth) < 4 * draws.std() / 2000**0.5 < abs(emulated["x[1]"] - truth)


def test_an_emulator_that_fresh_solves_find_wanting_is_learned_again(monkeypatch):
    frozen, freeze = [], rounds._frozen
    monkeypatch.setattr(rounds, "_frozen", lambda *args: frozen.append(1) or freeze(*args))
    poisoned(monkeypatch, lambda x: 0.012, lambda: not frozen)
    result = fit(decay_model, mismc.black_box(decay, 6), np.inf)
    assert_matches(result, decay_truth(), means(truth_of(lambda x: decay(x, np.inf) + 0.012)))
    assert len(frozen) == 2
    assert solves_of(result) < 200


def test_a_solver_too_rough_to_learn_is_given_up(monkeypatch):
    def rough(x, level):
        return decay(x, level) + 0.1 * np.sin(1e5 * x.sum(axis=-1, keepdims=True))

    monkeypatch.setattr(learning, "MOST_SOLVES", 0)
    monkeypatch.setattr("numpyro_mismc.api.by_solves", lambda *_: 1 / 0)
    box, calls = counted(rough, 6)
    with pytest.raises(ZeroDivisionError):
        fit(decay_model, box, np.inf)
    assert 200 <= calls.total() < 1000


def test_levels_that_do_not_converge_are_warned_of():
    box = mismc.black_box(lambda x, level: decay(x, np.inf) + 0.005 * (-1) ** level, 6)
    assert "variance_decay" in mismc.diagnose(fit_quietly(decay_model, box))


def growing(x, level):
    return mismc.black_box(lambda x, v: decay(x[:2], v), 6)(jnp.pad(x, (0, 2**level)), level)


@pytest.mark.parametrize(
    ("solve", "reason"),
    [
        (growing, "changes with the level"),
        (jax.jit(mismc.black_box(decay, 6), static_argnums=1), "under jit"),
    ],
)
def test_where_it_cannot_apply_true_solves_run(solve, reason):
    result = fit(decay_model, solve, tol=0.05)
    assert reason in result["solves"].attrs["emulator"]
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


def test_ctrl_c_loses_few_solves_and_a_tighter_tol_none(tmp_path):
    stop = [0]

    def solver(x, level):
        if calls.total() == stop[0]:
            raise KeyboardInterrupt
        return decay(x, level)

    def run(**options):
        calls.clear()
        return fit(decay_model, box, 1, **options)

    box, calls = counted(solver, 6)
    unbroken, whole, stop[0] = run(), calls.total(), 36
    with pytest.warns(mismc.MISMCWarning, match="UNCORRECTED|interrupted|cut short"):
        run(checkpoint=tmp_path)
    stop[0] = 0
    with ThreadPoolExecutor(3) as pool:
        assert_same(run(checkpoint=tmp_path, executor=pool), unbroken)
    assert_same(run(checkpoint=tmp_path), unbroken)
    tighter = run(checkpoint=tmp_path, tol=0.005)
    assert_matches(tighter, decay_truth(1), unlike=means(decay_truth(0)))
    assert tighter["emulator"]["learned_from"].item() >= whole - 14  # all but the checks


def test_a_checkpoint_stored_in_format_7_is_learned_from(tmp_path):
    folder = shutil.copytree(STORED / "checkpoint-7", tmp_path / "copy")
    result = fit(decay_model, mismc.black_box(decay, 6), checkpoint=folder, tol=0.03)
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))
    assert result["emulator"]["learned_from"].sum() > result["solves"]["solves"].sum() / 2
