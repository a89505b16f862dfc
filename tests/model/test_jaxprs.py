"""What is read from a traced program without running it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

import numpyro_mismc as mismc
from numpyro_mismc.model import jaxprs
from numpyro_mismc.model.opened import Opened
from numpyro_mismc.model.programs import Program


def test_a_program_that_holds_a_function_is_like_no_other():
    def traced():
        shape = jax.ShapeDtypeStruct((), jnp.float32)
        return jax.make_jaxpr(lambda x: jax.pure_callback(np.sin, shape, x))(1.0)

    assert jaxprs.identity(traced()) != jaxprs.identity(traced())
    assert len({jaxprs.identity(jax.make_jaxpr(lambda x: x @ x)(np.ones(3))) for _ in "ab"}) == 1


def test_programs_that_could_fill_xlas_threads_are_known():
    """Those take turns, as two at once can deadlock."""
    matrices = np.tile(np.eye(64), (64, 1, 1))
    assert jaxprs.waits_for_threads(jax.make_jaxpr(jax.jit(jnp.linalg.cholesky))(matrices))
    assert not jaxprs.waits_for_threads(jax.make_jaxpr(jnp.matmul)(matrices, matrices))


def test_an_unknown_primitive_is_opaque():
    mystery = Primitive("mystery")
    mystery.def_abstract_eval(lambda x: x)
    for function, opaque in ((mystery.bind, True), (jax.jit(jnp.linalg.inv), False)):
        assert jaxprs.footprints(jax.make_jaxpr(function)(np.eye(3)))[0].opaque == opaque


def test_the_work_inside_a_root_finder_counts():
    def root(k):
        def newton(f, u):
            return u - jnp.linalg.solve(jax.jacfwd(f)(u), f(u))

        return jax.lax.custom_root(lambda u: u**3 + u - k, jnp.zeros(64), newton, lambda g, b: b)

    each = jaxprs.footprints(jax.make_jaxpr(root)(1.0))[0]
    assert each.cost > 64**3 / 3
    assert each.largest >= 8 * 64**2


def test_work_that_no_latent_touches_is_counted_apart():
    traced = jax.make_jaxpr(lambda x: x * jnp.linalg.inv(jnp.eye(64))[0, 0])(1.0)
    each, fixed = jaxprs.footprints(traced)
    assert each.cost < 10 < 64**3 / 3 < fixed.cost
    assert fixed.largest == 8 * 64**2


def test_a_black_box_is_recognised():
    box = mismc.black_box(np.sin, ())
    program = Program(jax.make_jaxpr(box)(1.0), jax.tree.structure({"y": 0}))
    assert [call.box for call in program.calls] == [box]
    assert len(Opened(program).ports) == 1
    assert not program.may_call_back


def test_a_callback_waits_for_other_threads_only_if_its_argument_is_large():
    def traced(size):
        return jax.make_jaxpr(lambda x: jax.pure_callback(np.sinh, x, x))(np.zeros(size))

    assert jaxprs.waits_for_threads(traced(2**15))
    assert not jaxprs.waits_for_threads(traced(2**10))
