"""The worked examples and exercises of Remsing's chapter 2, against closed forms.

Those of section 2.4 are with the tests of the canonical forms.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy import cos, exp, sin
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc
from jaxctrl import classical

t = np.array([0, 0.4, 1, 2])
EXAMPLE = [[0, 1], [-2, -3]]


def assert_close(found, expected):
    assert found.dtype == float
    assert_allclose(found, expected, rtol=0, atol=2e-13 * np.abs(expected).max())


def over_time(entries):
    """A vector or matrix of functions of t, with time on the first axis."""
    return np.moveaxis(np.array(entries), -1, 0)


def modes(*pairs):
    return sum(np.multiply.outer(exp(rate * t), term) for rate, term in pairs)


def assert_transition(A, expected, distinct=True):
    """Every formula for exp(tA) that applies."""
    powers = [np.linalg.matrix_power(A, k) for k in range(len(A))]
    assert_close(np.tensordot(classical.cayley_hamilton_coefficients(A, t), powers, 1), expected)
    assert_close(classical.peano_baker(A, t, terms=60), expected)
    assert_close(jc.transition_matrix(jc.LinearSystem(A), t), expected)
    if distinct:
        assert_close(classical.sylvester_formula(A, t), expected)
    else:
        with pytest.raises(ValueError, match="needs distinct eigenvalues"):
            classical.sylvester_formula(A, t)


def assert_response(system, x0, expected, rate=0.0, stop=2.0):
    """The motion under the inputs exp(rate·t), until `stop`, and t."""

    def u(t):
        return [jnp.where(t <= stop, jnp.exp(rate * t), 0.0), t]

    # Idle states and inputs give all the systems one shape, which compiles once.
    (n, m), A, B = system.B.shape, np.zeros((4, 4)), np.zeros((4, 2))
    A[:n, :n], B[:n, :m] = system.A, system.B
    motion = jc.simulate(jc.LinearSystem(A, B), np.pad(x0, (0, 4 - n)), 2, u, jumps=[1.0])
    found = np.asarray(motion.x(t))[:, :n]
    assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def test_example_2_1_1_the_spectral_form():
    eigenvalues, right, left = map(np.asarray, classical.spectral_form(EXAMPLE))
    assert_close(eigenvalues, [-2, -1])
    # The text scales each eigenvector to start with 1.
    assert_close(right / right[0], [[1, 1], [-2, -1]])
    assert_close(left * right[0][:, None], [[-1, -1], [2, 1]])
    a, b = 3, 5
    expected = modes((-2, np.multiply(-a - b, [1, -2])), (-1, np.multiply(2 * a + b, [1, -1])))
    assert_close(classical.spectral_solution(EXAMPLE, [a, b], t), expected)


def test_example_2_1_4_harmonic_motion():
    assert_transition([[0, 1], [-1, 0]], over_time([[cos(t), sin(t)], [-sin(t), cos(t)]]))


@pytest.mark.slow  # The experiments' tests check both at one time.
def test_examples_2_1_5_and_2_2_2_the_satellite():
    w = 1.3
    A = np.array([[0, 1, 0, 0], [3 * w**2, 0, 0, 2 * w], [0, 0, 0, 1], [0, -2 * w, 0, 0]])

    def Phi(t):
        c, s, zero = cos(w * t), sin(w * t), 0 * t
        rows = [
            [4 - 3 * c, s / w, zero, 2 * (1 - c) / w],
            [3 * w * s, c, zero, 2 * s],
            [6 * (s - w * t), -2 * (1 - c) / w, zero + 1, (4 * s - 3 * w * t) / w],
            [6 * w * (c - 1), -2 * s, zero, 4 * c - 3],
        ]
        return over_time(rows)

    assert_transition(A, Phi(t), distinct=False)
    # The text's integral for u = (1, τ), by a Gauss rule that is exact to rounding.
    nodes, weights = np.polynomial.legendre.leggauss(20)
    x0, forced = np.array([0.1, -0.2, 0.3, 0.4]), []
    for end in t:
        tau = end * (nodes + 1) / 2
        kernel = Phi(end - tau)
        forced.append(end / 2 * weights @ (kernel[:, :, 1] + kernel[:, :, 3] * tau[:, None]))
    assert_response(jc.LinearSystem(A, np.eye(4)[:, [1, 3]]), x0, Phi(t) @ x0 + forced)


def test_example_2_1_6_sylvesters_formula():
    Z = [[-1, -1], [2, 2]], [[2, 1], [-2, -1]]
    assert_close(classical.sylvester_matrices(EXAMPLE), Z)
    assert_transition(EXAMPLE, modes((-2, Z[0]), (-1, Z[1])))


def test_example_2_1_7_the_cayley_hamilton_coefficients():
    # The text numbers them from the highest power.
    r0, r1 = exp(-t) - exp(-2 * t), 2 * exp(-t) - exp(-2 * t)
    assert_close(classical.cayley_hamilton_coefficients(EXAMPLE, t), over_time([r1, r0]))


def test_example_2_2_1_a_mass_under_a_force():
    system = classical.ode_system([1, 0, 0])
    assert_transition(np.asarray(system.A), np.eye(2) + t[:, None, None] * np.eye(2, k=1), False)
    expected = [3 + 5 * t + exp(t) - 1 - t, 5 + exp(t) - 1]
    assert_response(system, [3, 5], over_time(expected), rate=1.0)


@pytest.mark.parametrize(
    ("A", "eigenvalues", "eigenvectors"),
    [
        ([[-1, -1], [2, -4]], [-3, -2], [[1, 2], [1, 1]]),
        ([[2, -1], [-1, 2]], [1, 3], [[1, 1], [1, -1]]),
        ([[0, 1], [1, 0]], [-1, 1], [[1, -1], [1, 1]]),
        ([[1, 0, -1], [1, 2, 1], [2, 2, 3]], [1, 2, 3], [[1, -1, 0], [2, -1, -2], [1, -1, -2]]),
        ([[2, 1, 1], [0, 0, 1], [0, 1, 0]], [-1, 1, 2], [[0, 1, -1], [-2, 1, 1], [1, 0, 0]]),
    ],
    ids=list("abcde"),
)
def test_exercises_26_and_27(A, eigenvalues, eigenvectors):
    assert_close(classical.spectral_form(A).eigenvalues, eigenvalues)
    terms = np.array(eigenvectors) * np.array([2, -3, 5])[: len(A), None]
    x0, expected = terms.sum(axis=0), modes(*zip(eigenvalues, terms, strict=True))
    assert_close(classical.spectral_solution(A, x0, t), expected)
    assert_close(np.asarray(classical.sylvester_formula(A, t)) @ x0, expected)


def test_exercise_30():
    system = jc.LinearSystem([[1, 4], [3, 2]], [1, 0])
    Phi = modes((5, [[3, 4], [3, 4]]), (-2, [[4, -4], [-3, 3]])) / 7
    assert_transition(np.asarray(system.A), Phi)
    step = modes((5, [3 / 35, 3 / 35]), (-2, [-2 / 7, 3 / 14]), (0, [1 / 5, -3 / 10]))
    assert_response(system, [1, -2], Phi @ [1, -2] + step)


def test_exercise_31():
    system = classical.ode_system([1, 3, 2])
    assert_array_equal(system.A, EXAMPLE)

    def step(t):
        return over_time([1 / 2 - exp(-t) + exp(-2 * t) / 2, exp(-t) - exp(-2 * t)])

    pulse = step(t) - step(np.maximum(t - 1, 0))
    assert pulse[-1, 0] == pytest.approx(0.1740343358, abs=5e-11)
    assert_response(system, [0, 0], pulse, stop=1.0)


def test_exercise_33():
    system = jc.LinearSystem([[1, 2], [0, 1]], [2, 1])
    Phi = over_time([[exp(t), 2 * t * exp(t)], [0 * t, exp(t)]])
    assert_transition(np.asarray(system.A), Phi, distinct=False)
    assert_response(system, [1, 0], over_time([(1 + 2 * t) * exp(t), exp(t) - 1]))
    # The printed series, with the constant input as a third state.
    series = classical.peano_baker([[1, 2, 2], [0, 1, 1], [0, 0, 0]], t, terms=4)
    printed = [1 + 3 * t + 5 / 2 * t**2 + 7 / 6 * t**3, t + t**2 / 2 + t**3 / 6]
    assert_close(np.asarray(series)[:, :2] @ [1, 0, 1], over_time(printed))


def test_exercise_38():
    system = jc.LinearSystem([[-1, -4], [-1, -1]], [1, 1])
    Phi = modes((1, [[2, -4], [-1, 2]]), (-3, [[2, 4], [1, 2]])) / 4
    assert_transition(np.asarray(system.A), Phi)
    expected = modes((1, [-1, 1 / 2]), (-3, [11 / 5, 11 / 10]), (2, [-1 / 5, 2 / 5]))
    assert_response(system, [1, 2], expected, rate=2.0)
