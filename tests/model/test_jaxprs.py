"""What is read from a traced program without running it."""

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_mismc.model import jaxprs


def test_a_program_that_holds_a_function_is_like_no_other():
    def traced():
        shape = jax.ShapeDtypeStruct((), jnp.float32)
        return jax.make_jaxpr(lambda x: jax.pure_callback(np.sin, shape, x))(1.0)

    assert jaxprs.identity(traced()) != jaxprs.identity(traced())
    assert len({jaxprs.identity(jax.make_jaxpr(lambda x: x @ x)(np.ones(3))) for _ in "ab"}) == 1


def test_programs_that_could_fill_xlas_threads_are_known():
    """Those take turns, as two at once can deadlock."""
    matrices = np.tile(np.eye(64), (64, 1, 1))
    assert jaxprs.splits_batches(jax.make_jaxpr(jax.jit(jnp.linalg.cholesky))(matrices))
    assert not jaxprs.splits_batches(jax.make_jaxpr(jnp.matmul)(matrices, matrices))
