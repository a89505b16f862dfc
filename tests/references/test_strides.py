"""The compiled moves, against a known posterior and against the driver's own arithmetic."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from numpyro_mismc.execution.session import running
from numpyro_mismc.model.gaussian import diagonal
from numpyro_mismc.references.chains.bridge import solve_bridge
from numpyro_mismc.references.chains.moves import Chains, Mode, advance, log_ratio
from numpyro_mismc.references.chains.proposal import Proposal, Skew
from numpyro_mismc.references.chains.strides import STRIDE, in_strides, strides_pay
from numpyro_mismc.references.population import StandIn
from numpyro_mismc.smc.kernels.hmc import HMC
from numpyro_mismc.smc.target import CoupledTarget
from tests.model.test_rescaling import layer

COUNT = 4096
ILL_FITTING = diagonal(np.full(4, 0.6), np.full(4, 0.9))
SKEW = Skew(np.full(4, 0.2), np.full(4, -0.1), np.full(4, 1.1))


def normal(wall=-np.inf):
    """With no wall, the posterior is N(1, 1/2) in each coordinate."""
    x = numpyro.sample("x", dist.Normal().expand([4]))
    numpyro.sample("y", dist.Normal(jnp.where(x[0] > wall, x, jnp.nan), 1), obs=2.0)


def chains_at(z, proposal=None, **more):
    return Chains(HMC(), (Mode(ILL_FITTING, proposal or Proposal(ILL_FITTING), 0.6, 3),), z, **more)


@pytest.fixture(params=["plain", "bent"])
def proposal(request, rng):
    return Proposal(ILL_FITTING, (layer(rng),), SKEW) if request.param == "bent" else None


def test_they_keep_the_posterior_and_give_its_evidence(proposal, rng):
    chains = chains_at(rng.normal(1.0, 0.5**0.5, (COUNT, 4)), proposal, proposals=2)
    with running(normal, (), None, None, False) as runner:
        moved, segment = in_strides(chains, runner, StandIn().target(runner), STRIDE + 4, rng)
    assert (moved.z != chains.z).mean() > 0.95
    assert (np.abs(moved.z.mean(axis=0) - 1) < 4 * (0.5 / COUNT) ** 0.5).all()
    assert (np.abs(moved.z.var(axis=0) - 0.5) < 4 * 0.5 * (2 / COUNT) ** 0.5).all()
    log_evidence, overlap = solve_bridge(segment.at_proposals[-1], segment.at_states[-1])
    assert abs(log_evidence - 4 * stats.norm.logpdf(2, 0, 2**0.5)) < 4 / np.sqrt(COUNT * overlap)
    assert segment.at_proposals.shape == (STRIDE + 4, COUNT, 2)


def test_they_approach_it_as_the_drivers_moves_do(proposal, rng):
    """With one leapfrog step, so that no random length is common to the chains."""
    chains = chains_at(rng.standard_normal((COUNT, 4)), proposal)
    chains = chains._replace(modes=(chains.modes[0]._replace(steps=1),))
    with running(normal, (), None, None, False) as runner:
        target = StandIn().target(runner)
        both = in_strides(chains, runner, target, 1, rng)[1], advance(chains, target, 1, rng)[1]
    own, usual = (np.column_stack([segment.states.z, segment.chances[0]]) for segment in both)
    error = np.hypot(own.std(axis=0), usual.std(axis=0)) / COUNT**0.5
    assert (np.abs(own.mean(axis=0) - usual.mean(axis=0)) < 4 * error).all()
    assert (own[:, :4].mean(axis=0) > 8 * error[:4]).all()  # they have left the prior


def test_states_carry_what_the_driver_would_have_found_there(rng):
    def model():
        scale = numpyro.sample("scale", dist.StudentT(4.0))
        x = numpyro.sample("x", dist.Laplace(0.0, jnp.exp(scale / 4)).expand([3]))
        numpyro.sample("y", dist.Normal(x, 1), obs=2.0)

    chains = chains_at(rng.standard_normal((64, 4)), Proposal(ILL_FITTING, (layer(rng),), SKEW))
    with running(model, (), None, None, False) as runner:
        plain = StandIn().target(runner)
        target = CoupledTarget(runner.problem, plain.config._replace(offset=-7.0), plain.term)
        segment = in_strides(chains, runner, target, 3, rng)[1]
        again = target.evaluate(segment.states.z, 1.0)
    for own, theirs in zip(segment.states, again, strict=True):
        np.testing.assert_allclose(own, theirs, atol=1e-9)
    np.testing.assert_allclose(segment.at_states.ravel(), log_ratio(chains, again), atol=1e-9)


def test_proposals_that_fail_are_kept_with_the_states_that_they_were_made_for(rng):
    with running(normal, (0.5,), None, None, False) as runner:
        target = StandIn().target(runner)
        segment = in_strides(chains_at(np.ones((64, 4))), runner, target, STRIDE + 3, rng)[1]
    assert segment.states.z[:, 0].min() > 0.5 > segment.dead.z[:, 0].max()
    assert sorted(segment.dead_rows) == np.flatnonzero(segment.at_proposals == -np.inf).tolist()
    share, count = stats.norm.cdf(0.5, 0.6, 0.9), segment.at_states.size
    assert abs(len(segment.dead.z) / count - share) < 4 * (share * (1 - share) / count) ** 0.5


def test_they_are_for_long_runs_of_hamiltonian_chains_in_one_mode():
    chains = chains_at(np.zeros((64, 4)))
    others = chains._replace(kernel=mismc.PCN()), chains._replace(modes=2 * chains.modes)
    with running(normal, (), None, None, False) as runner:
        target = StandIn().target(runner)
        assert strides_pay(chains, target, 1000)
        assert not strides_pay(chains, target, 10)
        assert not any(strides_pay(own, target, 1000) for own in others)
