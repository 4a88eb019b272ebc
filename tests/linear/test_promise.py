"""A plan that says `ok` lands, and a problem within the precision is not refused."""

import functools

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc
from tests.linear.problems import random_problem
from tests.reference import exact_energy, exact_response, true_miss

pytestmark = pytest.mark.optimized


def exact_condition(A, B, T, discrete):
    W = exact_response(A, B, T, discrete=discrete)[1]
    try:
        inverse = W**-1
    except ZeroDivisionError:
        return np.inf
    return np.prod([np.linalg.norm(np.array(M.tolist(), complex), 2) for M in (W, inverse)])


@pytest.mark.parametrize(
    ("n", "m", "dtype", "discrete", "count"),
    [
        (3, 2, np.float64, False, 150),
        (6, 1, np.float64, False, 100),
        (4, 1, np.float64, True, 100),
        (3, 1, np.complex128, False, 80),
        (3, 1, np.float32, False, 200),
    ],
)
def test_the_promise_on_random_systems(n, m, dtype, discrete, count):
    rng, single = np.random.default_rng(n + m), dtype == np.float32
    tol, within, beyond = (1e-3, 1e6, 1e18) if single else (1e-6, 1e16, 1e40)
    conditions, landed = [], 0
    # Under jit a small problem is compiled with more effort, and so is rounded differently.
    steer = (jax.jit if n == 6 or single else lambda f: f)(functools.partial(jc.steer, throw=False))
    for _ in range(count):
        A, B, x0, x1, T = random_problem(rng, n, m, dtype, discrete)
        plan = steer(jc.LinearSystem(A, B, discrete=discrete), x0, x1, T)
        assert plan.energy.dtype == np.finfo(dtype).dtype
        assert plan.ok == (plan.miss <= tol) == np.isfinite(plan.energy)
        if plan.ok:
            assert true_miss(plan) <= 10 * tol
            conditions.append(float(plan.condition))
            landed += 1
            continue
        with mpmath.workdps(75):
            conditions.append(exact_condition(A, B, T, discrete))
        wide = A.astype(complex)
        E = np.linalg.matrix_power(wide, int(T)) if discrete else scipy.linalg.expm(wide * T)
        states = max(np.linalg.norm(x0), np.linalg.norm(x1))
        assert conditions[-1] >= within or np.linalg.norm(E @ x0) > states
    # Both outcomes occur, and the sample spans the whole range.
    assert count / 4 < landed < count
    assert min(conditions) < 1e4
    assert max(conditions) > beyond


def test_energies_are_right_wherever_they_are_finite():
    rng, finite = np.random.default_rng(0), 0
    for _ in range(60):
        A, B, x0, x1, T = random_problem(rng, 3, 2, np.float64, False)
        energy = jc.minimum_energy(jc.LinearSystem(A, B), x0, x1, T, throw=False)
        if np.isfinite(energy):
            finite += 1
            with mpmath.workdps(75):
                assert energy == pytest.approx(float(exact_energy(A, B, x0, x1, T)), rel=1e-12)
    assert finite > 30


@pytest.mark.parametrize("hidden_rate", [-300.0, -1.0, 0.0, 2.0])
@pytest.mark.parametrize("T", [0.5, 6.0])
def test_a_hidden_uncontrollable_part_costs_nothing_and_cannot_be_moved(hidden_rate, T):
    rng = np.random.default_rng(1)
    for _ in range(10):
        A, B = rng.normal(size=(6, 6)) - 2 * np.eye(6), rng.normal(size=(6, 1))
        A[3:], B[3:] = hidden_rate * np.eye(6)[3:], 0
        Q, x1 = np.linalg.qr(rng.normal(size=(6, 6)))[0], rng.normal(size=6)
        system = jc.LinearSystem(Q @ A @ Q.T, Q @ B)
        plan = jc.steer(system, np.zeros(6), Q[:, :3] @ x1[:3], T)
        with mpmath.workdps(40):
            reduced = float(exact_energy(A[:3, :3], B[:3], np.zeros(3), x1[:3], T))
        assert plan.energy == pytest.approx(reduced, rel=1e-7)
        assert not jc.steer(system, np.zeros(6), Q @ x1, T, throw=False).ok


def test_a_state_that_is_driven_only_by_rounding_is_no_constraint():
    # The first two states are twins, and the third integrates their difference.
    A, B = [[-0.3, 0, 0], [0, -(0.1 + 0.2), 0], [1, -1, 0]], [[1, 0], [1, 0], [0, 0]]
    plan = jc.steer(jc.LinearSystem(A, B), [0, 0, 0], [1, 1, 0], 5)
    assert plan.energy == pytest.approx(0.6 / (1 - np.exp(-3)), rel=1e-12)


def test_the_units_of_the_states_do_not_change_the_energy():
    rng = np.random.default_rng(2)
    A, B, x0, x1 = (rng.normal(size=shape) for shape in [(3, 3), (3, 2), 3, 3])
    with mpmath.workdps(40):
        expected = float(exact_energy(A, B, x0, x1, 1.0))
    for d in np.array([[1, 1e10, 1e20], [1e-30, 1, 1e30], [1e-100, 1e-100, 1e-100]]):
        system = jc.LinearSystem(A * d[:, None] / d, B * d[:, None])
        assert jc.steer(system, x0 * d, x1 * d, 1).energy == pytest.approx(expected, rel=1e-12)
        assert jc.minimum_energy(system, x0 * d, x1 * d, 1) == pytest.approx(expected, rel=1e-12)


def test_a_slow_mode_keeps_its_digits_beside_a_fast_one():
    system = jc.LinearSystem(np.diag([-1e10, -1.0, -2.0]), np.eye(3, 2))
    energy = jc.minimum_energy(system, [0, 1, 0], [0, 0, 0], 1)
    assert energy == pytest.approx(2 / np.expm1(2), rel=1e-13)


def test_the_tolerance_decides_on_both_sides_of_the_miss():
    system, target = jc.LinearSystem(-np.eye(3), np.eye(3, 2)), [0, 0, np.exp(-1) + 1e-4]
    assert jc.steer(system, [0, 0, 1], target, 1, tol=1.01e-4).miss == pytest.approx(1e-4)
    assert not jc.steer(system, [0, 0, 1], target, 1, tol=0.99e-4, throw=False).ok
