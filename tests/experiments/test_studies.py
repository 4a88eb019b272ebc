"""The studies' own references hold, and each script runs to its end, past its own checks."""

import numpy as np
import pytest
from scipy.linalg import expm


def test_the_scan_of_positions_agrees_with_van_loans_formula(load):
    study, positions = load("actuator_placement"), np.array([2.3, 5.0])
    n, B = study.N, np.asarray(study.forces(positions))
    A, B = np.block([[0 * study.K, np.eye(n)], [-study.K, 0 * study.K]]), np.vstack([0 * B, B])
    E, F = np.hsplit(expm(study.T * np.block([[A, B @ B.T], [0 * A, -A.T]]))[: 2 * n], 2)
    d = E[:, :n] @ study.PULLED
    assert study.scan(positions)[0, 1] == pytest.approx(d @ np.linalg.solve(F @ E.T, d), rel=1e-11)


def test_the_plain_iteration_keeps_both_ends_and_diverges_in_the_end(load):
    study = load("contraction_rates")
    iteration = study.Iteration()
    # Whatever the force, an iterate starts at x0 and ends on the target.
    assert np.r_[iteration.g[:3], iteration.g[-3:]] == pytest.approx(
        [-1, 1, 0, 0, -1, 1], abs=1e-13
    )
    assert abs(iteration.k[-3:]).max() < 1e-14
    assert 0.9 < study.rate(iteration.steps(16)) < 1
    assert np.isnan(study.rate(iteration.steps(17, most=1000)))


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    "name", ["actuator_placement", "contraction_rates", "batch_verification", "spring_design"]
)
def test_a_study_passes_its_checks_and_draws_its_picture(load, name):
    load(name).main()
    assert (load("pictures").FOLDER / f"{name}.png").exists()


@pytest.mark.slow
@pytest.mark.optimized
def test_the_command_for_the_papers_succeeds(load):
    assert load("reproduce_papers").main() == 0
    assert len(list(load("pictures").FOLDER.glob("*.png"))) == 3
