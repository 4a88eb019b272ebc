import jax
import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc
from tests.reference import EPS, companion, relative_error

A = np.array([[0.2, 1.0], [-0.9, -0.3]])
K = np.array([[1.0, -1.0], [-3.0, 0.5]])


@pytest.mark.parametrize(
    "system",
    [
        jc.LinearSystem(A),
        jc.SecondOrderSystem(K, None, M=A),
        jc.SecondOrderSystem(K, None, D=A),
    ],
)
def test_continuous_systems_forwards_and_backwards(system):
    times, first_order = np.array([-1.0, 0.5, 2.0]), companion(system)[0].astype(float)
    expected = scipy.linalg.expm(first_order * (times - 0.5)[:, None, None])
    assert relative_error(jc.transition_matrix(system, times, 0.5), expected) < 100 * EPS


def test_discrete_systems_take_powers():
    steps = [-3, 0, 1, 2, 7, 100]
    actual = jc.transition_matrix(jc.LinearSystem(A, discrete=True), steps)
    for power, k in zip(actual, steps, strict=True):
        assert relative_error(power, np.linalg.matrix_power(A, k)) < 100 * EPS


def test_an_overflow_is_named():
    with pytest.raises(ValueError, match="overflows"):
        jc.transition_matrix(jc.LinearSystem(-A), [0, 1, 1e6])


def test_a_power_has_a_gradient_at_a_singular_matrix():
    def trace(A):
        return jc.transition_matrix(jc.LinearSystem(A, discrete=True), 5).trace()

    singular = np.array([[1.0, 2.0], [0.5, 1.0]])
    np.testing.assert_allclose(jax.grad(trace)(singular), 5 * np.linalg.matrix_power(singular, 4).T)


@pytest.mark.parametrize(
    ("t", "t0", "cause"),
    [(1, 2, "cannot run backwards"), (0.5, 0, "whole steps"), ([1, 2], [0, 0, 0], "one length")],
)
def test_bad_times(t, t0, cause):
    with pytest.raises(ValueError, match=cause):
        jc.transition_matrix(jc.LinearSystem(np.zeros((2, 2)), discrete=True), t, t0)
