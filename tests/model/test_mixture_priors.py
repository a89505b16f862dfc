"""A mixture prior is a function of a standard normal, so its narrow parts cannot be missed."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from numpyro_mismc.model.coordinates import from_normal
from tests import support

SPIKE, SLAB, NOISE = 0.002, 2.0, 0.5


def spike_and_slab(slab=SLAB):
    return dist.MixtureSameFamily(
        dist.Categorical(np.array([0.7, 0.3])), dist.Normal(0.0, jnp.array([SPIKE, slab]))
    )


def test_the_quantile_is_exact_far_into_both_tails_and_so_are_its_derivatives():
    z = np.array([-12.0, -1.5, -0.2, 0.6, 9.0])
    with jax.enable_x64(True):
        x = np.array(from_normal(spike_and_slab())(jnp.asarray(z)))
        slope = jax.grad(lambda slab: from_normal(spike_and_slab(slab))(jnp.array(9.0)))(SLAB)
    tail = 0.7 * stats.norm.sf(abs(x) / SPIKE) + 0.3 * stats.norm.sf(abs(x) / SLAB)
    np.testing.assert_allclose(tail, stats.norm.sf(abs(z)), rtol=1e-9)
    assert (np.sign(x) == np.sign(z)).all()
    assert slope == pytest.approx(x[-1] / SLAB)


def test_a_mixture_of_two_families_on_the_positive_numbers():
    parts = [dist.LogNormal(-3.0, 0.01), dist.Gamma(4.0, 1.0)]
    with jax.enable_x64(True):
        prior = dist.MixtureGeneral(dist.Categorical(np.array([0.5, 0.5])), parts)
        x = np.array(from_normal(prior)(jnp.array([-1.0, 1.0])))
    below = (stats.lognorm.cdf(x, 0.01, scale=np.exp(-3)) + stats.gamma.cdf(x, 4)) / 2
    np.testing.assert_allclose(below, stats.norm.cdf([-1, 1]), rtol=1e-8)


def selection(y, solver=lambda x: x):
    def model():
        x = numpyro.sample("x", spike_and_slab().expand([len(y)]))
        numpyro.sample("y", dist.Normal(solver(x), NOISE), obs=y)

    def truth(shares):
        variances = np.array([[SPIKE], [SLAB]]) ** 2
        masses = np.array(shares)[:, None] * stats.norm.pdf(y, 0, (variances + NOISE**2) ** 0.5)
        means = (masses * y * variances / (variances + NOISE**2)).sum(0) / masses.sum(0)
        return {f"x[{k}]": own for k, own in enumerate(means)} | {
            "log_evidence": np.log(masses.sum(0)).sum()
        }

    return model, truth([0.7, 0.3]), truth([0.0, 0.3])


@pytest.mark.slow
@pytest.mark.parametrize("size", [17, 2], ids=["too many to survey", "behind a black box"])
def test_the_spike_and_the_slab_are_both_found(size):
    solver = mismc.black_box(lambda x: x, 2) if size == 2 else lambda x: x
    model, truth, slab_alone = selection(np.linspace(-1.2, 1.5, size), solver)
    support.assert_matches(support.fit(model, tol=0.1), truth, unlike=slab_alone)
