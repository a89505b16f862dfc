"""No solve is made twice: within a fit, or after one that had the same store."""

import shutil
from collections import Counter

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from models.support.exact import on_grid
from tests.fits.decay import NOISE, READINGS, counted, decay, decay_model, decay_truth, means
from tests.support import assert_matches, fit


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """Its model calls the box twice at each point."""
    path, seen = tmp_path_factory.mktemp("store") / "solves.db", Counter()
    box = mismc.black_box(lambda x, k: seen.update([(*x, k)]) or decay(x, k), 6, store=path)
    result = fit(decay_model, lambda x, k: (box(x, k) + box(x, k)) / 2, spot_check=0)
    return result, path, seen


def test_only_the_guards_solve_a_point_twice_and_the_store_has_them_all(first):
    result, path, seen = first
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))
    assert seen.total() - len(seen) <= 2 + 4  # the points of the first guard and the last
    table = mismc.read_solves(path)
    assert {(*x, k) for x, k in zip(table["inputs"], table["levels"], strict=True)} == set(seen)


def test_a_fit_with_another_prior_and_noise_learns_from_the_store(first, tmp_path):
    box, calls = counted(decay, 6, store=shutil.copy(first[1], tmp_path))

    def model():
        x = numpyro.sample("x", dist.Normal(0.1, 0.5).expand([2]))
        predicted = box(x, mismc.level("time", cost_rate=1))
        numpyro.sample("y", dist.StudentT(4, predicted, NOISE), obs=READINGS)

    def given(a, b, level=np.inf):
        x = 0.1 + 0.5 * np.stack([a, b], axis=-1)
        return stats.t.logpdf(READINGS, 4, decay(x, level), NOISE).sum(-1), {"x[1]": x[..., 1]}

    result = fit(model, spot_check=0, rng_key=1)
    assert_matches(result, on_grid(given), unlike=means(decay_truth()))
    assert_matches(result, on_grid(given), unlike=means(on_grid(lambda a, b: given(a, b, 0))))
    top = max(calls)
    assert calls[top] <= result["emulator"]["corrected_by"][-1] + 1  # and one to confirm the store
    assert calls.total() < 0.75 * first[2].total()


def test_a_changed_solver_is_noticed_and_the_store_is_left_as_it_was(first, tmp_path):
    path = shutil.copy(first[1], tmp_path)
    box = mismc.black_box(lambda x, level: decay(x, level) * 1.01, 6, store=path)
    with pytest.raises(mismc.MISMCError, match="The solver has changed"):
        fit(decay_model, box, rng_key=1)
    assert len(mismc.read_solves(path)) == len(mismc.read_solves(first[1]))


def test_added_runs_of_another_solver_are_refused(tmp_path):
    mismc.add_solves(tmp_path / "runs", {"inputs": [[1, 2]], "levels": [0], "outputs": [READINGS]})
    with pytest.raises(mismc.MISMCError, match="The solver has changed"):
        fit(decay_model, mismc.black_box(decay, 6, store=tmp_path / "runs"), 0)
    assert len(mismc.read_solves(tmp_path / "runs")) == 1


def test_two_solvers_cannot_share_a_store(tmp_path):
    one, other = (counted(decay, 6, store=tmp_path / "solves.db")[0] for _ in "12")
    with pytest.raises(mismc.MISMCError, match="have the same `store`"):
        fit(decay_model, lambda x, level: one(x, level) + other(x, level))


def test_added_runs_are_learned_from_unless_an_input_that_the_model_fixes_differs(tmp_path, rng):
    def solver(x):
        return decay(x[:2], np.inf) * x[2]

    x = np.column_stack([rng.normal(0.25, 0.15, (300, 2)), np.resize([1.0, 1.1], 300)])
    mismc.add_solves(tmp_path / "runs", {"inputs": x, "outputs": map(solver, x)})
    box = mismc.black_box(solver, 6, store=tmp_path / "runs")
    result = fit(decay_model, lambda x, _: box([x[0], x[1], 1.0]), 0)
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))
    assert 80 < result["emulator"]["learned_from"].item() < 150 + result["solves"]["solves"].sum()
    assert result["emulator"]["weight_sd"].item() < 0.02


def test_a_store_of_shorter_outputs_says_why_it_is_not_used(tmp_path):
    x = np.random.default_rng(0).standard_normal((20, 2))
    runs = {"inputs": list(x), "levels": [1] * 20, "outputs": list(decay(x, 1)[:, :4])}
    mismc.add_solves(tmp_path / "solves.db", runs)
    with pytest.warns(mismc.MISMCWarning, match=r"not used: .* shape \(4,\), and .* shape \(6,\)"):
        fit(decay_model, mismc.black_box(decay, 6, store=tmp_path / "solves.db"), 1, tol=0.1)
