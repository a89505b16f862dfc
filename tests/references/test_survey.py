"""The survey and the mixture that is cut from its points, against known masses."""

import numpy as np
import pytest
from scipy import stats

from models.support.peaks import spike_slab
from numpyro_mismc.execution.session import running
from numpyro_mismc.references.mixtures.splitting import split_mixture
from numpyro_mismc.references.mixtures.survey import Surveyor
from numpyro_mismc.results.tails import pareto_shape
from numpyro_mismc.smc.mixture import with_prior


def test_a_survey_finds_about_the_right_masses_under_a_prior_that_is_not_normal(rng):
    model, truth = spike_slab()
    with running(model, (), None, None, False) as runner:
        survey = Surveyor(runner, (), rng).survey(2**15, 4096, 3)
        x = runner.problem.sites((), survey.particles.z)[0]["x"]
    assert survey.log_evidence == pytest.approx(truth["log_evidence"][0], abs=0.05)
    assert (np.abs(x) > 0.01).mean() == pytest.approx(0.129, abs=0.02)  # 0.2 in the prior


def cut_up(z):
    """The components, and how many of the points lie nearest to each."""
    parts = split_mixture(z, np.ones(len(z)))
    return parts, np.bincount(with_prior(parts).nearest(z), minlength=len(parts))


def test_one_gaussian_is_left_whole(rng):
    z = rng.standard_normal((4000, 5)) @ rng.standard_normal((5, 5))
    assert len(split_mixture(z, np.ones(4000))) == 1


def test_forty_modes_and_a_light_one_get_their_masses(rng):
    centres, counts = 100 * rng.standard_normal((41, 3)), np.append(np.full(40, 200), 20)
    z = rng.permutation(np.repeat(centres, counts, axis=0) + rng.standard_normal((counts.sum(), 3)))
    parts, masses = cut_up(z)
    gaps = np.linalg.norm(np.array([part.mean for part in parts])[:, None] - centres, axis=-1)
    assert gaps.min(axis=1).max() < 3
    np.testing.assert_array_equal(np.bincount(gaps.argmin(axis=1), masses), counts)


def test_modes_that_differ_only_in_width_are_parted(rng):
    z = rng.standard_normal((4000, 2))
    z[::4, 1] *= 1e-3
    parts, masses = cut_up(rng.permutation(z))
    thin = np.array([part.scale.min() < 2e-3 for part in parts])
    assert masses[thin].sum() == pytest.approx(1000, abs=30)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 1.0])
def test_the_pareto_shape(shape, rng):
    excess = np.sort(stats.genpareto.rvs(shape, size=2500, random_state=rng))
    assert pareto_shape(excess) == pytest.approx(shape, abs=4 * (1 + shape) / 50)


def test_a_needle_on_the_flank_of_a_wide_mode_is_parted(rng):
    z = rng.standard_normal((4000, 1))
    z[::5] = 0.8 + 1e-5 * z[::5]
    parts, masses = cut_up(rng.permutation(z))
    assert masses[[part.scale[0] < 1e-4 for part in parts]].sum() == pytest.approx(800, abs=5)
