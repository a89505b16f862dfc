"""Whole fits on chains whose gradients serve as control variates."""

import shutil

import jax
import jax.numpy as jnp
import numpyro
import pytest

from numpyro_mismc.references.chains import reference
from numpyro_mismc.references.chains import sampler as chain_sampler
from numpyro_mismc.storage import records
from tests.fits.test_chains import COARSE, TRUTH, by_chains, hierarchy, hierarchy_truth
from tests.support import STORED, assert_matches, gain

pytestmark = pytest.mark.slow


def states(result):
    return int(result["increments"]["particles"].max())


@pytest.mark.parametrize("method", ["rmismc", "smc"])
def test_they_save_states_and_leave_the_answer_right(method, monkeypatch):
    result = by_chains(hierarchy, tol={"scale": 0.04}, method=method)
    assert_matches(result, TRUTH, unlike=COARSE)
    monkeypatch.setattr(reference, "with_control", lambda warmup, *_: warmup)
    assert states(by_chains(hierarchy, tol={"scale": 0.04}, method=method)) > 1.5 * states(result)


def test_a_factor_that_the_gradient_misses_is_not_lost(tmp_path):
    """The plain gradient as a control variate would pull the answer to that without that factor."""

    def model():
        numpyro.factor("hidden", 0.3 * jnp.log(jax.lax.stop_gradient(hierarchy())))

    result = by_chains(model, tol={"scale": 0.04}, checkpoint=tmp_path)
    assert records.read(tmp_path / "plan.npz").reference.chains.control
    assert_matches(result, hierarchy_truth(power=0.3), unlike={"scale": TRUTH["scale"]})
    assert_matches(result, hierarchy_truth(power=0.3), unlike=hierarchy_truth(gain(0), power=0.3))


def test_a_site_that_only_rounding_moves_does_not_turn_them_off(tmp_path):
    def model():
        numpyro.deterministic("total", jax.nn.softmax(hierarchy(0) * jnp.arange(9) / 50).sum())

    by_chains(model, checkpoint=tmp_path)
    assert records.read(tmp_path / "plan.npz").reference.chains.control


def test_a_checkpoint_stored_in_format_5_resumes_without_new_work(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / "checkpoint-5", tmp_path / "copy")
    assert records.read(folder / "plan.npz").reference.chains.control
    monkeypatch.setattr(chain_sampler, "advance", None)
    assert_matches(by_chains(hierarchy, checkpoint=folder), TRUTH, unlike=COARSE)
