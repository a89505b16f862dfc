"""Dicts of arrays in and out, and derivatives in each of their forms."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import numpyro_mismc as mismc
from numpyro_mismc.solvers.packing import packing
from tests.support import seeded

SHAPES = st.lists(st.integers(1, 3), max_size=3).map(tuple)
POINT, SHAPE = {"k": np.array([[0.3, 0.5]]), "a": 1.5}, {"total": (), "heads": (2, 1)}


@seeded(40)
@given(SHAPES | st.dictionaries(st.text(max_size=3), SHAPES, min_size=1, max_size=3), SHAPES)
def test_packing_undoes_unpacking(shape, leading):
    own = packing(shape)
    flat = np.arange(np.prod(leading, dtype=int) * own.size, dtype=float).reshape(*leading, -1)
    np.testing.assert_array_equal(own.packed(own.unpacked(flat), leading), flat)


def solver(p, xp=np):
    return {"heads": p["a"] * xp.sin(p["k"]).T, "total": p["a"] ** 2 * p["k"].sum()}


def jacobian(p):
    return jax.jacobian(solver)(p, jnp)


def pullback(p, cotangent):
    return jax.vjp(lambda p: solver(p, jnp), p)[1](cotangent)[0]


def loss(solve):
    return lambda p: (out := solve(p))["total"] * (out["heads"] ** 2).sum()


def batched(function):
    return lambda *rows: jax.vmap(function)(*rows)


FORMS = {
    "vjp": (solver, {"vjp": pullback}),
    "jacobian": (solver, {"jacobian": jacobian}),
    "kept vjp": (lambda p: (solver(p), lambda c: pullback(p, c)), {"vjp": True}),
    "kept jacobian": (lambda p: (solver(p), jacobian(p)), {"jacobian": True}),
    "lazy jacobian": (lambda p: (solver(p), lambda: jacobian(p)), {"jacobian": True}),
    "batched": (
        batched(lambda p: solver(p, jnp)),
        {"jacobian": batched(jacobian), "batched": True},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_derivative_gives_the_gradient_from_one_forward_solve(form):
    (function, options), calls = FORMS[form], Counter()
    box = mismc.black_box(lambda p: calls.update("f") or function(p), SHAPE, **options)
    found, exact = (jax.grad(loss(own))(POINT) for own in (box, lambda p: solver(p, jnp)))
    for name in POINT:
        np.testing.assert_allclose(found[name], exact[name], rtol=1e-5)
    assert calls.total() == 1


def test_an_adjoint_whose_workspace_another_solve_has_overwritten_solves_again():
    def square(x):
        workspace[:] = x
        return x**2, lambda cotangent: 2 * workspace[0] * cotangent

    box, workspace, x = mismc.black_box(square, (), vjp=True), np.zeros(1), np.arange(3.0)
    np.testing.assert_allclose(jax.grad(lambda x: jax.vmap(box)(x).sum())(x), 2 * x)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (
            lambda p: {"total": 0.0},
            {},
            r"a dict of \['total'\], not a dict of \['heads', 'total'\]",
        ),
        (lambda p: np.zeros(3), {}, "one array, not a dict"),
        (
            lambda p: solver(p) | {"heads": np.zeros(2)},
            {},
            r"shape \(2,\) for 'heads', not \(2, 1\)",
        ),
        (solver, {"vjp": True}, "must return a pair"),
        (solver, {"jacobian": lambda p: solver(p)}, "a Jacobian with one array"),
    ],
)
def test_a_wrong_structure_is_named(function, options, message):
    box = mismc.black_box(function, SHAPE, **options)
    with pytest.raises(Exception, match=message):  # outside `fit`, XLA wraps it in its own
        jax.block_until_ready((jax.grad(loss(box)) if options else box)(POINT))


@pytest.mark.parametrize(
    ("shape", "options", "point", "message"),
    [
        (1, {"vjp": True, "jacobian": True}, 0.0, "not both"),
        (1, {"vjp": True, "batched": True}, 0.0, "needs a function"),
        (1, {"timeout": 0}, 0.0, "`timeout` must be a positive"),
        (1, {"store": 3}, 0.0, "path of a file"),
        ({"a": "many"}, {}, 0.0, "whole numbers"),
        (1, {}, {"a": {"b": 1.0}}, "'a' is a dict too"),
        (1, {}, {1: 1.0}, "strings as keys"),
    ],
)
def test_bad_options_are_refused(shape, options, point, message):
    with pytest.raises(mismc.MISMCError, match=message):
        mismc.black_box(abs, shape, **options)(point)
