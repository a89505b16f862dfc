"""Solvers whose outputs are masked, complex, marked by a sentinel, or a misfit alone."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from numpyro_mismc.planning import freezing, on_emulator, pilot_chains
from tests.fits.decay import solves_of
from tests.fits.one_input import GRID, aliased, dry_well, problem
from tests.support import assert_matches, fit, fit_quietly, quadrature

FREQUENCIES = np.array([0.5, 1.0, 2.0])


def test_a_masked_output_is_a_failed_solve():
    model, truth = problem(lambda x: np.ma.masked_greater([np.sinh(x)], 0.9), 0.5, 0.3)
    unmasked = problem(lambda x: np.array([np.sinh(x)]), 0.5, 0.3)[1]
    assert_matches(fit_quietly(model), truth, unlike=unmasked)


def test_a_dict_with_a_complex_part():
    def response(x):
        return {"gain": np.exp(1j * np.multiply.outer(x, FREQUENCIES)), "size": x}

    box = mismc.black_box(response, {"gain": 3, "size": ()})

    def model():
        phases = box(numpyro.sample("x", dist.Normal()))["gain"].imag
        numpyro.sample("y", dist.Normal(phases, 0.2), obs=np.sin(0.4 * FREQUENCIES))

    logs = stats.norm.logpdf(np.sin(0.4 * FREQUENCIES), response(GRID)["gain"].imag, 0.2).sum(1)
    truth = quadrature(GRID, stats.norm.pdf(GRID) * np.exp(logs), x=GRID)
    assert_matches(fit(model), truth, unlike={"x": 0.0})


@pytest.mark.parametrize("kind", ["vjp", "jacobian"])
def test_the_derivative_of_a_complex_output_follows_jax(kind):
    def slope(x):
        return 1j * FREQUENCIES * np.exp(1j * FREQUENCIES * x)

    given = {"vjp": lambda x, cotangent: cotangent @ slope(x), "jacobian": slope}
    box = mismc.black_box(lambda x: np.exp(1j * FREQUENCIES * x), 3, **{kind: given[kind]})
    assert jnp.iscomplexobj(box(0.3))
    expected = jax.grad(lambda x: ((2 + 1j) * jnp.exp(1j * FREQUENCIES * x)).real.sum())(0.3)
    found = jax.grad(lambda x: ((2 + 1j) * box(x)).real.sum())(0.3)
    assert float(found) == pytest.approx(float(expected), 1e-5)


def test_complex_inputs_and_complex_likelihoods_are_refused():
    with pytest.raises(mismc.MISMCError, match="takes real numbers"):
        mismc.black_box(abs, ())(1j)
    with pytest.raises(mismc.MISMCError, match="'y' is complex"):
        fit(lambda: numpyro.factor("y", 1j * numpyro.sample("x", dist.Normal())))


@pytest.mark.parametrize("mark", [-999.0, 1e20])
def test_a_sentinel_costs_about_as_many_solves_as_nan(mark):
    model, truth = dry_well(mark)
    result = fit(model)
    assert_matches(result, truth, unlike={"x": 0.35})  # which the second well alone would give
    assert solves_of(result) < 200


def test_a_solver_that_gives_only_its_chi_square():
    def chi_square(x):
        return ((np.exp(np.multiply.outer(x, FREQUENCIES)) - [1.2, 1.5, 2.2]) ** 2).sum(-1) / 0.01

    box = mismc.black_box(chi_square, ())
    result = fit(lambda: numpyro.factor("y", -box(numpyro.sample("x", dist.Normal())) / 2))
    truth = quadrature(GRID, stats.norm.pdf(GRID) * np.exp(-chi_square(GRID) / 2), x=GRID)
    assert_matches(result, truth, unlike={"x": 0.0})
    assert solves_of(result) < 300


def test_light_modes_behind_a_black_box():
    model, truth = aliased()
    assert_matches(fit(model), truth, unlike={"x": -0.7})  # the heaviest mode alone


@pytest.mark.parametrize("seed", range(4))
def test_a_far_mode_with_a_thousandth_of_the_mass(seed, monkeypatch):
    """The chains may leave it by chance, and here are made to. Their trail still shows it."""

    def one_sided(learner, *rest):
        chains = learner.chains
        chains.trail[-1] = chains.trail[-1]._replace(z=np.abs(chains.trail[-1].z))
        chains.cloud = chains.cloud[chains.cloud[:, 0] > 0]
        return freezing.frozen(learner, *rest)

    monkeypatch.setattr(on_emulator, "frozen", one_sided)

    def solver(x):
        return np.array([x**2, 0.076 * x])

    model, truth = problem(solver, [2.25, 0.114], 0.06)
    density = stats.norm.pdf(GRID) * stats.norm.pdf([2.25, 0.114], solver(GRID).T, 0.06).prod(1)
    truth[nearer := "P(x > 0)"] = density[GRID > 0].sum() / density.sum()
    result = fit(model, rng_key=seed, exceedance={"x": 0})
    assert_matches(result, truth, unlike={nearer: 1.0})


def test_a_peak_that_the_emulator_only_extrapolates_is_no_light_mode(monkeypatch):
    def to_nowhere(target, stage, z, rng):
        return np.full((8, 1), 300.0)

    monkeypatch.setattr(pilot_chains, "NEGLIGIBLE", np.inf)  # so that no height rules it out
    monkeypatch.setattr(pilot_chains, "descended", to_nowhere)
    found, light_modes = [], freezing.light_modes

    def noted(*arguments):
        found.append(light_modes(*arguments))
        return found[-1]

    monkeypatch.setattr(freezing, "light_modes", noted)
    fit(problem(lambda x: np.array([np.sin(x) + x]), 0.5, 0.05)[0])
    assert [len(points) for points in found] == [0]


@pytest.mark.parametrize("seed", range(4))
def test_a_second_region_that_a_narrow_dip_brings_within_a_constraint(seed):
    def solver(x):
        return np.array([np.sinh(x), 0.2 - x - 1.5 / np.cosh((x + 0.4) / 0.05)])

    def model():
        reading, stress = mismc.black_box(solver, 2)(numpyro.sample("x", dist.Normal()))
        numpyro.sample("y", dist.Normal(reading, 0.6), obs=-0.1)
        numpyro.factor("holds", jnp.where(stress < 0, 0.0, -jnp.inf))

    reading, stress = solver(GRID)
    density = stats.norm.pdf(GRID) * stats.norm.pdf(-0.1, reading, 0.6) * (stress < 0)
    first = quadrature(GRID, density * (GRID > 0), x=GRID)
    assert_matches(fit(model, rng_key=seed), quadrature(GRID, density, x=GRID), unlike=first)


def test_subjects_under_vmap_share_one_emulator():
    box, y = mismc.black_box(np.sinh, ()), np.linspace(-1, 2, 8)

    def model():
        x = numpyro.sample("x", dist.Normal().expand([8]))
        numpyro.sample("y", dist.Normal(jax.vmap(box)(x), 0.2), obs=y)

    densities = stats.norm.pdf(GRID) * stats.norm.pdf(y[:, None], np.sinh(GRID), 0.2)
    each = [quadrature(GRID, own, x=GRID) for own in densities]
    truth = {f"x[{k}]": own["x"] for k, own in enumerate(each)}
    result = fit(model)
    truth["log_evidence"] = sum(own["log_evidence"] for own in each)
    assert_matches(result, truth, unlike={"x[7]": np.arcsinh(2)})
    assert solves_of(result) < 8 * 100
