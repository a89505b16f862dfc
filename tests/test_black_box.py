"""Solvers outside JAX."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import stats

import numpyro_mismc as mismc
from models import elliptic_2d_skfem
from models.truths import TRUTHS

from .support import LINEAR, LINEAR_COARSE, Y, assert_matches, fit, gain
from .test_problems import start_level_answer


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

    result = fit(through(mismc.black_box(solver, (), batched=batched)), Y)
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)
    values = np.array([value for _, value in calls])
    assert (values != values.astype(np.float32)).mean() > 0.99
    # Padding would repeat a row. Only resampling in the pilot repeats any.
    assert len(set(calls)) > 0.97 * len(calls)
    assert len(calls) < 8000


def test_a_vector_jacobian_product_serves_nuts():
    box = mismc.black_box(scale, (), vjp=lambda x, level, cotangent: gain(level) * cotangent)
    assert jax.grad(lambda x: box(x, 1))(2.0) == pytest.approx(gain(1))
    result = fit(mismc.at_level(through(box), z=9), Y, kernel=mismc.NUTS(moves=1), tol=0.04)
    assert result["increments"]["acceptance"].item() > 0.5
    assert_matches(result, LINEAR, unlike=LINEAR_COARSE)


@pytest.mark.parametrize("kernel", ["nuts", "langevin"])
def test_gradient_kernels_need_a_vjp(kernel):
    with pytest.raises(mismc.MISMCError, match=r"needs gradients.*`vjp`"):
        fit(through(mismc.black_box(scale, ())), Y, kernel=kernel)


def test_many_parameters_without_a_gradient():
    box = mismc.black_box(lambda x: x[:, :2].sum(axis=1), (), batched=True)

    def model():
        x = numpyro.sample("x", dist.Normal().expand([30]))
        numpyro.sample("y", dist.Normal(box(x), 0.2), obs=2.0)

    truth = {"x[0]": 2 / 2.04, "x[9]": 0.0, "log_evidence": stats.norm.logpdf(2, 0, 2.04**0.5)}
    assert_matches(fit(model, tol=0.05), truth, unlike={"x[0]": 0.0})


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
