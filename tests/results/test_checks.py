"""Each diagnostic fires on a model made to trip it. Every other test checks for silence."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_mismc as mismc
from numpyro_mismc.results.checks import CHECKS
from tests.fits.test_awkward_likelihoods import walled
from tests.fits.test_awkward_models import diverging, oversized
from tests.support import Y, failed_checks, fit, fit_quietly, linear, reloaded

FIXED = mismc.RMISMC(raise_start=False)


def first_order_and_dear():
    level = mismc.level("z", cost_rate=2.5)
    numpyro.deterministic("phi", numpyro.sample("x", dist.Normal(1.0)) * (1 + 0.1 * 2.0**-level))


def cancelling():
    """The start level's evidence is e^6 times the continuum's, and differently shaped."""
    x = numpyro.sample("x", dist.Normal())
    numpyro.factor("f", 6 + jnp.sin(3 * x) if mismc.level("z", finest=1) == 0 else 0.0)


def spike():
    numpyro.deterministic("phi", jnp.exp(8 * numpyro.sample("x", dist.Normal())))


def second_order():
    factor = 1 + 4.0 ** -mismc.level("z", cost_rate=2)
    numpyro.deterministic("phi", numpyro.sample("x", dist.Normal(3.0)) * factor)


def hidden_mode():
    """A second mode, as heavy as the first, appears only beyond the start level's neighbours."""
    x = numpyro.sample("x", dist.Normal())
    second = dist.Normal(-1.0, 0.1).log_prob(x) if mismc.level("z", finest=3) == 3 else -jnp.inf
    shift = 0.01 * 2.0 ** -mismc.level("z")
    numpyro.factor("f", jnp.logaddexp(dist.Normal(1.0 + shift, 0.1).log_prob(x), second))


def twisted():
    """A non-centred hierarchy under data that pin down every group."""
    scale = numpyro.sample("scale", dist.HalfCauchy(5))
    effects = numpyro.sample("effects", dist.Normal().expand([8]))
    mean = numpyro.sample("mean", dist.Normal(0, 5))
    numpyro.sample("y", dist.Normal(mean + scale * effects, 0.3), obs=np.linspace(-5, 30, 8))


def many_modes():
    twisted()
    signs = numpyro.sample("signs", dist.Normal().expand([5]))
    numpyro.sample("squares", dist.Normal(signs**2, 0.05), obs=1.0)


def shifted_by_level():
    twisted()
    x = numpyro.sample("x", dist.Normal())
    numpyro.sample("moved", dist.Normal(x, 0.1), obs=0.4 * mismc.level("z", finest=1))
    numpyro.factor("gain", 6.0 * mismc.level("z"))


def undefined():
    numpyro.deterministic("phi", jnp.log(numpyro.sample("x", dist.Normal())))


def never_seen():
    numpyro.deterministic("phi", numpyro.sample("x", dist.Normal()) > 7)


def dear_levels():
    """Draws cannot afford the level that would make them right."""
    level = mismc.level("z", finest=1, cost_rate=22)
    numpyro.deterministic("phi", numpyro.sample("x", dist.Normal()) + level)


def plain():
    mismc.at_level(linear, z=2)(Y)


CASES = [
    ("variance_decay", diverging, {}),
    ("canonical_rate", first_order_and_dear, {}),
    ("memory", oversized, {"tol": {"phi": 1e-9}, "method": "smc", "max_time": 1e-3}),
    ("denominator", cancelling, {"num_particles": 200, "method": FIXED}),
    ("heavy_tails", spike, {"num_particles": 2000}),
    ("kernels", plain, {"kernel": mismc.RWM(step_size=1e4, moves=2)}),
    ("kernels", plain, {"kernel": mismc.NUTS(step_size=30.0, moves=2)}),
    ("failed_solves", lambda: walled(np.nan), {}),
    ("missed_mode", hidden_mode, {"tol": {"x": 1e-4}, "max_time": 2.0, "method": FIXED}),
    ("missed_mode", many_modes, {"num_particles": 500}),
    ("poor_reference", twisted, {"num_particles": 500, "method": "mlsmc"}),
    ("mixing", twisted, {"num_particles": 200}),
    ("overlap", shifted_by_level, {"num_particles": 2000, "method": FIXED}),
    ("unusable_quantities", undefined, {}),
    ("unusable_quantities", never_seen, {}),
    ("unmet_tolerance", plain, {"tol": 1e-9, "max_time": 0.01}),
    ("draws_disagree", dear_levels, {"draws": 1000, "method": FIXED}),
]


@pytest.mark.parametrize(("check", "model", "options"), CASES, ids=[case[0] for case in CASES])
def test_it_fires_and_is_stored(check, model, options, tmp_path, capsys, request):
    if check in ("mixing", "overlap"):  # these are of chains, which a linear field does not need
        request.getfixturevalue("no_integration")
    with pytest.warns(mismc.MISMCWarning) as caught:
        result = fit(model, **options)
    message = mismc.diagnose(reloaded(result, tmp_path))[check]
    assert message in [str(warning.message) for warning in caught]
    assert message in capsys.readouterr().out


def test_a_rare_index_is_named_when_it_is_drawn(monkeypatch):
    lucky = SimpleNamespace(random=lambda count: np.where(np.arange(count) == 7, 0.0, 0.99))
    monkeypatch.setattr("numpyro_mismc.estimators.rmismc.stream", lambda *_: lucky)
    result = fit_quietly(second_order, num_particles=300, method=FIXED)
    assert "rare_index" in failed_checks(result)
    assert result["increments"]["weight"].max() > 20


def test_every_check_has_a_case():
    apart = {"rare_index", "funnel", "lost_mass", "uncorrected"}  # just above, and under tests/fits
    assert {check.__name__ for check in CHECKS} <= {case[0] for case in CASES} | apart
