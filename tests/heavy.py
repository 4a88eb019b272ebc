"""Tests that are `slow` for their compilation alone. A name stands for all that start with it."""

HEAVY = {
    "linear/test_costs.py": [
        "test_derivatives_match_differences",
        "test_a_connectome_agrees_with_nctpy",
    ],
    "linear/test_derivatives.py": [
        "test_complex_discrete_output_problem",
        "test_hessian_of_minimum_energy",
        "test_second_order_matrices_and_the_energy_of_each_input",
    ],
    "linear/test_known_answers.py": [
        "test_a_connectome_with_every_fourth_node_driven",
        "test_a_longer_rod_is_beyond_double_precision",
        "test_industrial_plants[drum_boiler",
        "test_industrial_plants[j100",
        "test_large_models[iss",
        "test_the_longer_rod_still_reaches_what_a_mild_input_reaches",
    ],
    "linear/test_large_systems.py": [
        "test_a_direct_plan_matches_the_textbook_and_lands[True",
        "test_a_gradient_is_direct_only_if_the_weak_directions_are_accurate_too",
        "test_a_plan_that_is_differentiated_from_outside_a_jit_stays_direct",
        "test_traced_plans_of_both_methods_can_be_mixed_in_one_batch",
    ],
    "linear/test_non_normal.py": [
        "test_a_traced_power_and_its_gradient_keep_their_digits",
        "test_companion_forms_in_continuous_time",
    ],
    "linear/test_promise.py": [
        "test_the_promise_on_random_systems[3-1",
        "test_the_promise_on_random_systems[6-1",
    ],
    "linear/test_small_batches.py": [
        "test_an_input_nearly_along_a_slow_mode_keeps_the_stated_accuracy",
        "test_whatever_is_trusted_is_right_and_would_land[3-1",
    ],
    "linear/test_transformations.py": [
        "test_a_batch_gives_what_its_members_give_alone",
        "test_a_batch_of_plans_is_sampled_with_the_batch_axis_first",
        "test_a_batch_of_states_shares_one_factorisation",
    ],
    "networks/test_connectomes.py": [
        "test_a_plan_agrees_with_nctpy",
        "test_a_state_cost_gives_the_known_figures_and_nctpys_energy_for_each_node",
    ],
    "networks/test_state_costs.py": [
        "test_both_methods_serve_both_kinds_of_time[True",
        "test_weights_are_optimised_for_the_input_that_minimises_the_cost",
    ],
    "optimal_control/test_classics.py": ["test_bryson_and_denham", "test_the_price_of"],
    "optimal_control/test_refine.py": [
        "test_a_plan_that_cannot_land",
        "test_a_traced_batch",
        "test_a_weak_motor",
        "test_bounded_steps",
        "test_the_gradient_of_the_energy",
    ],
    "test_docs.py": [
        f"test_the_examples_run[{page}.md"
        for page in (
            *("contraction", "costs", "gradients-and-batches", "networks", "nonlinear"),
            *(
                "optimal-control",
                "refinement",
                "semilinear",
                "simulation",
                "sweeps",
                "time-varying",
            ),
        )
    ],
    "test_sweep.py": ["test_four_devices_in_one_process_or_two_give_the_results_of_one"],
    "tracing/test_cache.py": [
        "test_a_second_script_reads_what_the_first_compiled_and_damage_is_cleared"
    ],
}
