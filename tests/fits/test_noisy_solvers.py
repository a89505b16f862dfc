"""Stochastic simulators. Gaussian noise in their outputs adds to the data's, which gives truths."""

import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from tests.fits.decay import NOISE, decay, decay_model, decay_truth, means, solves_of, truth_of
from tests.support import Y, assert_matches, fit, fit_quietly, linear_truth

NOISY = truth_of(lambda x: decay(x, np.inf), noise=2**0.5 * NOISE)


def simulated(x, replicates_level=0, *, seed):
    noise = np.random.default_rng(seed).standard_normal((2**replicates_level, 6))
    return decay(x, np.inf) + NOISE * noise.mean(axis=0)


def test_noise_as_large_as_the_datas_is_integrated_over():
    solver = mismc.black_box(simulated, 6, stochastic=True)
    result = fit(decay_model, solver, 0, tol=0.1, draws=1000)
    assert_matches(result, NOISY, unlike=means(decay_truth()))
    assert solves_of(result) < 20_000
    assert list(result["posterior"].data_vars) == ["x", "last"]
    quiet = fit(decay_model, mismc.black_box(decay, 6), np.inf, tol=0.1)["estimates"]["x"][1]
    for sd in (result["estimates"]["x"][1], result["posterior"]["x"].std(("chain", "draw"))):
        np.testing.assert_allclose(sd / quiet.values, 2**0.5, rtol=0.15)


def test_replicates_as_a_level_give_the_mean_output():
    solver = mismc.black_box(simulated, 6, stochastic=True)
    assert_matches(fit(decay_model, solver, tol=0.1), decay_truth(), unlike=means(NOISY))


def test_a_budget_too_small_for_weights_gives_a_finite_bias():
    solver = mismc.black_box(simulated, 6, stochastic=True)
    result = fit_quietly(decay_model, solver, 0, max_solves=150)
    assert_matches(result, NOISY, unlike={"x[0]": 0.0})
    assert (mismc.summary(result, "x").eval("bias / sd") < 1).all()


def test_an_uncorrected_answers_draws_and_probabilities_allow_for_the_noise():
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(solver({"x": x}), 0.2), obs=1.0)

    solver = mismc.black_box(jitter, (), stochastic=True)
    result = fit_quietly(model, max_solves=120, draws=1000, exceedance={"x": 0.0})
    law = stats.norm(1 / 2.04, (1.04 / 2.04) ** 0.5)
    assert result["solves"].attrs["emulator"] == "uncorrected"
    assert_matches(result, {"x": law.mean(), "P(x > 0)": law.sf(0)})
    # Two dozen solves give the noise's sd to 15%, and the emulator alone has an sd of 0.2.
    assert result["posterior"]["x"].std().item() == pytest.approx(law.std(), rel=0.6)


def pair(solver):
    """Two calls, whose noises must be independent. The readings then have a variance of 2."""
    x = numpyro.sample("x", dist.Normal())
    for k in range(2):
        numpyro.sample(f"y{k}", dist.Normal(solver({"x": x})), obs=1.0 + k)


def jitter(parameters, *, seed):
    assert type(seed) is int
    return parameters["x"] + np.random.default_rng(seed).standard_normal()


@pytest.mark.parametrize(("ignores", "emulate"), [(False, False), (True, True)])
def test_each_call_has_its_own_noise(ignores, emulate):
    own = iter(range(10**7))
    solver = (lambda p, seed: jitter(p, seed=next(own))) if ignores else jitter
    result = fit_quietly(
        pair, mismc.black_box(solver, (), stochastic=True), tol=0.05, emulate=emulate
    )
    truth = linear_truth(np.array([1.0, 2.0]) / 2**0.5, 2**-0.5)
    truth["log_evidence"] -= np.log(2)
    assert_matches(result, truth, unlike=linear_truth(np.array([1.0, 2.0])))


def test_a_program_gets_its_seed_and_the_store_keeps_it(tmp_path):
    solve = mismc.external_program(
        [sys.executable, "-c", "open('out', 'w').write(open('in').read())"],
        (),
        write=lambda folder, x, seed: (folder / "in").write_text(str(seed)),
        read=lambda folder: float((folder / "out").read_text()),
        outputs="out",
        stochastic=True,
        store=tmp_path / "solves.db",
    )
    seeds = [float(solve(1.0)) for _ in range(2)]
    assert [own["<seed>"] for own in mismc.read_solves(tmp_path / "solves.db")["inputs"]] == seeds


def test_what_cannot_be_seeded_is_refused(tmp_path):
    def mapped():
        x = numpyro.sample("x", dist.Normal().expand([3]))
        solver = mismc.black_box(lambda x, seed: x, (), stochastic=True)
        numpyro.sample("y", dist.Normal(jax.vmap(solver)(x)), obs=Y)

    def unseeded(p, seed=None):
        return jitter(p, seed=next(own))

    own = iter(range(100))
    with pytest.raises(mismc.MISMCError, match="seed of its own"):
        fit(mapped)
    with pytest.raises(mismc.MISMCError, match="stochastic=True"):
        fit(pair, mismc.black_box(unseeded, ()))
    with pytest.raises(mismc.MISMCError, match="same input and `seed`"):
        fit(pair, mismc.black_box(unseeded, (), stochastic=True, store=tmp_path / "solves.db"))
    with pytest.raises(mismc.MISMCError, match="takes no `vjp`"):
        mismc.black_box(jitter, (), vjp=jitter, stochastic=True)


def test_noise_that_dwarfs_the_datas_is_still_weighted():
    """The weights have a variance of about a hundred, whatever the proposal."""

    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.sample("y", dist.Normal(solver({"x": x}), 0.03), obs=2.5)

    solver = mismc.black_box(jitter, (), stochastic=True)
    result = fit_quietly(model, tol=0.1, max_solves=8000)
    assert result["solves"].attrs["emulator"] == "used"
    assert_matches(result, {"x": 2.5 / 2.0009}, unlike={"x": 2.5})
