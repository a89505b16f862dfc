"""The parts of the chain route, each against a known value."""

from types import SimpleNamespace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from numpyro_mismc.execution.session import running
from numpyro_mismc.model.gaussian import along_axes, diagonal
from numpyro_mismc.model.rescaling import straightened
from numpyro_mismc.references.chains.bridge import solve_bridge
from numpyro_mismc.references.chains.modes import Trial, explains, group_chains, outweighs
from numpyro_mismc.references.chains.moves import CHAINS, Chains, Mode, advance
from numpyro_mismc.references.chains.sampler import chosen_states
from numpyro_mismc.references.chains.warmup import (
    autocorrelation_time,
    balanced,
    unreached_scale,
    window,
)
from numpyro_mismc.references.population import StandIn
from numpyro_mismc.references.sampler import Request
from numpyro_mismc.smc.annealing import survivors, without_stragglers
from numpyro_mismc.smc.geometry import gain_from_length
from numpyro_mismc.smc.kernels.hmc import HMC
from numpyro_mismc.smc.mixture import with_prior
from numpyro_mismc.smc.straightening import fit_rescaling
from numpyro_mismc.smc.target import Particles
from tests.model.test_rescaling import layer


def funnel_gradient(z):
    """Of h ~ N(0, 1) and the other columns ~ N(0, exp(h)^2)."""
    h, u = z[:, :1], z[:, 1:] * np.exp(-z[:, :1])
    return np.hstack([(u**2 - 1).sum(axis=1, keepdims=True) - h, -u * np.exp(-h)])


def test_the_rescaling_of_a_funnel_is_found_and_a_gaussian_needs_none(rng):
    h, u = rng.standard_normal((500, 1)), rng.standard_normal((500, 9))
    z = np.hstack([h, np.exp(h) * u])
    (found,) = fit_rescaling(z, funnel_gradient(z), [3, 0], funnel_gradient)
    np.testing.assert_allclose(found.rate, [0, *[1] * 9], atol=1e-5)
    assert fit_rescaling(u, -u, [0, 1], np.negative) == ()


def test_a_rescaling_learned_at_the_mouth_of_a_turned_funnel_holds_in_its_neck(rng):
    """Only five oblique directions of twenty narrow with h."""
    turn = np.eye(21)
    turn[1:, 1:] = np.linalg.qr(rng.standard_normal((20, 20)))[0]

    def gradient(z):
        y = z @ turn
        return np.hstack([funnel_gradient(y[:, :6]), -y[:, 6:]]) @ turn.T

    def draws(middle):
        y = rng.standard_normal((500, 21))
        y[:, 0] = middle + 0.5 * y[:, 0]
        y[:, 1:6] *= np.exp(y[:, :1])
        return y @ turn.T

    mouth, neck = draws(-1.0), draws(-8.0)
    layers = fit_rescaling(mouth, gradient(mouth), [0], gradient)
    spreads = [np.linalg.svdvals(straightened(layers, z)[0][:, 1:]) for z in (mouth, neck)]
    np.testing.assert_allclose(spreads[1], spreads[0], rtol=0.2)


@pytest.mark.parametrize(("lowest", "expected"), [(-np.inf, None), (-1.0, 0)])
def test_chains_that_stop_short_of_the_neck_are_noticed(lowest, expected, rng):
    h = stats.truncnorm(lowest, np.inf).rvs((48 * CHAINS, 1), rng)
    z = np.hstack([h, np.exp(h) * rng.standard_normal((len(h), 9))])
    states = Particles(z, None, None, None, None, funnel_gradient(z))
    rescaling = fit_rescaling(z, states.gradient, [0], funnel_gradient)
    assert unreached_scale(rescaling, states, CHAINS) == expected


@pytest.mark.parametrize("proposals", [1, 8])
def test_the_bridge_finds_a_known_constant(proposals, rng):
    def log_ratio(x):
        return 7.0 + stats.norm.logpdf(x, 1.0, 0.5) - stats.norm.logpdf(x)

    draws, states = rng.standard_normal((4000, proposals)), rng.normal(1.0, 0.5, 4000)
    log_evidence, overlap = solve_bridge(log_ratio(draws), log_ratio(states))
    assert abs(log_evidence - 7) < 4 / np.sqrt(4000 * overlap) < 0.15


def test_a_bridge_to_states_out_of_the_proposals_range_has_no_overlap():
    assert solve_bridge(np.zeros((4, 1)), np.full(4, 1e300)) == pytest.approx((0.0, 0.0))


def test_the_autocorrelation_time_of_an_autoregression(rng):
    values = [rng.standard_normal((2000, 1))]
    for _ in range(299):
        values.append(0.6 * values[-1] + 0.8 * rng.standard_normal((2000, 1)))
    assert autocorrelation_time(np.array(values))[0] == pytest.approx(4, rel=4 * (2 / 2000) ** 0.5)


@pytest.mark.parametrize(("turn", "longer"), [(0.5, True), (3.6, False)])
def test_trajectories_on_a_gaussian_lengthen_until_they_turn_back(turn, longer, rng):
    x, v = rng.standard_normal((2, 4000, 1))
    end, speed = x * np.cos(turn) + v * np.sin(turn), v * np.cos(turn) - x * np.sin(turn)
    assert (gain_from_length(np.stack([x, end - x, turn * speed], axis=1)) > 1) == longer


def test_a_narrow_mode_is_told_from_a_broad_one_beside_it(rng):
    normals, scale = rng.standard_normal((4, 60, 3)), np.where(np.arange(60) < 10, 0.02, 1.0)
    points = normals * scale[:, None] + 2.5 * (scale < 1)[:, None]
    groups = group_chains(points, -normals / scale[:, None])
    assert list(range(10)) in [rows.tolist() for rows in groups]
    assert max(map(len, groups)) > 45


@pytest.mark.parametrize(
    ("height", "weighed", "expected"),
    [(0.0, False, False), (-50.0, False, True), (0.0, True, True)],
)
def test_a_low_bridge_rules_a_mode_out_only_once_it_is_weighed(height, weighed, expected):
    def mode(log_evidence, height, weighed):
        states = Particles(np.zeros((4, 30)), np.zeros(4), np.zeros(4), np.full(4, height), None)
        return Trial(SimpleNamespace(states=states, log_evidence=log_evidence), weighed)

    assert outweighs(mode(0.0, 0.0, True), mode(-300.0, height, weighed)) == expected


@pytest.mark.parametrize(("centre", "expected"), [(0.0, True), (6.0, False)])
def test_a_proposal_that_misses_a_tail_of_its_own_mode_explains_no_other(centre, expected, rng):
    """A fifth of the mode lies on a plateau, where its weights are as heavy as a second mode's."""

    def particles(z):
        heights = stats.norm.logpdf(np.minimum(np.abs(z[:, 0]), 2.0))
        return Particles(z, 0 * heights, 0 * heights, heights, None)

    unit = diagonal(np.zeros(1), np.ones(1))
    own = np.vstack([rng.standard_normal((400, 1)), -rng.uniform(2, 12, (100, 1))])
    chains = Chains(HMC(), (Mode(unit, (), 0.5, 4),), own)
    mode = SimpleNamespace(chains=chains, states=particles(own))
    assert explains(mode, particles(centre + 0.1 * rng.standard_normal((8, 1)))) == expected


def test_stragglers_give_way_but_a_low_mode_that_may_be_wide_does_not():
    heights, z = np.array([0, -1, -40, 0, -12, -np.inf, -1, *[0] * 9]), np.zeros((16, 4))
    kept = without_stragglers(Particles(z, z[:, 0], z[:, 0], heights, None))
    assert kept.log_likelihood.tolist() == [0, -1, 0, 0, -12, -1, -1, *[0] * 9]


def test_the_mouth_of_a_funnel_holds_no_stragglers(rng):
    z = rng.standard_normal((256, 50))
    heights = -50 * z[:, 0]  # of 50 latents whose log scale is the first
    kept = without_stragglers(Particles(z, 0 * heights, 0 * heights, heights, None))
    np.testing.assert_array_equal(kept.z, z)


def test_only_chains_far_behind_lose_weight():
    weights = np.exp(survivors(np.array([0.0, -1.0, -2.0, -100.0, -np.inf]), 4, 0.5, 1.0))
    assert weights.tolist() == pytest.approx([1, 1, 1, 0, 0], abs=1e-12)


@pytest.mark.parametrize("kernel", [HMC(), mismc.PCN(), mismc.RWM()], ids=lambda k: k.name)
def test_moves_keep_the_posterior_under_ill_fitting_modes(kernel, rng):
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal().expand([4])), 1), obs=2.0)

    bent = (layer(rng),) if kernel.name == "hmc" else ()
    metrics = [diagonal(np.full(4, mean), np.full(4, sd)) for mean, sd in ((0.5, 0.5), (1.5, 1.0))]
    modes = tuple(Mode(metric, bent, 0.5, 3, 0.5) for metric in metrics)
    with running(model, (), None, None, False) as runner:
        chains = Chains(kernel, modes, rng.normal(1.0, 0.5**0.5, (4096, 4)))
        moved, segment = advance(chains, StandIn().target(runner), 12, rng)
    assert (moved.z != chains.z).mean() > 0.95
    assert (np.abs(moved.z.mean(axis=0) - 1) < 4 * (0.5 / 4096) ** 0.5).all()
    assert (np.abs(moved.z.var(axis=0) - 0.5) < 4 * 0.5 * (2 / 4096) ** 0.5).all()
    log_evidence, overlap = solve_bridge(segment.at_proposals[-1], segment.at_states[-1])
    assert abs(log_evidence - 4 * stats.norm.logpdf(2, 0, 2**0.5)) < 4 / np.sqrt(4096 * overlap)


@pytest.mark.parametrize(("done", "wanted"), [(0, 8), (8, 200), (100, 100), (64, 64 + 13 * CHAINS)])
def test_an_order_gets_its_islands_however_the_round_is_cut(done, wanted):
    request = Request(None, None, wanted, 1.0, done)
    whole = chosen_states(request, 13, 0, 13)
    parts = [chosen_states(request, 13, *cut) + cut[0] * CHAINS for cut in ((0, 5), (5, 1), (6, 7))]
    np.testing.assert_array_equal(np.concatenate(parts), whole)
    np.testing.assert_array_equal(whole % CHAINS, np.arange(done, wanted) % CHAINS)
    assert len(set(whole)) == wanted - done


def test_jumps_by_a_second_mixture_keep_the_posterior_and_its_evidence(rng):
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 1.0), obs=2.0)

    with running(model, (), None, None, False) as runner:
        poor = diagonal(np.array([-1.0]), np.array([0.5]))
        parts = [along_axes(np.array([mean]), np.eye(1), np.array([0.6])) for mean in (0.5, 2.0)]
        chains = Chains(HMC(), (Mode(poor, (), 1e-3, 1),), np.ones((CHAINS, 1)))
        chains = chains._replace(jumps=with_prior(parts, np.array([0.7, 0.3])))
        segment = advance(chains, StandIn().target(runner), 200, rng)[1]
    x = segment.states.z.reshape(-1, CHAINS)[10:]
    for values, truth in ((x, 1.0), ((x - 1) ** 2, 0.5)):
        assert abs(values.mean() - truth) < 4 * values.mean(axis=0).std() / CHAINS**0.5 < 0.08
    log_evidence, overlap = solve_bridge(segment.at_proposals, segment.at_states)
    assert abs(log_evidence - stats.norm.logpdf(2, 0, 2**0.5)) < 4 / (x.size * overlap) ** 0.5


def test_the_bridge_gets_more_proposals_only_where_its_overlap_is_poor(rng):
    def model():  # the data bound each latent on one side
        x = numpyro.sample("x", dist.Normal().expand([100]))
        numpyro.sample("y", dist.Bernoulli(logits=8 * x), obs=1)

    metric = diagonal(np.ones(100), np.full(100, 0.5))
    chains = Chains(HMC(), (Mode(metric, (), 0.2, 8),), rng.random((CHAINS, 100)))
    with running(model, (), None, None, False) as runner:
        target = StandIn().target(runner)
        warm = window(window(chains, target, 24, rng).chains, target, 48, rng)
        better = window(balanced(warm), target, 24, rng)
    assert balanced(warm._replace(overlap=0.5)).proposals == 1 < better.chains.proposals
    assert better.overlap > 1.5 * warm.overlap
