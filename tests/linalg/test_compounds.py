"""Compound matrices, against determinants in 60-digit arithmetic."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxctrl as jc

SHAPE = 4, 5


def minors(A, k):
    rows, columns = (list(itertools.combinations(range(size), k)) for size in A.shape)
    with mpmath.workdps(60):
        return np.array(
            [[complex(leibniz(A[np.ix_(r, c)].tolist())) for c in columns] for r in rows]
        )


def leibniz(rows):
    return mpmath.fsum(
        (-1) ** sum(a > b for a, b in itertools.combinations(order, 2))
        * mpmath.fprod(row[column] for row, column in zip(rows, order, strict=True))
        for order in itertools.permutations(range(len(rows)))
    )


@pytest.mark.parametrize("k", [0, 1, 3])
def test_minors_of_integers_are_exact(k):
    A = np.random.default_rng(0).integers(-99, 99, SHAPE)
    A[2] = 7 * A[0] - 3 * A[1]
    assert_array_equal(jc.compound_matrix(A, k), minors(A, k))


def test_units_of_rows_and_columns_cost_no_digits():
    rng = np.random.default_rng(1)
    A = rng.normal(size=SHAPE) * np.outer([1e-30, 1, 1e25, 1e9], [1, 1e-20, 1e15, 3, 1e40])
    A[2, 0] *= 1e-18  # the largest in its column, but a bad pivot
    assert_allclose(jc.compound_matrix(A, 3), minors(A, 3), rtol=1e-13)


def test_binet_cauchy_on_a_stack_of_complex_matrices_in_single_precision():
    rng = np.random.default_rng(2)
    A, B = rng.normal(size=(2, 3, 3)) + 1j * rng.normal(size=(2, 3, 3))
    compounds = np.asarray(jc.compound_matrix(np.array([A, B, A @ B], np.complex64), 2))
    assert compounds.dtype == np.complex64
    assert_allclose(compounds[0], minors(A, 2), rtol=0, atol=2e-6)
    assert_allclose(compounds[0] @ compounds[1], compounds[2], rtol=0, atol=2e-5)


def test_derivatives_are_right_where_the_matrix_is_singular():
    # Of rank one, so the determinant starts at second order: det(A + sI) = s³ + 6s².
    A = np.outer([1.0, 2, 3], [1, 1, 1])

    def determinant(s):
        return jc.compound_matrix(A + s * np.eye(3), 3)[0, 0]

    both = jax.jit(jax.value_and_grad(jax.grad(determinant)))
    assert_allclose([both(0.0), both(0.5)], [[0, 12], [6.75, 15]], rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("A", "k", "cause"),
    [
        (np.ones((2, 3)), 3, "from 0 to 2"),
        (np.ones((2, 3)), -1, "from 0 to 2"),
        (np.ones((2, 3)), 1.5, "whole number"),
        ([1, 2], 1, "must be a matrix"),
        ([[np.nan]], 1, "finite"),
        (np.ones((46, 46)), 2, "1,071,225 minors of size 2, over the limit of 1,000,000"),
        (np.ones((600, 600)), 300, "about 1e358 minors"),
        (1e200 * np.eye(*SHAPE), 3, "overflow"),
    ],
)
def test_refusals_name_the_cause(A, k, cause):
    with pytest.raises(ValueError, match=cause):
        jc.compound_matrix(A, k)
