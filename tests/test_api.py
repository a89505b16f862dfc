"""`fit`'s arguments, `level`, `at_level` and `compose`."""

import gc
import io
import os
import signal
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.inspect import get_model_relations

import numpyro_mismc as mismc
from numpyro_mismc.estimators.rounds import Run
from numpyro_mismc.model import programs
from numpyro_mismc.model.problem import Problem

from .support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit, gain, linear, linear_truth


def test_level_is_its_start_outside_fit_and_at_level_pins_it():
    assert mismc.level("z", start=3) == 3
    with mismc.at_level(z=5):
        assert mismc.level("z", start=3) == 5
        assert mismc.level("other", start=1) == 1
    assert mismc.level("z", start=3) == 3
    with pytest.raises(mismc.MISMCError, match=r"\['zz'\].*\['z'\]"):
        handlers = numpyro.handlers.seed(mismc.at_level(linear, zz=2), 0)
        handlers(Y)


def test_a_pinned_model_runs_under_numpyro():
    def model(y=None):
        x = numpyro.sample("x", dist.Normal())
        numpyro.deterministic("mesh", x * jnp.ones(2 ** mismc.level("z")))
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y)

    pinned = mismc.at_level(model, z=3)
    mcmc = MCMC(NUTS(pinned), num_warmup=5, num_samples=7, progress_bar=False)
    mcmc.run(jax.random.key(0), 1.0)
    assert mcmc.get_samples()["mesh"].shape == (7, 8)
    assert Predictive(pinned, num_samples=3)(jax.random.key(0))["mesh"].shape == (3, 8)
    assert get_model_relations(pinned, (1.0,))["sample_sample"]["y"] == [
        "x"
    ]  # render_model's input


def test_a_pinned_direction_is_not_refined():
    result = fit(mismc.at_level(linear, z=0), Y, tol={"x": 2e-3})
    assert result["increments"].sizes["direction"] == 0
    assert_matches(result, LINEAR_COARSE, unlike=LINEAR)


def test_four_directions_and_a_name_used_twice():
    def model(y):
        levels = [mismc.level(name, start=2) for name in "abcda"]
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample(
            "y", dist.Normal(np.prod([1 + 0.3 * 8.0 ** (1 - v) for v in levels]) * x, 1.0), obs=y
        )

    result = fit(model, Y, tol={"x": 0.01})
    assert result["increments"]["direction"].values.tolist() == list("abcd")
    assert_matches(result, LINEAR, unlike=linear_truth(factor=(1 + 0.3 / 8) ** 5))


def test_compose():
    def likelihood(x, y):
        numpyro.sample("y", dist.Normal(gain(mismc.level("z")) * x, 1.0), obs=y)

    model = mismc.compose(
        prior=lambda sd=1.0: numpyro.sample("x", dist.Normal(0, sd)),  # the data must not land here
        likelihood=likelihood,
        qoi=lambda x: {"twice": 2 * x, "powers": x ** jnp.arange(1, 3)},
    )
    result = fit(model, Y, tol=0.005)
    assert fit(model, {"y": Y}, tol=0.005)["estimates"].equals(result["estimates"])
    assert_matches(result, {**LINEAR, "twice": 2.0, "powers[1]": 1.25}, unlike=LINEAR_COARSE)


def residual(y):
    x = numpyro.sample("x", dist.Normal())
    numpyro.factor("y", -0.5 * jnp.sum((y - x) ** 2) - np.log(np.max(y)))


@pytest.mark.parametrize("model", [linear, residual])
@pytest.mark.parametrize(
    "data", [[1.0, 2.0, 1.0], np.array([1, 2, 1]), pd.Series(Y), xr.DataArray(Y), {"y": [1, 2, 1]}]
)
def test_data_in_any_container_give_the_array_result(model, data):
    pd.testing.assert_frame_equal(mismc.summary(fit(model, data)), mismc.summary(fit(model, Y)))


def test_data_arrive_as_given_and_model_kwargs_follow():
    seen = []

    def model(data, *, shift):
        seen.append(data)
        linear(data["table"].y.values + shift)

    data = {"table": pd.DataFrame({"y": Y - 1})}
    assert_matches(
        fit(model, data, model_kwargs={"shift": 1}, tol=0.005), LINEAR, unlike=LINEAR_COARSE
    )
    assert all(item is data for item in seen)


def test_the_same_seed_gives_the_same_numbers():
    first, again, key, other = (
        fit(linear, Y, draws=40, rng_key=seed) for seed in (7, 7, jax.random.key(7), 8)
    )
    for name in ("estimates", "evidence", "increments", "posterior"):
        assert first[name].equals(again[name])
        assert first[name].equals(key[name])
        assert not first[name].equals(other[name])


def test_float32_sessions_get_the_float64_answer_and_keep_their_setting():
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.deterministic("phi", (1 + 1e-10 * (1 + x)) - 1)

    assert not jax.config.jax_enable_x64
    assert_matches(fit(model), {"phi": 1e-10}, unlike={"phi": 0.0})
    assert jnp.zeros(1).dtype == jnp.float32


def test_answers_follow_new_and_mutated_data_without_new_programs():
    captured = np.zeros(3)

    def model():
        linear(captured)

    def problems():
        gc.collect()
        return sum(type(item) is Problem for item in gc.get_objects())

    sizes, before = [], problems()
    for step in range(20):
        captured[:] = Y + step / 20
        result = fit(model, method=mismc.SMC(level=2, raise_start=False), tol={"x": 2e-3})
        truth = linear_truth(captured, gain(2))
        assert_matches(result, truth, unlike=linear_truth(captured - 1 / 20, gain(2)))
        sizes.append(set(programs._cache))
    assert sizes[0] == sizes[-1]
    assert problems() <= before + 2


def test_a_changed_scalar_or_jitted_constant_is_not_served_from_the_cache():
    def make(shift):
        offset = np.array([shift, 0.0])
        return lambda: numpyro.deterministic(
            "phi", jax.jit(lambda x: (x + offset).sum())(numpyro.sample("x", dist.Normal())) + shift
        )

    for shift in (1.0, 3.0):
        assert_matches(fit(make(shift)), {"phi": 2 * shift}, unlike={"phi": 4.0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "`tol` must be a positive"),
        ({"tol": float("nan")}, "`tol` must be a positive"),
        ({"tol": {"x": -1}}, "positive"),
        ({"tol": {"phi": 0.1}}, r"\['phi'\].*\['x', 'log_evidence'\]"),
        ({"tol": 0.1, "num_particles": 100}, "not both"),
        ({"method": "mcmc"}, "rmismc.*mlsmc"),
        ({"kernel": "gibbs"}, "auto.*rwm.*nuts.*pcn"),
        ({"draws": -1}, "`draws`"),
        ({"draws": 10**9}, "limit is 2 GiB"),
        ({"rng_key": "seed"}, "`rng_key`"),
        ({"executor": 4}, "`executor`"),
        ({"extra_groups": ["priors"], "draws": 4}, "prior_predictive"),
        ({"quantiles": {"x": 5}}, "between 0 and 1"),
        ({"exceedance": {"y": 5}}, r"scalar sites \['x'\]"),
        ({"dims": {"y": ["row"]}, "coords": {"row": [1, 2]}}, "'row' has 2 labels"),
        ({"method": mismc.SMC(level={"h": 2})}, r"directions \['z'\]"),
    ],
)
def test_bad_options_are_refused_before_any_solve(options, message, monkeypatch):
    monkeypatch.setattr(Problem, "solve", lambda *args: pytest.fail("work was started"))
    with pytest.raises(mismc.MISMCError, match=message):
        fit(linear, Y, **options)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        (lambda: [mismc.level(name) for name in "abcdefg"], "limit is 6 directions"),
        (lambda: mismc.level("z", start=64), "0 to 40"),
        (lambda: mismc.level("z", start=3, finest=2), "finest=2 below start=3"),
        (lambda: [mismc.level("z", start=s) for s in (1, 2)], "declared twice"),
        (lambda: numpyro.sample("u", dist.Normal().expand([200_000])), "limit is 100,000"),
        (
            lambda: numpyro.factor(
                "f", jnp.cos(numpyro.sample("u", dist.Normal()) * jnp.ones(2**31)).sum()
            ),
            "GiB",
        ),
    ],
)
def test_limits(statement, message):
    def model():
        statement()
        numpyro.sample("x", dist.Normal())

    with pytest.raises(mismc.MISMCError, match=message):
        fit(model)


def test_num_particles_is_the_budget():
    result = fit(linear, Y, num_particles=20_000)
    assert 18_000 < result["increments"]["particles"].sum() < 20_200
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)


def test_tol_on_the_evidence():
    result = fit(linear, Y, tol={"log_evidence": 2e-4})
    assert result["evidence"]["log_evidence"].sel(stat="mcse") <= 2e-4
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)


ENDLESS = {"tol": {"x": 1e-8}, "method": mismc.RMISMC(quasi_random=False)}


def test_max_time_returns_the_best_so_far():
    with pytest.warns(mismc.MISMCWarning, match="`tol` is unmet.*`max_time`"):
        result = fit(linear, Y, max_time=2.0, **ENDLESS)
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)


def test_an_endless_fit_shows_its_time_in_a_file_and_stops_on_ctrl_c(monkeypatch, request):
    # A shell's background jobs ignore SIGINT, and this fit would then never end.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))

    def execute_then_interrupt(run, *args):
        """Once there is an answer to return, and a prediction has been shown."""
        if run.history and not interrupter.ident:
            interrupter.start()
        execute(run, *args)

    def interrupt():
        for _ in range(600):
            if "years left" not in log.getvalue():
                time.sleep(0.05)
        os.kill(os.getpid(), signal.SIGINT)

    execute, interrupter = Run.execute, threading.Thread(target=interrupt, daemon=True)
    monkeypatch.setattr(Run, "execute", execute_then_interrupt)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with pytest.warns(mismc.MISMCWarning) as caught:
        result = fit(linear, Y, progress_bar=True, **ENDLESS)
    assert any("was interrupted" in str(warning.message) for warning in caught)
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)
    assert "years left" in log.getvalue()
    assert "\r" not in log.getvalue()
    for thread in threading.enumerate():
        if thread.name.startswith("mismc"):
            thread.join()  # the workers end too


def test_an_endless_fit_warns_even_without_a_progress_bar():
    with pytest.raises(mismc.MISMCWarning, match=r"predicted to take about .* years"):
        fit(linear, Y, **ENDLESS)


def test_a_notebook_gets_one_live_bar(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", object())
    fit(linear, Y, progress_bar=True)
    shown = capsys.readouterr().err
    assert "mismc: done" in shown
    assert shown.count("\n") == 1
