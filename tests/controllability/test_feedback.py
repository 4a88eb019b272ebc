"""Closed loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from numpy.polynomial.polynomial import polyval
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc
from jaxctrl._controllability.plucker import plucker_rank

K, D = np.array([[1, -1], [-1, -1]]), np.array([[0, 1], [1, 0]])
F0, F1 = np.array([[2, -3]]), np.array([[5, 7]])
B = np.array([[0], [1]])


@pytest.mark.parametrize(
    "gains",
    [
        [F0, F1],
        [F0.T, F1.T],
        (F0[0], F1.tolist()),
        np.array([F0, F1]),
        np.vstack([F0, F1]),
        np.hstack([F0, F1]),
        [2, -3, 5, 7],
        scipy.sparse.csr_array(np.hstack([F0, F1])),
        [scipy.sparse.csr_array(F0), F1],
    ],
)
def test_each_gain_adds_to_its_own_coefficient(gains):
    loop = jc.feedback(jc.SecondOrderSystem(K, B, M=3 * np.eye(2), D=D, C=[1, 0]), gains)
    assert_array_equal([loop.K, loop.D, loop.M], [K + B @ F0, D + B @ F1, 3 * np.eye(2)])
    assert_array_equal(loop.B, B)
    assert_array_equal(loop.C, [[1, 0]])


@pytest.mark.parametrize(("inputs", "rank"), [([0, 1], 5), ([1, 0], 4)])
def test_the_plucker_matrix_gives_the_closed_loop_and_keeps_its_rank(inputs, rank):
    system = jc.HigherOrderSystem([K, D, np.eye(2)], inputs)
    loop = jc.feedback(system, [F0, F1])
    # Equation 11 of the paper, with the minors of [I; F1; F0].
    (a, b), (c, d) = F1[0], F0[0]
    determinant = np.asarray(jc.plucker_matrix(system)) @ [1, b, d, -a, -c, a * d - b * c]
    for z in range(5):
        (p, q), (r, s) = polyval(z, np.array(loop.coefficients))
        assert polyval(z, determinant) == p * s - q * r
    assert plucker_rank(loop) == (rank, 5)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_gain_from_pole_placement_places_the_poles(discrete):
    gain = scipy.signal.place_poles(K, B, [-0.5, 0.25]).gain_matrix
    loop = jc.feedback(jc.LinearSystem(K, B, discrete=discrete), gain)
    assert loop.discrete == discrete
    assert_allclose(np.sort(np.linalg.eigvals(loop.A)), [-0.5, 0.25], rtol=0, atol=1e-14)


def test_damping_appears_only_with_a_gain_on_the_velocity():
    system = jc.SecondOrderSystem(K, B)
    assert jc.feedback(system, [F0, None]).D is None
    assert jc.feedback(system, [F0, 0 * F1]).D is None
    loop = jc.feedback(system, [None, 1j * F1])
    assert_array_equal([loop.K, loop.D], [K, 1j * B @ F1])
    assert loop.B.dtype == complex


def test_several_inputs_are_rows():
    gains = np.arange(8).reshape(2, 2, 2)
    for given in gains, np.hstack(gains):
        loop = jc.feedback(jc.SecondOrderSystem(K, D), given)
        assert_array_equal([loop.K, loop.D], [K + D @ gains[0], D @ gains[1]])


def test_time_varying_and_semilinear_systems_keep_their_kind():
    loop = jc.feedback(jc.TimeVaryingSystem(K, lambda t: t * B), F0)
    assert_array_equal(loop.A(2.0), K - 2 * B @ F0)
    assert_array_equal(loop.B(2.0), 2 * B)
    pendulum = jc.feedback(jc.examples.pendulum().system, [3, 4])
    assert_array_equal([pendulum.linear.K, pendulum.linear.D], [[[3]], [[4]]])
    assert_allclose(pendulum.f(0.0, np.ones(1)), -np.sin(1), rtol=1e-15)


def test_gains_can_be_traced():
    def trace(gain):
        return jnp.trace(jc.feedback(jc.SecondOrderSystem(K, B), [None, gain]).first_order().A)

    assert_array_equal(jax.jit(jax.vmap(jax.grad(trace)))(np.eye(2)), [[0, -1], [0, -1]])


@pytest.mark.parametrize(
    ("inputs", "gains", "cause"),
    [
        (B, F0, r"shape \(1, 4\).*list of 2"),
        (B, [F0], "list of 2"),
        (B, [F0, F1, F1], "list of 2"),
        (B, [K, D], r"shape \(1, 2\)"),
        (D, np.eye(2), r"shape \(2, 4\)"),
        (B, [1, 2, 3, np.nan], "finite"),
        (B, [F0, [np.inf, 0]], "finite"),
        (B, "high", "must hold numbers"),
        (1e200 * B, [1e200 * F0, F1], "overflows"),
        (None, [F0, F1], "no inputs"),
    ],
)
def test_refusals_name_the_cause(inputs, gains, cause):
    with pytest.raises(ValueError, match=cause):
        jc.feedback(jc.SecondOrderSystem(K, inputs), gains)
