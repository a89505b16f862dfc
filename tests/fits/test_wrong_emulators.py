"""An emulator that is wrong, or that could hide a mode, costs solves and never truth."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_mismc as mismc
from numpyro_mismc.planning import giving_up, learning, on_emulator, pilot_chains
from numpyro_mismc.references.emulation import trainer
from tests.fits.decay import counted, decay, decay_model, decay_truth, means, solves_of, truth_of
from tests.support import assert_matches, fit, fit_quietly


def mirrored(x):
    """The sign of x[1] hardly shows, so there are two modes, of unequal mass."""
    return np.stack(
        [x[..., 0] + 0.3 * x[..., 1] ** 2, x[..., 1] ** 2 + 0.2 * x[..., 0] * x[..., 1]], -1
    )


def two_modes():
    x = numpyro.sample("x", dist.Normal().expand([2]))
    y = mismc.black_box(mirrored, 2, batched=True)(x)
    numpyro.sample("y", dist.Normal(y, 0.15), obs=np.array([1.0, 1.5]))


TWO_MODES = truth_of(mirrored, np.array([1.0, 1.5]), 0.15)
ONE_MODE = {"x[1]": 1.15, "log_evidence": TWO_MODES["log_evidence"][0] - 0.5}


def test_two_modes():
    assert_matches(result := fit(two_modes), TWO_MODES, unlike=ONE_MODE)
    assert solves_of(result) < 200


def poisoned(monkeypatch, change, when=lambda: True):
    """The regression learns from outputs that are wrong."""
    learn_box = trainer.learn_box

    def wrong(scale, cloud, solved, *rest):
        layer, own = next(iter(solved.items()))
        own = own._replace(outputs=own.outputs + when() * change(own.inputs))
        return learn_box(scale, cloud, solved | {layer: own}, *rest)

    monkeypatch.setattr(trainer, "learn_box", wrong)


@pytest.mark.parametrize("after", [0, 1], ids=["from the start", "later"])
def test_an_emulator_that_hides_a_mode_costs_solves_and_no_truth(after, monkeypatch):
    fits = iter(range(10**6))
    poisoned(monkeypatch, lambda x: 3 / (1 + np.exp(6 * x[:, 1:])), lambda: next(fits) >= after)
    monkeypatch.setattr(learning, "MOST_SOLVES", 0)
    result = fit(two_modes)
    assert_matches(result, TWO_MODES, unlike=ONE_MODE)
    assert "not used" in result["solves"].attrs["emulator"]


def test_a_biased_emulator_is_corrected_and_its_draws_are_not_used(monkeypatch):
    poisoned(monkeypatch, lambda x: 0.008)
    monkeypatch.setattr(on_emulator, "MOST_RELEARNINGS", 0)
    result = fit(decay_model, mismc.black_box(decay, 6, batched=True), np.inf, draws=2000)
    emulated = means(truth_of(lambda x: decay(x, np.inf) + 0.008))
    assert_matches(result, decay_truth(), unlike=emulated)
    assert solves_of(result) > 500  # each effective solve makes four draws at most
    assert result["posterior"].attrs["source"] == "solves"
    draws, truth = result["posterior"]["x"].values[..., 1], decay_truth()["x[1]"][0]
    assert abs(draws.mean() - truth) < 4 * draws.std() / 500**0.5 < abs(emulated["x[1]"] - truth)


def test_an_emulator_that_fresh_solves_find_wanting_is_learned_again(monkeypatch):
    frozen, freeze = [], on_emulator.OnEmulator.reference
    monkeypatch.setattr(
        on_emulator.OnEmulator, "reference", lambda s: frozen.append(1) or freeze(s)
    )
    poisoned(monkeypatch, lambda x: 0.012, lambda: not frozen)
    result = fit(decay_model, mismc.black_box(decay, 6), np.inf)
    assert_matches(result, decay_truth(), means(truth_of(lambda x: decay(x, np.inf) + 0.012)))
    assert len(frozen) == 2
    assert solves_of(result) < 200


def test_a_solver_too_rough_to_learn_goes_on_from_its_population(monkeypatch):
    def rough(x, level):
        return decay(x, level) + 0.5 * np.sin(1e5 * x.sum(axis=-1, keepdims=True) * np.arange(1, 7))

    class HandedOver(Exception):
        pass

    def hand_over(context, options, why, population=None):
        raise HandedOver(why, population)

    monkeypatch.setattr(learning, "MOST_SOLVES", 0)
    # Whether such noise passes for a hidden mode is luck. If it does not, weights are tried first.
    strays = pilot_chains.PilotChains.strays
    monkeypatch.setattr(pilot_chains.PilotChains, "strays", lambda *a: (*strays(*a)[:2], True))
    monkeypatch.setattr(on_emulator, "OnLevels", hand_over)
    # The bound is on learning. Catching up is the first of the stages on true solves.
    monkeypatch.setattr(giving_up, "caught_up", lambda target, stage, rng: stage)
    box, calls = counted(rough, 6)
    with pytest.raises(HandedOver, match=r"too rough|far from the truth") as caught:
        fit(decay_model, box, np.inf)
    assert caught.value.args[1].trail[-1].temperature > 0
    assert 200 <= calls.total() < 3000


def test_true_chains_that_run_out_of_solves_leave_the_emulators_answer(monkeypatch):
    def give_up(steps):
        return None if steps.stop else steps._given_up("the test says so")

    monkeypatch.setattr(on_emulator.OnEmulator, "search", give_up)
    monkeypatch.setattr(giving_up, "FEWEST_ALONE", 0)
    box, calls = counted(decay, 6)
    result = fit_quietly(decay_model, box, np.inf, max_solves=700)
    assert result["solves"].attrs["emulator"] == "uncorrected"
    assert 300 < calls.total() <= 700
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))


def test_a_mode_that_differs_in_one_of_many_inputs_is_found(monkeypatch):
    """The chains are kept from it until the search. No draw of the prior comes near it."""
    searched, stage = [], pilot_chains.PilotChains._stage

    def one_sided(chains, *settings):
        stage(chains, *settings)
        last = chains.trail[-1]
        if not searched and len(kept := np.flatnonzero(last.z[:, 0] < 0)):
            rows = np.resize(kept, len(last.z))
            chains.trail[-1] = last._replace(z=last.z[rows], log_likelihood=last[2][rows])

    def solver(x):
        return np.append(np.exp(-((x[0] - 0.2) ** 2)), np.sin(x[1:]) + 2 * x[1:])

    def model():
        outputs = mismc.black_box(solver, 5)(numpyro.sample("x", dist.Normal().expand([5])))
        numpyro.sample("y", dist.Normal(outputs, 0.02), obs=np.array([0.4, 1, -1, 2, 0]))

    search = learning.Learner.search
    monkeypatch.setattr(pilot_chains.PilotChains, "_stage", one_sided)
    monkeypatch.setattr(learning.Learner, "search", lambda own: searched.append(1) or search(own))
    x = np.linspace(-3, 3, 60_001)
    weights = np.exp(-(x**2) / 2 - ((np.exp(-((x - 0.2) ** 2)) - 0.4) / 0.02) ** 2 / 2)
    truth, one_mode = (np.average(x, weights=own) for own in (weights, weights * (x < 0)))
    assert_matches(fit(model, tol=0.05), {"x[0]": truth}, unlike={"x[0]": one_mode})
