"""Solvers outside JAX."""

import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import stats

import numpyro_mismc as mismc
from models import elliptic_2d_skfem
from models.support.truths import TRUTHS
from tests.support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit, gain, start_level_answer


def scale(x, level):
    return gain(level) * x


def through(box, finest=None):
    def model(y):
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(box(x, mismc.level("z", finest=finest)), 1.0), obs=y)

    return model


@pytest.mark.parametrize("batched", [False, True])
def test_a_numpy_solver_in_float64_with_no_solve_spent_on_padding(batched):
    calls = []

    def solver(x, level):
        assert type(x) in (np.ndarray, np.float64)
        assert np.ndim(x) == batched
        calls.extend((level, value) for value in np.ravel(x))
        return scale(x, level)

    result = fit(through(mismc.black_box(solver, (), batched=batched)), Y, emulate=False)
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)
    values = np.array([value for _, value in calls])
    assert (values != values.astype(np.float32)).mean() > 0.99
    # Padding would repeat a row. Only resampling in the pilot repeats any.
    assert len(set(calls)) > 0.97 * len(calls)
    assert len(calls) < 8000


def test_draws_reuse_the_solves_of_the_run():
    calls = []
    box = mismc.black_box(lambda x, level: calls.append(x) or x, ())
    model, options = through(box, finest=0), {"method": mismc.RMISMC(quasi_random=False)}
    options["emulate"] = False
    fit(model, Y, **options)
    without = len(calls)
    x = fit(model, Y, draws=1000, **options)["posterior"]["x"].values.ravel()
    assert len(calls) - 2 * without < 300
    assert len(np.unique(x)) == 1000
    assert stats.kstest(x, stats.norm(1, 0.5).cdf).pvalue > 1e-4
    assert stats.kstest(x, stats.norm(LINEAR_COARSE["x"], 0.406).cdf).pvalue < 1e-4


def test_a_vector_jacobian_product_serves_nuts():
    box = mismc.black_box(scale, (), vjp=lambda x, level, cotangent: gain(level) * cotangent)
    assert jax.grad(lambda x: box(x, 1))(2.0) == pytest.approx(gain(1))
    pinned = mismc.at_level(through(box), z=9)
    result = fit(pinned, Y, kernel=mismc.NUTS(moves=1), tol=0.04, emulate=False)
    assert result["increments"]["acceptance"].item() > 0.5
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)


@pytest.mark.parametrize("kernel", ["nuts", "langevin"])
def test_gradient_kernels_need_a_vjp(kernel):
    with pytest.raises(mismc.MISMCError, match=r"needs gradients.*`vjp`"):
        fit(through(mismc.black_box(scale, ())), Y, kernel=kernel, emulate=False)


def test_many_parameters_without_a_gradient():
    box = mismc.black_box(lambda x: x[:, :2].sum(axis=1), (), batched=True)

    def model():
        x = numpyro.sample("x", dist.Normal().expand([30]))
        numpyro.sample("y", dist.Normal(box(x), 0.2), obs=2.0)

    truth = {"x[0]": 2 / 2.04, "x[9]": 0.0, "log_evidence": stats.norm.logpdf(2, 0, 2.04**0.5)}
    assert_matches(fit(model, tol=0.05, emulate=False), truth, unlike={"x[0]": 0.0})


def brittle(x, level):
    if np.any(x > 1):
        raise ArithmeticError("no convergence")
    return 0 * x


@pytest.mark.parametrize("batched", [False, True])
def test_an_exception_rejects_that_solve_alone_and_is_counted(batched):
    with pytest.warns(mismc.MISMCWarning, match="ArithmeticError: no convergence"):
        result = fit(through(mismc.black_box(brittle, (), batched=batched), finest=0), 0.0)
    truth = {"x": -0.2876, "log_evidence": -0.1728 + stats.norm.logpdf(0)}
    assert_matches(
        result, {name: (value, 1e-4) for name, value in truth.items()}, unlike={"x": 0.0}
    )
    assert result["increments"]["failures"].sum() > 0


@pytest.mark.parametrize(
    ("box", "message"),
    [
        (mismc.black_box(brittle, (), on_error="raise"), "'brittle' raised ArithmeticError"),
        (
            mismc.black_box(lambda x, level: scale(x, [0, 1][level]), ()),
            r"level z=2.*IndexError.*`finest`",
        ),
        (mismc.black_box(lambda x, level: 1 / 0, ()), "site 'y'.*ZeroDivisionError"),
        (mismc.black_box(lambda x, level: np.zeros(2), 3), r"shape \(2,\).*not \(3,\)"),
        (mismc.black_box(lambda x, level: np.zeros(4), 3), r"shape \(4,\).*Correct its `shape`"),
    ],
)
def test_errors_name_their_cause(box, message):
    with pytest.raises(mismc.MISMCError, match=message):
        fit(through(box), Y)


def test_a_black_box_runs_outside_fit_with_a_shape_that_follows_the_level():
    box = mismc.black_box(lambda x, level: np.full(2**level, x), lambda level: 2**level)
    sites = handlers.trace(handlers.seed(mismc.at_level(through(box), z=2), 0)).get_trace(None)
    assert sites["y"]["value"].shape == (4,)


def test_scikit_fem():
    model, y = elliptic_2d_skfem.model, elliptic_2d_skfem.Y
    result = fit(model, y, tol={"phi": 5e-3})
    assert_matches(result, TRUTHS["elliptic_2d"], unlike=start_level_answer(model, [y], 0.02))


def with_a_workspace(**options):
    work = np.zeros(1)

    def solver(x, level):
        work[0] = x
        time.sleep(1e-4)
        return gain(level) * work[0]

    return through(mismc.black_box(solver, (), **options))


def test_a_solver_with_a_workspace_is_right_on_any_threads():
    with ThreadPoolExecutor(4) as pool:
        for executor in (None, pool):
            result = fit(with_a_workspace(), Y, executor=executor)
            assert_matches(result, LINEAR, unlike=LINEAR_COARSE)
        with pytest.raises(mismc.MISMCError, match="wrong answers when several solves run at once"):
            fit(with_a_workspace(parallel=True), Y, executor=pool)


@pytest.mark.parametrize(("parallel", "overlaps"), [(None, True), (True, True), (False, False)])
def test_solves_overlap_only_on_request(parallel, overlaps):
    inside, seen = [], []

    def solver(x, level):
        inside.append(x)
        time.sleep(1e-4)
        seen.append(len(inside))
        inside.pop()
        return scale(x, level)

    with ThreadPoolExecutor(4) as pool:
        fit(through(mismc.black_box(solver, (), parallel=parallel), finest=0), Y, executor=pool)
    assert (max(seen) > 1) == overlaps


def test_a_solver_that_answers_differently_is_noticed():
    seen = Counter()

    def noisy(size):
        def solver(x, _):
            """Two random answers may agree by chance, so each repeat drifts by a fixed step."""
            seen[float(x)] += 1
            return x + size(x) * seen[float(x)]

        return through(mismc.black_box(solver, ()), finest=0)

    with pytest.raises(mismc.MISMCError, match="different answers to the same input"):
        fit(noisy(lambda x: 0.1), Y)
    with pytest.warns(mismc.MISMCWarning, match="different answers to the same input"):
        fit(noisy(lambda x: 0.02 * (x > 2)), Y + 3, tol=0.1)  # only where the posterior lies


def test_a_black_box_under_jit_is_still_known_as_one():
    solve = jax.jit(mismc.black_box(brittle, ()), static_argnums=1)
    for _ in range(2):  # the second fit gets JAX's cached trace
        with pytest.warns(mismc.MISMCWarning, match="'brittle' raised ArithmeticError"):
            fit(through(solve, finest=2), Y)


def test_each_level_reports_its_own_error():
    def solver(x, level):
        if level == dead or x > 2:
            raise ValueError(f"at {level}")
        return scale(x, level)

    dead = 2
    with pytest.raises(mismc.MISMCError, match=r"at level z=2.*ValueError: at 2\."):
        fit(through(mismc.black_box(solver, ())), Y)
    dead = None
    with pytest.warns(mismc.MISMCWarning, match=r"likelihood: \S+ at level z=(\d).*Error: at \1\."):
        fit(through(mismc.black_box(solver, ())), Y)


def test_output_that_is_too_short_follows_on_error():
    def model(on_error):
        box = mismc.black_box(lambda x: np.zeros(3 - (x > 1)), 3, on_error=on_error)
        numpyro.sample("y", dist.Normal(box(numpyro.sample("x", dist.Normal())), 1), obs=Y)

    with pytest.warns(mismc.MISMCWarning, match=r"returned the shape \(2,\), not \(3,\)"):
        assert_matches(fit(model, "reject"), {"x": (-0.2876, 1e-4)}, unlike={"x": 0.0})
    with pytest.raises(mismc.MISMCError, match="ShortOutput"):
        fit(model, "raise")


def test_no_adjoint_is_asked_for_after_a_failed_solve():
    seen = []
    box = mismc.black_box(
        brittle, (), vjp=lambda x, level, cotangent: seen.append(cotangent) or 0.0
    )
    assert np.isnan(jax.grad(lambda x: box(x, 0) ** 2)(2.0))
    assert seen == []


def test_a_solver_that_fails_only_in_parallel_is_called_in_turn():
    busy = threading.Lock()

    def solver(x, level):
        if not busy.acquire(blocking=False):
            raise OSError("the scratch file is in use")
        time.sleep(1e-4)
        busy.release()
        return scale(x, level)

    with ThreadPoolExecutor(4) as pool:
        result = fit(through(mismc.black_box(solver, ())), Y, executor=pool)
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)
