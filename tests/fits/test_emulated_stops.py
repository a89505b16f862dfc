"""An emulated fit that is capped, stopped or resumed."""

import multiprocessing
import shutil
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_mismc as mismc
from numpyro_mismc.estimators import rounds
from numpyro_mismc.execution import budget, runner
from tests.fits.decay import (
    READINGS,
    counted,
    decay,
    decay_model,
    decay_truth,
    means,
    truth_of,
)
from tests.support import (
    LINEAR,
    LINEAR_COARSE,
    STORED,
    Y,
    assert_matches,
    assert_same,
    failed_checks,
    fit,
    fit_quietly,
    gain,
    reloaded,
)


def test_a_resumed_fit_is_spot_checked_too(tmp_path):
    box = mismc.black_box(lambda x, level: decay(x, level + 3) + 0.1 * (level >= 6), 6)
    for _ in range(2):
        assert "deep_levels" in mismc.diagnose(fit_quietly(decay_model, box, checkpoint=tmp_path))


def test_max_time_is_named_if_the_run_on_the_emulator_lacks_time():
    with pytest.warns(mismc.MISMCWarning, match="`max_time` ran out"):
        result = fit(decay_model, mismc.black_box(decay, 6), np.inf, tol=1e-5, max_time=10)
    assert_matches(result, decay_truth(), unlike=means(decay_truth(1)))


def test_a_level_that_there_is_no_time_for_is_not_begun(monkeypatch):
    box, calls = counted(lambda x, level: decay(x, np.inf) + 0.01 * 0.6**level, 6)
    monkeypatch.setattr(rounds, "seconds_at", lambda *_: 1e6)
    with pytest.warns(mismc.MISMCWarning, match="`max_time` ran out"):
        result = fit(decay_model, box, max_time=1000, spot_check=0, tol=0.01)
    assert_matches(result, decay_truth())
    monkeypatch.undo()
    deepest = max(calls)
    fit(decay_model, box, max_time=1000, spot_check=0, tol=0.01)
    assert max(calls) > deepest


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


def capped(cap, *data, **options):
    box, calls = counted(decay, 6)
    result = fit_quietly(decay_model, box, *data, max_solves=cap, **options)
    assert result["solves"]["solves"].sum() == calls.total() <= cap
    return result


def test_a_cap_too_low_for_a_correction_gives_a_measured_bias():
    result = capped(36, np.inf)
    assert result["solves"].attrs["emulator"] == "uncorrected"
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))


def test_a_cap_too_low_for_a_second_level_gives_the_emulators_answer_marked(tmp_path):
    asked = {"draws": 100, "quantiles": {"last": 0.5}, "extra_groups": ["log_likelihood"]}
    result = reloaded(capped(30, **asked), tmp_path)
    assert result["solves"].attrs["emulator"] == "uncorrected"
    assert {"uncorrected", "unmet_tolerance"} <= failed_checks(result)
    table = mismc.summary(result)
    assert np.isinf(table["bias"]).all()
    assert abs(table["mean"]["x[1]"] - decay_truth()["x[1]"][0]) < 2 * table["sd"]["x[1]"] < 0.3
    assert result["posterior"].sizes["draw"] == 25
    for plot in ("history", "marginal", "lattice", "rates", "tempering"):
        getattr(mismc, f"plot_{plot}")(result)
    for plot in (mismc.plot_emulator, mismc.plot_by_level):
        with pytest.raises(mismc.MISMCError, match="uncorrected"):
            plot(result)


def test_a_cap_is_planned_for_so_that_the_answer_is_corrected():
    result = capped(140, draws=400)
    assert result["solves"].attrs["emulator"] == "used"
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))
    assert "posterior" in result


def test_a_tol_that_the_cap_rules_out_ends_soon_and_names_the_cap():
    def rippled(x, level):
        return decay(x, np.inf) + 0.001 * np.sin(400 * x[..., :1] * x[..., 1:] * np.arange(1, 7))

    with pytest.warns(mismc.MISMCWarning, match="`max_solves` ran out"):
        result = fit(decay_model, mismc.black_box(rippled, 6), 0, max_solves=150, tol=1e-4)
    assert_matches(result, truth_of(lambda x: rippled(x, 0)), unlike=means(decay_truth(0)))


def test_a_cap_holds_with_true_solves_alone():
    result = capped(2500, 1, emulate=False, tol=1e-5)
    assert "`max_solves` ran out" in mismc.diagnose(result)["unmet_tolerance"]
    assert_matches(result, decay_truth(1), unlike=means(decay_truth(0)))


@pytest.mark.parametrize(("cap", "emulate"), [(1, True), (12, True), (60, False)])
def test_a_cap_too_low_for_any_answer_is_an_error_and_still_holds(cap, emulate):
    box, calls = counted(decay, 6)
    with pytest.raises(mismc.MISMCError, match=f"`max_solves` ran out: {cap} are too few"):
        fit(decay_model, box, 1, max_solves=cap, emulate=emulate)
    assert calls.total() <= cap


def test_a_cap_needs_a_black_box_and_a_count():
    with pytest.raises(mismc.MISMCError, match="this model has none"):
        fit(decay_model, lambda x, level: x[0] * READINGS, max_solves=100)
    with pytest.raises(mismc.MISMCError, match="`max_solves` must be a whole number"):
        fit(decay_model, mismc.black_box(decay, 6), max_solves=0)


def test_a_cap_and_a_store_hold_across_processes(tmp_path):
    def solver(x, level):
        with (tmp_path / "calls").open("a") as file:
            file.write(".")
        return decay(x, level)

    box = mismc.black_box(solver, 6, store=tmp_path / "solves.db")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = fit_quietly(decay_model, box, np.inf, max_solves=60, executor=pool)
    calls = len((tmp_path / "calls").read_text())
    assert 40 < result["solves"]["solves"].sum() == calls <= 60
    assert len(mismc.read_solves(tmp_path / "solves.db")) >= calls - 10  # all but the repeats
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))


def test_max_time_during_learning_gives_the_emulators_answer():
    calls = []

    def solver(x, level):  # which hangs once there is an emulator, until its time is up
        calls.append(x)
        time.sleep(0.0 if len(calls) < 30 else 1.0)
        return decay(x, level)

    result = fit_quietly(decay_model, mismc.black_box(solver, 6), max_time=30)
    assert result["solves"].attrs["emulator"] == "uncorrected"
    assert "`max_time` ran out" in mismc.diagnose(result)["unmet_tolerance"]


def test_a_solver_whose_cost_is_timed_is_emulated(monkeypatch):
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(solver(x, mismc.level("grid"))), obs=Y)

    solver = mismc.black_box(lambda x, level: gain(level) * x, ())
    for module in (runner, budget):
        monkeypatch.setattr(module, "DEAR", 0.0)
    result = fit(model)
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)
    assert result["solves"].attrs["emulator"] == "used"
