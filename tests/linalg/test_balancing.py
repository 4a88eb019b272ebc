import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxctrl._linalg.balancing import balance
from tests.linalg import exact

balance = jax.jit(balance)
N = 6


def balanced(A):
    d = np.asarray(balance(A))
    assert d.dtype == A.real.dtype
    assert_array_equal(np.frexp(d)[0], 0.5)
    return A * (d / d[:, None])


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.parametrize("structure", ["dense", "tridiagonal", "triangular"])
def test_units_spread_over_20_decades_are_undone(structure, dtype):
    rng = np.random.default_rng(0)
    for _ in range(10):
        A = exact.with_structure(exact.random_matrix(rng, (N, N), dtype), structure)
        for ratios in exact.unit_ratios(rng, N):
            # Stopping early costs a factor of 2, and so does rounding to powers of two.
            assert abs(balanced((A * ratios).astype(dtype))).max() < 4 * abs(A).max()


@pytest.mark.parametrize("factor", [2.0**-600, -1, 2.0**600])
def test_a_scalar_factor_changes_nothing(factor):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(N, N)) * exact.unit_ratios(rng, N)[2]
    assert_array_equal(balance(factor * A), balance(A))


@pytest.mark.parametrize(
    "A",
    [
        np.zeros((N, N)),
        np.eye(N, k=1),
        np.triu(np.ones((N, N))),
        np.diag(np.logspace(-10, 10, N)),
        np.random.default_rng(2).normal(size=(N, N)),
        np.eye(N) + 3 * np.eye(N, k=N - 1),
        np.diag([np.nan, 1, 1, 1, 1, 1]) + 1e9 * np.eye(N, k=1),
        np.diag([np.inf, 1, 1, 1, 1, 1]) + 1e9 * np.eye(N, k=1),
    ],
)
def test_what_cannot_be_helped_much_is_left_alone(A):
    assert_array_equal(balance(A), 1)


@pytest.mark.parametrize("coupling", [20, 1e10])
def test_a_triangular_matrix_is_scaled_no_more_than_it_needs(coupling):
    A = np.diag([1e-30, 0, 0, 0, 0, -1]) + coupling * np.eye(N, k=N - 1)
    assert 0.25 < balanced(A)[0, -1] < 4


def test_each_matrix_of_a_batch_is_balanced_as_if_alone():
    rng = np.random.default_rng(3)
    A = rng.normal(size=(5, N, N)) * [*exact.unit_ratios(rng, N), np.ones((N, N)), np.eye(N)]
    A[-1, 0, 0] = np.nan
    alone = [balance(each) for each in A]
    assert_array_equal(balance(A), alone)
    assert_array_equal(jax.vmap(balance)(A), alone)
