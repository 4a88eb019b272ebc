import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc
from tests.linalg import exact

EPS = np.finfo(float).eps
traced_expm = jax.jit(jax.vmap(jc.expm))


@pytest.mark.parametrize(
    ("dtype", "angles"),
    [(np.float64, [10.7, 85, 687, 1e9]), (np.float32, [7.75, 125, 1e4])],
)
def test_rotations_are_within_20_eps_times_the_angle(dtype, angles):
    thresholds = np.outer(1.3 * 2.0 ** np.arange(8), [0.999, 1.001]).ravel()
    for w in np.array([*angles, *thresholds], dtype).tolist():
        rotation = [[np.cos(w), np.sin(w)], [-np.sin(w), np.cos(w)]]
        actual = jc.expm(np.array([[0, w], [-w, 0]], dtype))
        assert_allclose(actual, rotation, rtol=0, atol=20 * np.finfo(dtype).eps * w)


@pytest.mark.parametrize("rate", [1e6, 1e300])
def test_a_fast_decay_gives_zero(rate):
    assert_array_equal(jc.expm(-rate * np.eye(2)), 0)


def test_scalars_keep_their_digits_over_the_whole_range():
    for x in [*np.linspace(-5, 5, 101), -700, -40, 1e-300, 40, 709.7]:
        actual = jc.expm(np.diag([x, 0]))
        assert_allclose(actual, np.diag([np.exp(x), 1]), rtol=5 * EPS * (1 + abs(x)))


def test_a_stiff_decay_chain_keeps_its_tiny_entries():
    A = 0.5 * np.array([[-494.08845191, 0], [12566.3706, -12566.3706]])
    assert_allclose(jc.expm(A)[:, 0], [5.1292737931e-108, 5.339202199e-108], rtol=1e-10)
    assert_allclose(jc.expm(A), exact.expm(A), rtol=5 * EPS * 247)


@pytest.mark.parametrize("seed", range(5))
def test_slow_modes_keep_their_digits_beside_fast_ones(seed):
    rng = np.random.default_rng(seed)
    rates = rng.permutation([1e-9, 0.7, 30, 1e13])
    A = np.triu(rng.uniform(size=(4, 4)), 1) * rates[:, None] - np.diag(rates)
    for each in (A, A.T):
        assert_allclose(jc.expm(each), exact.expm(each), rtol=5 * EPS * 30)


@pytest.mark.parametrize("coupling", [1e3, 1e8, 1e17, 1e100])
def test_a_large_coupling_does_not_spoil_the_diagonal(coupling):
    expected = [[np.e, coupling * np.sinh(1)], [0, 1 / np.e]]
    assert_allclose(jc.expm([[1, coupling], [0, -1]]), expected, rtol=20 * EPS)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("structure", ["dense", "tridiagonal", "triangular"])
def test_units_spread_over_20_decades_cost_no_digits(structure, dtype):
    rng = np.random.default_rng(1)
    for scale in (0.3, 3):
        A = exact.with_structure(scale * rng.normal(size=(4, 4)), structure)
        for ratios in exact.unit_ratios(rng, 4):
            graded = (A * ratios).astype(dtype)
            exact.assert_near_best(jc.expm(graded), exact.expm, graded, units=ratios)


def test_a_long_nearly_nilpotent_chain_is_not_cut_short():
    # Balancing would shrink this A to almost nothing, and the series would stop at its 18th term.
    n = 40
    A = 1e-3 * np.eye(n) + 10 * np.eye(n, k=1)
    first_row = np.exp(1e-3) * np.cumprod([1, *(10 / np.arange(1, n))])
    expected = np.triu(scipy.linalg.toeplitz(first_row))
    assert_allclose(jc.expm(A), expected, rtol=0, atol=10 * EPS * expected.max())


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128, np.complex64])
def test_random_matrices_are_as_accurate_as_their_condition_allows(dtype):
    rng = np.random.default_rng(2)
    for scale in np.logspace(-6, 1.2, 8).tolist():
        A = scale * exact.random_matrix(rng, (4, 4), dtype)
        exact.assert_near_best(jc.expm(A), exact.expm, A)


@pytest.mark.parametrize("shape", [(32, 4, 4), (4, 8, 5, 5), (32, 14, 14), (40, 40)])
def test_every_kind_of_product_and_solve_matches_an_eigendecomposition(shape):
    A = exact.random_matrix(np.random.default_rng(3), shape)
    A = A - A.mT
    frequencies, Q = np.linalg.eigh(1j * A)
    expected = (Q * np.exp(-1j * frequencies)[..., None, :]) @ Q.conj().mT
    assert_allclose(jc.expm(A), expected.real, rtol=0, atol=5 * EPS * frequencies.max())


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_a_large_matrix_keeps_the_accuracy_of_its_blocks(dtype):
    # Above 32 rows the first step is another, whose length depends on the powers of A.
    rng = np.random.default_rng(5)
    for scale in (1e-5, 0.3, 1.5, 6):
        dense = scale * exact.random_matrix(rng, (4, 4), dtype)
        hump = (30 * np.triu(dense, 1) + np.tril(dense) / 30).astype(dtype)
        for block in (dense, hump):
            whole = jc.expm(np.kron(np.eye(10, dtype=dtype), block))
            exact.assert_near_best(whole[:4, :4], exact.expm, block)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e308])
def test_a_result_does_not_depend_on_the_rest_of_its_batch(bad):
    A = exact.random_matrix(np.random.default_rng(4), (32, 4, 4))
    other = A.copy()
    other[0, 1, 2], other[1] = bad, -1e9 * np.eye(4)
    actual = traced_expm(other)
    assert np.isnan(actual[0]).all()
    assert_array_equal(actual[2:], traced_expm(A)[2:])


def test_a_stack_that_is_cut_into_chunks_keeps_its_order():
    rng = np.random.default_rng(0)
    A, E = rng.normal(size=(2, 1100, 8, 8)) / 4
    value, slope = jax.jvp(jc.expm, (A,), (E,))
    expected = scipy.linalg.expm(np.block([[A, E], [0 * A, A]]))
    assert_allclose(np.block([value, slope]), expected[:, :8], rtol=0, atol=200 * EPS)


def test_lists_integers_booleans_and_sparse_matrices_are_read():
    A = np.array([[0, 1], [0, 0]])
    for each in (A, A.tolist(), A.astype(bool), scipy.sparse.csr_array(A)):
        assert_array_equal(jc.expm(each), np.array([[1.0, 1], [0, 1]]), strict=True)


@pytest.mark.parametrize("shape", [(0, 0), (0, 3, 3)])
def test_an_empty_input_gives_an_empty_result(shape):
    assert jc.expm(np.zeros(shape)).shape == shape


@pytest.mark.parametrize("function", [jc.expm, jc.cosm, jc.sinm])
@pytest.mark.parametrize(
    ("A", "message"),
    [
        (np.ones((2, 3)), r"A must be a square matrix.*\(2, 3\)"),
        ([1, 2], r"A must be a square matrix.*\(2,\)"),
        ([[1, np.nan], [0, 1]], r"A has nan at index \[0, 1\]"),
        ("A", "A must hold numbers"),
    ],
)
def test_bad_input_is_named(function, A, message):
    with pytest.raises(ValueError, match=message):
        function(A)
