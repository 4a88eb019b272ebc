import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc
from tests.linalg import exact

EPS = np.finfo(float).eps
BOTH = [(jc.cosm, exact.cosm), (jc.sinm, exact.sinm)]


def kernels(K, t=1.0):
    return np.stack(jc.wave_kernels(K, t))


def with_eigenvalues(rng, eigenvalues, *, symmetric=True):
    Q = rng.normal(size=(len(eigenvalues),) * 2)
    Q = np.linalg.qr(Q)[0] if symmetric else Q
    return Q * eigenvalues @ np.linalg.inv(Q)


def test_a_jordan_block_needs_no_eigenvectors():
    c, s = np.cos(2), np.sin(2)
    assert_allclose(jc.cosm([[2, 1], [0, 2]]), [[c, -s], [0, c]], rtol=10 * EPS)
    assert_allclose(jc.sinm([[2, 1], [0, 2]]), [[s, c], [0, s]], rtol=10 * EPS)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
def test_random_cosines_and_sines_are_as_accurate_as_their_condition_allows(dtype):
    rng = np.random.default_rng(0)
    for scale in (1e-25, 1e-5, 0.5, 10):
        A = scale * exact.random_matrix(rng, (2, 2), dtype)
        for function, reference in BOTH:
            exact.assert_near_best(function(A), reference, A)


@pytest.mark.parametrize(
    "A",
    [
        [[1, 1e12], [0, -1 + 1e-9]],  # the square cancels
        [[1e6 + 0.3, 1e6], [1e6, 1e6 + 0.3]],  # the square hides the small eigenvalue
        [[1, 1e20], [-2e-20, 3]],
        [[64 * np.pi + 0.3, 1], [0, 1e-8]],
    ],
)
def test_cosine_and_sine_survive_what_squaring_first_would_not(A):
    for function, reference in BOTH:
        exact.assert_near_best(function(A), reference, np.array(A))


@pytest.mark.parametrize("t", [-3.0, 0.0, 2.5])
def test_without_stiffness_the_kernels_are_one_and_t(t):
    assert_array_equal(kernels(0, t), [[[1]], [[t]]])
    assert_array_equal(kernels(np.zeros((4, 4)), t), [np.eye(4), t * np.eye(4)])


@pytest.mark.parametrize(
    "eigenvalues",
    [
        [1e-9, 2e-9, 0, -1e-9],
        [0, 0, 1, 4],
        [-30, -1, 0, 900],
        [0, 1, 1e4, 1e8],
        [1e7, 2e7, 5e7, 9e7],
        (np.pi * np.array([1024.001, 1024 / 3, 2048 / 3, 256.1])) ** 2,
    ],
)
@pytest.mark.parametrize("symmetric", [True, False])
def test_kernels_are_as_accurate_as_their_condition_allows(eigenvalues, symmetric):
    K = with_eigenvalues(np.random.default_rng(1), eigenvalues, symmetric=symmetric)
    exact.assert_near_best(kernels(K), exact.wave_kernels, K)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_kernels_in_single_precision_and_of_complex_matrices(dtype):
    rng = np.random.default_rng(2)
    for scale in (1e-4, 0.3, 100):
        K = scale * exact.random_matrix(rng, (4, 4), dtype)
        exact.assert_near_best(kernels(K), exact.wave_kernels, K)


def test_each_mode_of_a_diagonal_system_has_its_own_accuracy():
    # 2cos²x - 1 would lose half the digits of the third mode, whose angle passes near π.
    w = np.array([1e-6, 1, 4096 * np.pi + 0.75, 2.0**30])
    C, S = kernels(np.diag(w**2)).diagonal(axis1=1, axis2=2)
    assert (abs(C - np.cos(w)) < 5 * EPS * (1 + w)).all()
    assert (abs(S - np.sin(w) / w) < 5 * EPS).all()


def test_slow_modes_of_a_coupled_system_keep_their_digits():
    rng = np.random.default_rng(3)
    frequencies = np.array([1, 30, 1e3, 3e4])
    K = with_eigenvalues(rng, rng.uniform(0.5, 1, 4)) * np.outer(frequencies, frequencies)
    assert_allclose(kernels(K)[:, 0, 0], exact.wave_kernels(K)[:, 0, 0], rtol=20 * EPS)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("structure", ["dense", "tridiagonal", "triangular"])
def test_units_spread_over_20_decades_cost_no_digits(structure, dtype):
    rng = np.random.default_rng(4)
    K = exact.with_structure(3 * rng.normal(size=(4, 4)), structure)
    for ratios in exact.unit_ratios(rng, 4):
        graded = (K * ratios).astype(dtype)
        exact.assert_near_best(kernels(graded), exact.wave_kernels, graded, units=ratios)


def test_times_of_either_sign_broadcast_against_the_batch():
    w = np.array([[1.0, 2, 3], [0.5, 7, 4]])[:, None, :]
    t = np.linspace(-4, 4, 17)[:, None, None, None]
    C, S = jc.wave_kernels(w**2 * np.eye(3), t[..., 0, 0])
    assert_allclose(C, np.cos(w * t) * np.eye(3), rtol=0, atol=5 * EPS * 28)
    assert_allclose(S, np.sin(w * t) / w * np.eye(3), rtol=0, atol=5 * EPS * 28)


def test_a_bad_time_under_a_trace_spoils_only_its_own_result():
    C, S = jax.jit(jc.wave_kernels)(4.0, np.array([np.nan, np.inf, 1]))
    assert_allclose(C.ravel(), [np.nan, np.nan, np.cos(2)], rtol=10 * EPS)
    assert_allclose(S.ravel(), [np.nan, np.nan, np.sin(2) / 2], rtol=10 * EPS)


@pytest.mark.parametrize(
    ("K", "t", "message"),
    [
        (np.ones((2, 3)), 1, "K must be a square matrix"),
        (np.eye(2), np.inf, "t has inf"),
        (np.ones((3, 2, 2)), [1, 2], r"t has shape \(2,\), which does not broadcast"),
    ],
)
def test_bad_input_is_named(K, t, message):
    with pytest.raises(ValueError, match=message):
        jc.wave_kernels(K, t)
