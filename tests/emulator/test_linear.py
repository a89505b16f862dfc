"""Ridge regression on very many inputs."""

import numpy as np
import pytest

from numpyro_mismc.emulator.box import Solved
from numpyro_mismc.emulator.linear import learn_wide_box, most_solves, ridge
from numpyro_mismc.emulator.scales import input_scale, spanned


def walks(rng, count, size=400):
    return np.cumsum(rng.standard_normal((count, size)), axis=1) / size**0.5


@pytest.mark.parametrize("count", [100, 600], ids=["fewer than the inputs", "more"])
def test_the_left_out_errors_are_those_of_new_points(count, rng):
    x, new = walks(rng, count), walks(rng, 2000)

    def values(x):
        return np.column_stack([x.mean(axis=1) + 0.1 * x[:, 100] ** 2, x[:, 200] + 5])

    fit = ridge(x, values(x), np.ones(count))
    true = np.mean((fit.regression(new) - values(new)) ** 2, axis=0)
    assert fit.mean_square[0] == pytest.approx(true[0], rel=4 * (14 / count) ** 0.5)
    assert true[0] < 0.02 * values(new)[:, 0].var()
    assert true[1] < (0.02 if count < 400 else 1e-8)


def test_one_jacobian_gives_the_slopes_of_logged_inputs(rng):
    slope, x, new = rng.standard_normal(400) / 20, *np.exp(rng.standard_normal((2, 520, 400)))

    def solve(x):
        return (np.log(x) @ slope)[..., None]

    scale, few = input_scale(x), x[:30]
    solved = {(): Solved(few, solve(few)[None], np.zeros(30))}
    tangent = x[0], solve(x[0]), (slope / x[0])[None]
    effects = solve(few), np.ones((30, 1))
    box = learn_wide_box(scale, solved, effects, [tangent], np.zeros((30, 2))).function
    assert scale.wide
    np.testing.assert_allclose(box.outputs.outputs(box.parts(new)[0][..., 0]), solve(new), 1e-6)


def test_the_gain_is_the_regression_of_the_responses(rng):
    x, new = walks(rng, 600), walks(rng, 50)
    outputs, expected = x[:, [100]], 4 * rng.chisquare(3, 600)
    responses = np.column_stack([expected * 0.05 * x[:, 300], expected])
    solved, effects = {(): Solved(x, outputs[None], np.zeros(600))}, (outputs, np.ones((600, 1)))
    box = learn_wide_box(input_scale(x), solved, effects, [], responses).function
    found = box.outputs.outputs(box.parts(new)[0][..., 0])[:, 0] - outputs.mean()
    gains = np.log(found / (new[:, 100] - outputs.mean()))
    assert np.std(gains - 0.05 * new[:, 300]) < 0.25 * np.std(0.05 * new[:, 300])


def test_a_stored_solve_that_differs_in_a_fixed_input_is_not_spanned(rng):
    prior = np.column_stack([rng.standard_normal((512, 300)), np.ones(512)])
    stored = np.column_stack([rng.standard_normal((2, 300)), [1.0, 2.0]])
    assert spanned(input_scale(prior), prior, stored).all(axis=1).tolist() == [True, False]


def test_responses_of_pure_noise_give_next_to_no_gain(rng):
    trusts = []
    for _ in range(10):
        outputs = (x := walks(rng, 200))[:, [100]]
        responses = np.column_stack([rng.standard_normal(200), np.ones(200)])
        solved, effects = {(): Solved(x, outputs[None], np.zeros(200))}, (outputs, 1 + 0 * outputs)
        box = learn_wide_box(input_scale(walks(rng, 512)), solved, effects, [], responses, 0.25)
        trusts.append(box.function.layers[0].trust.item())
    assert np.median(trusts) == pytest.approx(0.25 / 1.25)


def test_a_small_difference_of_two_outputs_keeps_its_own_penalty(rng):
    """Their sum is nearly all curvature, and would have each of them shrunk to its mean."""
    x, new = walks(rng, 600), walks(rng, 50)

    def solve(x):
        common, difference = np.cos(40 * x[:, 300]), 0.01 * x[:, 100]
        return np.column_stack([common + difference, common - difference])

    solved = {(): Solved(x, solve(x)[None], np.zeros(600))}
    effects = solve(x), np.ones((600, 2))
    box = learn_wide_box(input_scale(x), solved, effects, [], np.zeros((600, 2))).function
    errors = box.outputs.outputs(box.parts(new)[0][..., 0]) - solve(new)
    assert np.diff(errors).std() < 0.2 * np.diff(solve(new)).std()


def test_the_solves_that_count_fall_as_the_inputs_grow():
    assert [most_solves(n) for n in (300, 2048, 100_000)] == [16384, 8192, 4096]
