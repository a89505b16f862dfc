"""An emulator's layers, Richardson's rule across them, and the remainder beyond the last level."""

from types import SimpleNamespace

import numpy as np
import pytest

from numpyro_mismc.convergence.rates import remainder
from numpyro_mismc.emulator.box import Solved
from numpyro_mismc.emulator.scales import OutputScale
from numpyro_mismc.model.extrapolation import Extrapolation
from numpyro_mismc.model.layout import Layout
from numpyro_mismc.planning.emulated_levels import layers_of
from numpyro_mismc.planning.extrapolating import ratio_of, steps_between
from numpyro_mismc.references.emulation.emulated import Emulated
from numpyro_mismc.smc.island_stats import Groups

AS_THEY_ARE = OutputScale(np.zeros(1, bool), np.zeros(1), np.ones(1), None, None)
CROSSED = Extrapolation((0, 0), (1.0, 1 / 3), (), crossed=True)


def solver(time, space):
    """Of first order in time and second in space. Its limit is 1."""
    return (1 + 0.3 * 2.0**-time) * (1 - 0.4 * 4.0**-space)


def emulated(start, top, rule):
    """With layers that are learned without error, and their values."""
    layers = layers_of((0, 0), start, top)
    outputs = (np.reshape([solver(*level) for level in own], (-1, 1, 1)) for own in layers)
    values = np.ravel([Solved(None, own, None).values(AS_THEY_ARE) for own in outputs])
    return Emulated(None, (SimpleNamespace(layers=dict.fromkeys(layers)),), rule), values


@pytest.mark.parametrize("level", [(0, 0), (0, 1), (2, 0), (2, 1), (4, 1), (2, 3)])
def test_the_layers_add_up_to_every_level_that_they_have_learned(level):
    own, values = emulated((2, 1), (4, 3), CROSSED)
    assert own.plain_weights(level) @ values == pytest.approx(solver(*level), abs=1e-14)


def test_beyond_the_last_layer_the_steps_shrink_by_the_rules_ratio():
    own, values = emulated((1, 1), (3, 2), CROSSED)
    for level in ((6, 1), (1, 5)):
        assert own.plain_weights(level) @ values == pytest.approx(solver(*level), abs=1e-14)
    own, _ = emulated((2, 1), (2, 2), CROSSED)
    assert own.plain_weights((5, 2))[-1] == 1  # the last layer refines the other direction


@pytest.mark.parametrize(("crossed", "left"), [(True, 0.0), (False, 0.3 * 0.4 / 8)])
def test_only_the_crossed_rule_removes_the_product_of_two_errors(crossed, left):
    fine, rule = solver(1, 1), CROSSED._replace(crossed=crossed)
    value = fine + sum(c * (fine - solver(*level)) for c, level in rule.coarser((1, 1)))
    assert value - 1 == pytest.approx(left, abs=1e-14)


@pytest.mark.parametrize(("ratio", "found"), [(0.5**0.5,) * 2, (0.27, 0.25), (0.36, 0), (-0.5, 0)])
def test_only_the_ratio_of_a_usual_order_is_extrapolated(ratio, found, rng):
    first = rng.standard_normal((16, 3))
    assert ratio_of([steps_between(first, ratio * first)]) == pytest.approx(found)
    assert ratio_of([steps_between(first, ratio * rng.standard_normal((16, 3)))]) == 0


def remainder_after(errors):
    steps = [SimpleNamespace(columns=np.array([v]), noise=np.zeros(1)) for v in np.diff(errors)]
    return remainder(steps, Groups(Layout({}))).item()


@pytest.mark.parametrize("order", [0.5, 1, 2, 3])
def test_the_remainder_of_one_order_is_exact(order):
    errors = 2.0 ** (-order * np.arange(4))
    assert remainder_after(errors) == pytest.approx(errors[-1])


@pytest.mark.parametrize(
    "terms",
    [
        {1: -0.066, 2: 0.046, 3: 0.083},
        {0.5: -0.053, 2: 0.082},
        {0.5: 0.02, 2: 0.12, 3: 0.17},
        {1: 1.0, 2: -8 / 3},  # which cancel between levels 2 and 3
    ],
    ids=str,
)
def test_the_remainder_of_several_orders_is_near_the_error_or_above_it(terms):
    errors = sum(size * 2.0 ** (-order * np.arange(6)) for order, size in terms.items())
    for top, most in ((3, 36), (4, 12), (5, 12)):
        assert 0.6 < remainder_after(errors[: top + 1]) / abs(errors[top]) < most
