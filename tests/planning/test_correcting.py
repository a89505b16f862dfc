"""The parts of a coarse level's correction."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_mismc as mismc
from numpyro_mismc.execution.session import running
from numpyro_mismc.model.correction import Correction
from numpyro_mismc.planning.start import rungs
from numpyro_mismc.planning.start.correcting import blank, learned, shifted_by, with_tilt
from tests.fits.test_corrected_chains import ERROR, offset


def learned_on(model, count):
    with running(model, (), None, None, False) as own:
        z = np.random.default_rng(0).standard_normal((count, own.problem.at((0,)).layout.size))
        truth = own.solve((1,), z).log_likelihood
        correction, left = learned(own, (0,), (1,), z, truth)
        corrected = own.corrected(correction)
        assert (corrected.solve((1,), z).log_likelihood == truth).all()
        return correction, left, truth - corrected.solve((0,), z).log_likelihood


def test_a_steady_error_of_the_outputs_becomes_a_shift():
    correction, left, gaps = learned_on(offset, 16)
    np.testing.assert_allclose(correction.shifts["y"], -0.75 * ERROR)
    assert not correction.slope.any()
    np.testing.assert_allclose([left, *gaps], 0, atol=1e-8)


@pytest.mark.parametrize("linear", [True, False])
def test_a_tilt_is_kept_only_if_it_holds_at_other_points(linear):
    def model():
        x = numpyro.sample("x", dist.Normal().expand([20]))
        error = 0.4 * x[0] if linear else jnp.sin(100 * x).sum()
        numpyro.factor("misfit", error * 4.0 ** -mismc.level("z"))

    correction, _, gaps = learned_on(model, 96)
    np.testing.assert_allclose(correction.slope, -0.3 * linear * np.eye(20)[0], atol=1e-9)
    assert not linear or np.abs(gaps).max() < 1e-3


def test_a_tilt_is_bounded():
    with running(offset, (), None, None, False) as own:
        correction = blank(own.problem, (0,))._replace(slope=np.ones(9))
    assert correction.tilt(np.full(9, 1e6), np) == pytest.approx(20)


def test_one_blow_up_of_the_solver_spoils_neither_shift_nor_tilt():
    z = np.random.default_rng(0).standard_normal((96, 3))
    errors, gaps = np.full((32, 2), 0.5), 0.3 * z[:, 0]
    errors[5], gaps[-1] = 1e200, -1e30
    plain = Correction((0,), {}, np.zeros(3), np.zeros(3), np.zeros(1))
    np.testing.assert_allclose(shifted_by(plain, {"y": errors}).shifts["y"], 0.5)
    np.testing.assert_allclose(with_tilt(plain, z, gaps).correction.slope, [0.3, 0, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("edge", "fall", "near"), [(9.0, 30.0, True), (1.5, 30.0, False), (-9.0, np.nan, False)]
)
def test_a_rung_that_drops_a_light_mode_or_fails_is_not_near(edge, fall, near):
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("misfit", mismc.level("z") * (0.5 * x - jnp.where(x > edge, fall, 0.0)))

    sample = rungs.Sample(np.random.default_rng(0).standard_normal((256, 1)), np.zeros(256), False)
    with running(model, (), None, None, False) as own:
        gap = rungs.gap_to(own, rungs.Rung((1,), (1,)), sample)
    assert gap == pytest.approx(0.5 if near else np.inf, abs=0.1)


def test_a_learned_correction_reuses_the_programs_of_a_blank_one():
    correction = learned_on(offset, 16)[0]
    with running(offset, (), None, None, False) as own:
        both = (own.problem.corrected(c) for c in (correction, blank(own.problem, (0,))))
        assert len({problem.at((0,)).program.key for problem in both}) == 1
