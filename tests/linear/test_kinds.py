"""Every kind of system and target, against mpmath and the tests' own quadrature."""

import mpmath
import numpy as np
import pytest

import jaxctrl as jc
from tests.reference import companion, exact_energy, integrate, relative_error, true_miss


def assert_right(plan, selector):
    """The energy is least, and the input, its shares and the motion all agree with it."""
    system, T = plan.system, float(plan.T)
    A, B = (M.astype(complex) for M in companion(system))
    with mpmath.workdps(50):
        ends = np.ravel(plan.x0), np.ravel(plan.x1)
        energy = float(exact_energy(A, B, *ends, T, output=selector, discrete=system.discrete))
    assert plan.energy == pytest.approx(energy, rel=1e-11)
    assert true_miss(plan) < 1e-11
    assert relative_error(plan.input_energy, integrate(plan)[1]) < 1e-12
    times = np.floor([0.37 * T, T]) if system.discrete else np.array([0.37 * T, T])
    rows = np.hstack([plan.x(times, k) for k in range(system.order)])
    for t, state in zip(times, rows, strict=True):
        assert relative_error(state, integrate(plan, t)[0]) < 1e-11


@pytest.mark.parametrize(
    "K", [[[2, -1], [-1, 2]], [[1, -1], [-1, 1]], [[1, 2], [2, -3]], [[0, 0], [1, 0]]]
)
def test_undamped_systems_with_definite_singular_indefinite_or_defective_stiffness(K):
    system = jc.SecondOrderSystem(K, [1, 0], M=[[2, 0.5], [0.5, 1]])
    plan = jc.steer(system, [[1, 0], [0, 1]], [0.5, -1], 3)
    assert_right(plan, np.eye(2, 4))
    energy = jc.minimum_energy(system, plan.x0, plan.x1, 3)
    assert energy == pytest.approx(float(plan.energy), rel=1e-12)
    acceleration = np.linalg.solve(system.M, system.B @ plan.u(1.0) - system.K @ plan.x(1.0))
    assert relative_error(plan.x(1.0, derivative=2), acceleration) < 1e-13


def test_an_ill_conditioned_mass_matrix_costs_no_digits():
    M = np.array([[1, 1], [1, 1 + 2.0**-36]]) / 3
    system = jc.SecondOrderSystem(M @ [[2, -1], [-1, 2]], M[:, 0], M=M)
    plan = jc.steer(system, [[1, 0], [0, 1]], [0.5, -1], 3)
    with mpmath.workdps(50):
        inverse = mpmath.matrix(M.tolist()) ** -1
        K, B = (
            np.array((inverse * mpmath.matrix(X.tolist())).tolist()) for X in (system.K, system.B)
        )
        A = np.block([[np.zeros((2, 2)), np.eye(2)], [-K, np.zeros((2, 2))]])
        B = np.vstack([np.zeros((2, 1)), B])
        energy = float(exact_energy(A, B, [1, 0, 0, 1], [0.5, -1], 3, output=np.eye(2, 4)))
    assert plan.energy == pytest.approx(energy, rel=1e-10)
    assert jc.minimum_energy(system, plan.x0, plan.x1, 3) == pytest.approx(energy, rel=1e-10)


def test_a_complex_third_order_system_with_an_output_and_its_rate_prescribed():
    rng = np.random.default_rng(0)
    coefficients = rng.normal(size=(4, 2, 2)) + 1j * rng.normal(size=(4, 2, 2))
    system, C = jc.HigherOrderSystem(coefficients, np.eye(2)), np.array([[1, 2j]])
    plan = jc.steer(system, [[1, 0], [0, 1j]], [[2], [0]], 1.5, output=C)
    np.testing.assert_array_equal(plan.x0, [[1, 0], [0, 1j], [0, 0]])
    assert_right(plan, np.kron(np.eye(2, 3), C))


@pytest.mark.parametrize("steps", [3, 4, 5, 6, 7, 8, 23, 64, 127])
def test_every_pattern_of_binary_digits_in_discrete_time(steps):
    rng = np.random.default_rng(steps)
    A = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    system = jc.LinearSystem(A, rng.normal(size=(3, 4)), discrete=True)
    plan = jc.steer(system, [1, 2, 3], [0, 1, 0], steps)
    assert_right(plan, None)
    np.testing.assert_array_equal(plan.u(steps), 0)
    energy = jc.minimum_energy(system, plan.x0, plan.x1, steps)
    assert energy == pytest.approx(float(plan.energy), rel=1e-12)


def test_horizons_on_both_sides_of_one_more_doubling():
    system = jc.LinearSystem(-3 * np.eye(3), np.eye(3, 2))
    for T in np.outer(2.0 ** np.arange(-1, 3) / 3, 1 + np.arange(-3, 4) * 2.0**-52).ravel():
        plan = jc.steer(system, [0, 0, 0], [1, 0, 0], T)
        assert plan.energy == pytest.approx(-6 / np.expm1(-6 * T), rel=1e-14)


def test_a_billion_steps():
    system, steps = jc.LinearSystem(np.eye(3), np.eye(3, 4), discrete=True), 2**31 - 1
    plan = jc.steer(system, [0, 0, 0], [1, 0, 0], steps)
    assert plan.energy == pytest.approx(1 / steps, rel=1e-13)
    np.testing.assert_allclose(plan.x([12345, steps - 2])[:, 0], [12345 / steps, 1 - 2 / steps])


def test_repeated_outputs_must_agree():
    system, C = jc.LinearSystem(-1, 1), np.ones((2, 1))
    plan = jc.steer(system, 0, [1, 1], 1, output=C)
    assert plan.energy == pytest.approx(2 / (1 - np.exp(-2)), rel=1e-14)
    plan = jc.steer(system, 0, [1, -1], 1, output=C, throw=False)
    assert plan.status == jc.Status.UNREACHABLE
    assert plan.miss == pytest.approx(1)


@pytest.mark.parametrize("T", [1e3, 1e30, np.inf])
def test_the_energy_settles_on_a_long_horizon(T):
    system = jc.LinearSystem(np.diag([-1.0, -2.0, -3.0]), np.eye(3, 2))
    assert jc.minimum_energy(system, [5, 5, 5], [1, 1, 0], T) == pytest.approx(6, rel=1e-14)
