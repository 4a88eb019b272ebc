"""The textbook formulas, on the inputs that the text does not try."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc
from jaxctrl import classical

TIMES = np.array([0, 1, 2, 5])
ROTATION = np.array([[0.0, 1], [-1, 0]])
LATER = np.array([[-1, 0], [2, 0.5]])
BASIS = np.random.default_rng(0).normal(size=(3, 3))


def hidden(J):
    return BASIS @ J @ np.linalg.inv(BASIS)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("discrete", [False, True])
def test_sums_over_modes_keep_the_type(dtype, discrete):
    A = hidden([[-0.2, 1, 0], [-1, -0.2, 0], [0, 0, -0.5]])
    A = (A + 0.3j * BASIS if dtype == np.complex128 else A).astype(dtype)
    system, wide = jc.LinearSystem(A, discrete=discrete), A.astype(complex)
    expected = np.array(
        [
            np.linalg.matrix_power(wide, t) if discrete else scipy.linalg.expm(wide * t)
            for t in TIMES
        ]
    )
    Phi = classical.sylvester_formula(system, TIMES)
    x = classical.spectral_solution(system, [[1], [0], [0]], TIMES)
    assert Phi.dtype == x.dtype == dtype
    tolerance = 200 * np.finfo(dtype).eps * abs(expected).max()
    assert_allclose(Phi, expected, rtol=0, atol=tolerance)
    assert_allclose(x, expected[:, :, 0], rtol=0, atol=tolerance)


def test_the_spectral_solution_of_a_second_order_system_is_its_position():
    x = classical.spectral_solution(jc.SecondOrderSystem(4, 1), [1, 2j], TIMES)
    assert_allclose(x, np.exp(2j * TIMES)[:, None], rtol=0, atol=1e-14)


def test_the_spectral_solution_can_be_traced_in_all_but_the_matrix():
    speed = jax.jit(jax.grad(lambda t, x0: classical.spectral_solution(ROTATION, x0, t)[0]))
    for t in 0.0, 1.0:
        assert speed(t, np.array([0.0, 1])) == pytest.approx(np.cos(t), rel=1e-14, abs=0)
    with pytest.raises(ValueError, match="A cannot be traced"):
        jax.jit(classical.sylvester_formula)(ROTATION, 1.0)


@pytest.mark.parametrize(
    "A",
    [
        np.eye(2),
        np.zeros((2, 2)),
        [[0, 1], [0, 0]],
        [[1, 1], [0, 1 + 1e-9]],
        hidden([[1, 1, 0], [0, 1 + 1e-6, 0], [0, 0, 3]]),
        np.diag([1, 1 + 1e-9]),
        hidden(np.eye(3) + np.eye(3, k=1)),  # Rounding splits this by 1e-5.
        hidden(np.diag([1, 1, 2])),
        np.kron(np.eye(2), ROTATION),
    ],
)
def test_repeated_eigenvalues_are_refused(A):
    for formula in classical.spectral_form, classical.sylvester_matrices:
        with pytest.raises(ValueError, match=r"needs distinct eigenvalues.*repeated"):
            formula(A)


@pytest.mark.parametrize(
    ("A", "eigenvalues"),
    [
        ([[1, 1], [0, 1.001]], [1, 1.001]),
        (np.diag([1, 1 + 1e-6]), [1, 1 + 1e-6]),
        (np.diag([-1, -2, -1e12]), [-1e12, -2, -1]),
        ([[0, 1e12], [-2e-12, -3]], [-2, -1]),
        (3, [3]),
    ],
)
def test_close_stiff_and_badly_scaled_ones_are_not(A, eigenvalues):
    assert_allclose(classical.spectral_form(A).eigenvalues, eigenvalues, rtol=1e-14)


@pytest.mark.parametrize(
    "A", [np.diag([1, 1 + 1e-6, 1 + 2e-6]) + np.eye(3, k=1), np.array([[0, 1], [0, -1e-10]])]
)
def test_a_sum_that_cancels_is_refused_though_the_eigenvalues_are_exact(A):
    assert_array_equal(classical.sylvester_formula(A, 0), np.eye(len(A)))
    with pytest.raises(ValueError, match="cancel.* at t = 1,"):
        classical.spectral_solution(A, np.ones(len(A)), [0, 1])


def test_sylvesters_products_are_accurate_or_refused():
    rod = np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40)
    assert_allclose(classical.sylvester_formula(rod, 1), scipy.linalg.expm(rod), rtol=0, atol=1e-13)
    with pytest.raises(ValueError, match="lose over half their digits"):
        classical.sylvester_formula(np.random.default_rng(0).normal(size=(40, 40)), 1)


def test_overflow_and_other_kinds_of_system_are_refused():
    with pytest.raises(ValueError, match="overflows"):
        classical.spectral_solution(1, 1, 1000)
    with pytest.raises(ValueError, match="A is singular and t negative"):
        classical.sylvester_formula(jc.LinearSystem([[1, 3], [3, 9]], discrete=True), -1)
    for varying in jc.TimeVaryingSystem(1), lambda t: t:
        with pytest.raises(ValueError, match="constant matri"):
            classical.cayley_hamilton_coefficients(varying, 1)


@pytest.mark.parametrize("gap", [0, 1e-15])
def test_cayley_hamilton_coefficients_of_a_repeated_eigenvalue(gap):
    A, t = np.array([[0, -1], [1, -2 + gap]]), TIMES
    expected = np.exp(-t)[:, None] * np.transpose([1 + t, t])
    assert_allclose(classical.cayley_hamilton_coefficients(A, t), expected, rtol=1e-13)


def test_cayley_hamilton_coefficients_in_discrete_time_are_fibonacci_numbers():
    system = jc.LinearSystem([[1, 1], [1, 0]], discrete=True)
    assert_allclose(classical.cayley_hamilton_coefficients(system, 10), [34, 55], rtol=1e-14)


def test_cayley_hamilton_coefficients_have_a_derivative_at_a_repeated_eigenvalue():
    def coefficients(a):  # exp(a)·(1 - a, 1)
        return classical.cayley_hamilton_coefficients([[a, 1], [0, a]], 1)

    found = jax.jit(lambda a: jax.jvp(coefficients, (a,), (1.0,)))(2.0)
    assert_allclose(found, np.exp(2) * np.array([[-1, 1], [-2, 1]]), rtol=1e-14)


@pytest.mark.parametrize("terms", [1, 2, 5])
def test_peano_baker_is_taylors_series_for_a_constant_matrix(terms):
    expected = sum(
        np.linalg.matrix_power(-2 * ROTATION, k) / math.factorial(k) for k in range(terms)
    )
    assert_allclose(
        classical.peano_baker(ROTATION, 1, 3, terms=terms), expected, rtol=0, atol=1e-14
    )


def switched(w, switch):
    """The series for cos(wt) times ROTATION, and then times LATER. It compiles once for all."""
    return classical.peano_baker(
        lambda t: jnp.cos(w * t) * jnp.where(t < switch, ROTATION, LATER), 1, terms=25
    )


def rotation(w):
    return scipy.linalg.expm(np.sin(w) / w * ROTATION)


def test_peano_baker_orders_matrices_that_do_not_commute_and_finds_a_jump():
    expected = scipy.linalg.expm(0.7 * LATER) @ scipy.linalg.expm(0.3 * ROTATION)
    assert_allclose(switched(0.0, 0.3), expected, rtol=0, atol=1e-12)


def test_peano_baker_refines_its_mesh_and_under_a_trace_says_when_it_cannot():
    assert_allclose(switched(300.0, 2.0), rotation(300), rtol=0, atol=1e-13)
    traced = jax.jit(lambda w: jax.jvp(lambda w: switched(w, 2.0), (w,), (1.0,)))
    slope = (2 * np.cos(2) - np.sin(2)) / 4
    assert_allclose(traced(2.0), [rotation(2), slope * ROTATION @ rotation(2)], rtol=1e-13)
    assert np.isnan(traced(300.0)).all()


@pytest.mark.parametrize(
    ("system", "terms", "cause"),
    [
        (40 * ROTATION, 200, "cancel"),
        (1e200 * ROTATION, 3, "not finite"),
        (ROTATION, 0, "positive Python integer"),
        (ROTATION, 2.5, "positive Python integer"),
        (jc.LinearSystem(1, discrete=True), 3, "continuous time"),
        (lambda t: np.sin(t), 3, "jax.numpy"),
    ],
)
def test_peano_baker_refusals_name_the_cause(system, terms, cause):
    with pytest.raises(ValueError, match=cause):
        classical.peano_baker(system, 1, terms=terms)


def test_the_states_of_an_ode_are_z_and_its_derivatives():
    system = classical.ode_system([2, 4, 6, 8], 10)
    assert_array_equal(system.A, [[0, 1, 0], [0, 0, 1], [-4, -3, -2]])
    assert_array_equal([np.ravel(system.B), np.ravel(system.C)], [[0, 0, 5], [1, 0, 0]])


@pytest.mark.parametrize("right", [[3], [1, -2], [4, 1, 7], [0, 0, 0, 1, 5]])
def test_an_ode_has_the_transfer_function_of_its_two_sides(right):
    left = np.array([2, 3, -1, 5])
    system = classical.ode_system(left, right, discrete=True)
    top, bottom = scipy.signal.ss2tf(*map(np.asarray, (system.A, system.B, system.C)), 0)
    assert system.discrete
    assert_allclose(2 * bottom, left, rtol=0, atol=1e-13)
    assert_allclose(np.polysub(2 * top[0], right), 0, rtol=0, atol=1e-13)


def test_the_coefficients_of_an_ode_can_be_traced():
    system = jax.jit(lambda a: classical.ode_system([1, a, 2], [1, 0]))(3.0)
    assert_array_equal(np.hstack([system.A, system.B]), [[0, 1, 1], [-2, -3, -3]])


@pytest.mark.parametrize(
    ("left", "right", "cause"),
    [
        ([1], 1, "two or more"),
        ([0, 1, 2], 1, "is zero"),
        ([1, 2], [1, 0], "feedthrough"),
        (np.eye(2), 1, "HigherOrderSystem"),
        ([1, np.nan], 1, "finite"),
    ],
)
def test_ode_refusals_name_the_cause(left, right, cause):
    with pytest.raises(ValueError, match=cause):
        classical.ode_system(left, right)
