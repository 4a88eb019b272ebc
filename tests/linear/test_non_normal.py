"""Companion forms, whose squares cancel digits, against mpmath and against a plain loop."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import signal

import jaxctrl as jc
from tests.reference import exact_energy, exact_response, relative_error, true_miss

pytestmark = pytest.mark.optimized

LOW_PASS = signal.butter(4, 0.01)
BAND_PASS = signal.butter(3, [1, 2], "band", fs=200)
DESIGNS = {
    "Butterworth": LOW_PASS,
    "Chebyshev": signal.cheby1(4, 1, 0.02),
    "Bessel high-pass": signal.bessel(4, 0.98, "high"),
    "band-pass": BAND_PASS,
    "elliptic": signal.ellip(6, 0.5, 60, 0.03),
    "band-stop": signal.cheby2(3, 40, [0.02, 0.05], "stop"),
}


def digital(design):
    A, B, C, _ = signal.tf2ss(*design)
    return jc.LinearSystem(A, B, C, discrete=True), A, B, C


def exactly(A, B, T, discrete):
    with mpmath.workdps(120):
        return [np.array(M.tolist(), float) for M in exact_response(A, B, T, discrete=discrete)]


def by_a_loop(A, B, T):
    E, W = np.eye(len(A)), 0
    for _ in range(T):
        E, W = A @ E, W + (E @ B) @ (E @ B).T
    return E, W


def test_the_known_figures_of_two_filters():
    system = digital(LOW_PASS)[0]
    assert jc.transition_matrix(system, 500)[0, 0] == pytest.approx(3.329694, abs=5e-7)
    plan = jc.steer(system, np.zeros(4), 1, 500, output=True)
    assert plan.energy == pytest.approx(97.452467, abs=5e-7)
    system = digital(BAND_PASS)[0]
    assert jc.transition_matrix(system, 1024)[0, 0] == pytest.approx(32804.2, rel=1e-4)
    assert jc.gramian(system, 1024)[0, 0] == pytest.approx(3.01867e15, rel=1e-4)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("T", [37, 1000])
def test_powers_and_gramians_are_as_right_as_a_loop(name, T):
    system, A, B, _ = digital(DESIGNS[name])
    found = jc.transition_matrix(system, T), jc.gramian(system, T)
    for ours, loop, exact in zip(found, by_a_loop(A, B, T), exactly(A, B, T, True), strict=True):
        assert relative_error(ours, exact) <= relative_error(loop, exact)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_stable_filter_has_a_gramian_and_an_unstable_one_has_none(name):
    system, A, B, _ = digital(DESIGNS[name])
    with mpmath.workdps(120):
        E, W = exact_response(A, B, 1, discrete=True)
        for _ in range(20):
            E, W = E * E, W + E * W * E.T
    assert relative_error(jc.gramian(system, np.inf), np.array(W.tolist(), float)) < 1e-10
    with pytest.raises(ValueError, match="stable"):
        jc.gramian(jc.LinearSystem(1.05 * A, B, discrete=True), np.inf)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_output_of_a_filter_is_steered_at_the_least_energy(name):
    system, A, B, C = digital(DESIGNS[name])
    start = np.zeros(len(A))
    with mpmath.workdps(120):
        exact = float(exact_energy(A, B, start, [1], 500, output=C, discrete=True))
    plan = jc.steer(system, start, 1, 500, output=True, tol=1e-5)
    assert plan.energy == pytest.approx(exact, rel=1e-8)
    assert true_miss(plan) <= 10 * plan.miss


@pytest.mark.parametrize(
    ("poles", "T"),
    [
        pytest.param([-1.0] * 8, 30, id="one repeated pole"),
        pytest.param([-0.01 + 1j, -0.01 - 1j] * 4, 300, id="a repeated resonance"),
        pytest.param(signal.butter(4, [100, 101], "band", True, "zpk")[1], 8, id="a narrow band"),
    ],
)
def test_companion_forms_in_continuous_time(poles, T):
    A, B, _, _ = signal.tf2ss([1], np.poly(poles).real)
    system, (E, W) = jc.LinearSystem(A, B), exactly(A, B, T, False)
    # No method in double precision can promise less than one rounding of A does.
    moved = exactly(A * (1 + 2e-16 * (-1) ** np.arange(8) * (abs(A) != 1)), B, T, False)
    assert relative_error(jc.transition_matrix(system, T), E) < relative_error(moved[0], E) + 1e-13
    assert relative_error(jc.gramian(system, T), W) < relative_error(moved[1], W) + 1e-13


def test_a_traced_power_and_its_gradient_keep_their_digits():
    _, A, B, _ = digital(LOW_PASS)

    def corner(A):
        return jc.transition_matrix(jc.LinearSystem(A, discrete=True), 500)[0, 0]

    value, gradient = jax.jit(jax.value_and_grad(corner))(A)
    with mpmath.workdps(120):
        moved, step = A.astype(object), mpmath.mpf(10) ** -60
        moved[0, 1] += step
        low, high = (exact_response(M, B, 500, discrete=True)[0][0, 0] for M in (A, moved))
        expected = float(low), float((high - low) / step)
    assert (value, gradient[0, 1]) == pytest.approx(expected, rel=1e-9)
