import gc
import os
import shutil
import tempfile

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from numpyro_mismc.references import population
from numpyro_mismc.references.base import Refusal
from numpyro_mismc.references.mixtures.reference import FittedMixture

matplotlib.use("Agg")
gc.set_threshold(50_000)  # JAX's caches fill a worker with objects that each collection would walk

# Dear cases of what another test, or a benchmark, also checks. Without them CI stays under 20
# minutes on two slow cores. `pytest -m long` runs them.
LONG = {
    "test_the_evidence_across_a_change_of_phase",
    "test_a_mode_that_differs_in_one_of_many_inputs_is_found",
    "test_a_bounded_likelihood_whose_walls_move_with_the_level",
    "test_an_adjoint_that_closes_over_data_is_compiled_again[nuts]",
    "test_problem[random_pde_2d]",
    "test_problem[pumping_test]",
    "test_a_vector_jacobian_product_serves_nuts",
    "test_a_black_box_repeats_few_solves_after_ctrl_c",
    "test_a_start_that_fails_where_the_next_level_works_is_left",
    "test_problem[heat_spde]",
    "test_plain_numpyro_sites_may_grow[nuts]",
    "test_tens_of_latents_without_a_gradient",
    "test_two_directions_leave_the_diagonal_and_their_rates_are_measured",
    "test_a_resumed_fit_is_spot_checked_too",
    "test_noise_that_dwarfs_the_datas_is_still_weighted",
    "test_failed_solves_among_many_inputs_are_survived",
    "test_any_likelihood_gives_standard_normal_residuals_if_it_is_right[sparse]",
    "test_a_solvers_own_noise_or_a_box_of_fixed_inputs_does_not_raise_the_start_for_ever",
    "test_replicates_as_a_level_give_the_mean_output",
    "test_each_call_has_its_own_noise[True-True]",
    "test_other_methods_and_kernels_use_the_emulator[{'kernel': 'pcn'}]",
    "test_other_methods_and_kernels_use_the_emulator[{'num_particles': 100}]",
    "test_an_emulator_that_hides_a_mode_costs_solves_and_no_truth[later]",
    "test_a_numpy_solver_in_float64_with_no_solve_spent_on_padding[True]",
    "test_the_spike_and_the_slab_are_both_found[behind a black box]",
    "test_two_directions_of_which_one_ends",
    "test_subjects_under_vmap_share_one_emulator",
    "test_a_rough_forecast_takes_no_more_solves_of_the_calibration",
    "test_a_solver_that_gives_only_its_chi_square",
    "test_a_narrow_feature_is_found[in the same box]",
    "test_a_solver_that_ends_its_process_costs_that_solve[os._exit-False]",
    "test_other_methods_and_kernels_use_the_emulator[{'method': 'mismc'}]",
    "test_a_solver_that_ends_its_process_costs_that_solve[sys.exit-True]",
    "test_a_killed_fit_repeats_the_solve_under_way_and_four_more[27-store]",
    "test_a_sentinel_costs_about_as_many_solves_as_nan[1e+20]",
    "test_light_modes_behind_a_black_box",
    "test_the_derivative_of_a_complex_output_follows_jax[jacobian]",
    *(
        f"test_a_random_walk_with_unknown_scales_and_vague_priors[{reference}-{seed}]"
        for reference in ("linear", "chains")
        for seed in (1, 2, 3)
    ),
    *(f"test_a_ledge_with_no_gradient[{seed}]" for seed in range(8)),
    *(f"test_skewed_concentrations_whose_readings_may_be_exact[{seed}]" for seed in range(8)),
    *(
        f"test_a_population_whose_census_may_be_exact[{kind}-{seed}]"
        for kind in ("plain", "two modes")
        for seed in range(kind == "two modes", 8)
    ),
    *(f"test_a_needle_inside_a_funnel[{seed}]" for seed in (0, 2, 3)),
    *(f"test_a_far_mode_with_a_thousandth_of_the_mass[{seed}]" for seed in (1, 2, 3)),
    *(
        f"test_a_second_region_that_a_narrow_dip_brings_within_a_constraint[{seed}]"
        for seed in (1, 2, 3)
    ),
    "test_a_narrow_feature_is_found[in its own box]",
    "test_a_solver_that_ends_its_process_costs_that_solve[chdir-True]",
    "test_a_solver_that_ends_its_process_costs_that_solve[exit in C-True]",
    "test_a_solver_that_ends_its_process_costs_that_solve[sys.exit-False]",
    "test_a_solver_that_ends_its_process_costs_that_solve[chdir-False]",
    "test_a_solver_that_ends_its_process_costs_that_solve[os._exit-True]",
    "test_the_spike_and_the_slab_are_both_found[too many to survey]",
    "test_a_dask_cluster_even_when_a_worker_is_killed[black box]",
    "test_a_feature_that_the_coarse_levels_miss_is_found[rain_burst]",
    "test_a_jacobian_reuses_its_forward_solve[langevin]",
    "test_a_level_that_there_is_no_time_for_is_not_begun",
    "test_a_named_kernel_moves_the_chains[rwm]",
    "test_a_named_kernel_really_runs[prior-nuts]",
    "test_a_peak_that_only_a_survey_finds_can_raise_the_start",
    "test_a_second_fit_may_be_on_another_device",
    "test_a_short_study[noisy_field-20-0.8]",
    "test_a_short_study[sharp_decay-20-0.8]",
    "test_a_short_study[two_modes-20-0.8]",
    "test_a_sparse_dirichlet",
    "test_an_adjoint_saves_solves",
    "test_arviz_summary_and_plots[reloaded]",
    "test_boxes_that_feed_one_another_and_one_under_vmap",
    "test_every_peak_is_found_and_weighed[chirp]",
    "test_every_peak_is_found_and_weighed[echo]",
    "test_every_peak_is_found_and_weighed[four_components]",
    "test_every_peak_is_found_and_weighed[phases]",
    "test_field_problem[deblur]",
    "test_influenza[nuts]",
    "test_influenza[rwm]",
    "test_it_fires_and_is_stored[missed_mode1]",
    "test_levels_that_do_not_converge_are_warned_of",
    "test_max_time_is_named_if_the_run_on_the_emulator_lacks_time",
    "test_max_time_during_learning_gives_the_emulators_answer",
    "test_other_methods_and_kernels_use_the_emulator[{'method': 'umimc'}]",
    "test_problem[elliptic_1d]",
    "test_problem[pines_density]",
    "test_problem[pines_smooth]",
    "test_random_pde_3d",
    "test_scikit_fem",
    "test_solves_that_fail_in_the_middle_of_the_posterior",
    "test_tempered_islands[nuts-fitted-interior]",
    "test_tempered_islands[nuts-prior-edge]",
    "test_tempered_islands[nuts-prior-interior]",
    "test_the_evidence_is_unbiased_for_a_small_fixed_budget[multinomial]",
    "test_the_theophylline_command",
    "test_thousands_of_outputs",
}


def pytest_configure(config):
    """The workers, and the processes that tests start, share the programs that they compile."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp()
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def no_integration(monkeypatch):
    """A linear field is sampled like any other."""
    monkeypatch.setattr(population, "find_conditional", lambda *_: None)


@pytest.fixture
def no_mixture(monkeypatch, no_integration):
    """The population turns into chains at once, and no mixture suits it."""
    monkeypatch.setattr(population, "PARTICLE_MOVES", 0)
    monkeypatch.setattr(FittedMixture, "fit", lambda *_: Refusal("the test forbids it"))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def pytest_collection_modifyitems(items):
    """A module that runs whole fits is left out of the quick set."""
    for item in items:
        if item.name in LONG:
            item.add_marker(pytest.mark.long)
        if item.name in LONG or {"fit", "fit_quietly"} & set(vars(item.module)):
            item.add_marker(pytest.mark.slow)
