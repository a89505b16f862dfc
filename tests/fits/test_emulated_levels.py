"""Black boxes on the whole lattice: errors of several orders, walls, growing inputs, any method."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_mismc as mismc
from tests.fits.decay import decay, decay_model, decay_truth, means, solves_of
from tests.support import assert_matches, fit, quadrature

GRID = np.linspace(-6, 6, 600_001)


def on_a_line(solver, log_likelihood, directions=(), **options):
    """Fit one input and one output. The solver takes a step for each direction, 0 in the limit."""

    def model():
        x = numpyro.sample("x", dist.Normal())
        box = mismc.black_box(lambda x, *levels: solver(x, *(2.0**-k for k in levels)), ())
        numpyro.factor("y", log_likelihood(box(x, *map(mismc.level, directions))))

    def truth(step):
        logs = np.asarray(log_likelihood(solver(GRID, *[step] * len(directions))), float)
        return quadrature(GRID, stats.norm.pdf(GRID) * np.exp(logs), x=GRID)

    result = fit(model, spot_check=0, **options)
    assert_matches(result, {k: (v, 1e-4) for k, v in truth(0.0).items()}, unlike=truth(1.0))
    return result


def near(reading):
    return lambda g: -0.5 * ((g - reading) / 0.1) ** 2


@pytest.mark.parametrize(
    "error",
    [lambda h: -0.07 * h + 0.05 * h**2 + 0.08 * h**3, lambda h: -0.05 * h**0.5 + 0.08 * h**2],
    ids=["three orders", "order one half"],
)
def test_several_orders_that_cancel_at_first(error):
    assert solves_of(on_a_line(lambda x, h: x + error(h), near(0.5), ["mesh"])) < 400


def test_two_directions_leave_the_diagonal_and_their_rates_are_measured():
    def solver(x, dt, h):
        return np.exp(x / 2) * (1 - 0.1 * dt + 0.05 * dt**2) * (1 + 0.2 * h**2 - 0.1 * h**4)

    result = on_a_line(solver, near(1.3), ["time", "space"])
    time, space = (table := result["increments"])["level"].values.T
    assert (time != space).any()
    assert table["extrapolation"].values.tolist() == pytest.approx([1, 1 / 3])
    assert table["variance_rate"][0] < 6 < table["variance_rate"][1]  # 4 and 8, from what is left


def test_a_bounded_likelihood_whose_walls_move_with_the_level():
    def solver(x, h):
        return x + 0.5 * h * np.cos(3 * x) + 0.4 * h**2

    result = on_a_line(solver, lambda g: jnp.where(abs(g - 0.6) < 0.1, 0.0, -jnp.inf), ["mesh"])
    assert solves_of(result) < 2000


def test_inputs_that_grow_with_the_level():
    def weights(size):
        return 1 / np.arange(1, size + 1) ** 2

    def model():
        modes = numpyro.sample("modes", dist.Normal().expand([2 ** mismc.level("modes")]))
        numpyro.deterministic("first", modes[0])
        total = mismc.black_box(lambda modes: weights(len(modes)) @ modes, ())(modes)
        numpyro.sample("y", dist.Normal(total, 0.3), obs=1.5)

    def truth(size):
        variance = weights(size) @ weights(size) + 0.3**2
        return {"first": 1.5 / variance, "log_evidence": stats.norm.logpdf(1.5, 0, variance**0.5)}

    assert_matches(result := fit(model, tol=0.04, spot_check=0), truth(10**4), unlike=truth(1))
    assert solves_of(result) < 2000


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mismc"},
        {"method": "smc"},
        {"method": "umimc"},
        {"method": mismc.RMISMC(allocation="multinomial")},
        {"kernel": "pcn"},
        {"num_particles": 100},
    ],
    ids=str,
)
def test_other_methods_and_kernels_use_the_emulator(options):
    result = fit(decay_model, mismc.black_box(decay, 6), spot_check=0, **options)
    assert_matches(result, decay_truth(), unlike=means(decay_truth(0)))
    assert solves_of(result) < 5000
